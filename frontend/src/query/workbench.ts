/** The query page: checking and running what is in the editor, and keeping the URL true to what is shown. */

import { Editor } from "../editor/editor";
import { bare, named, type SchemaEntry, type Vocabulary } from "../editor/vocabulary";
import { fill, find, h, note } from "../shared/dom";
import { toast } from "../shared/feedback";
import { counted } from "../shared/numbers";
import { keepInUrl, siteUrl, urlSettings } from "../shared/site";
import { check, type Draft, type Verdict } from "../tap/checking";
import { findJob, type Job } from "../tap/jobs";
import { messageOf, request } from "../tap/requests";
import { awaitJob, type Progress, readJob, runQuery, type Watching } from "../tap/run";
import { Activity } from "./activity";
import { Aids } from "./aids";
import { Exports } from "./exports";
import { asParameters, asSettings, Inputs } from "./inputs";
import { Memory } from "./memory";
import { Views } from "./views";

export interface Setup {
  tapUrl: string;
  user: string;
  sampHub: string;
  checkUrl: string;
  vocabularyUrl: string;
}

const TYPING_PAUSE_MS = 600;
/** A half-typed name is no fault while the visitor picks from those on offer. */
const CHOOSING_MS = 2000;
/** Beyond this, code for pyvo asks for a job. */
const SLOW_SECONDS = 10;

export class Workbench {
  private readonly memory: Memory;
  private readonly editor: Editor;
  private readonly aids: Aids;
  private readonly exports: Exports;
  private readonly inputs = new Inputs(() => this.inputsChanged());
  private readonly activity = new Activity(find("#status"));
  private readonly views = new Views(() => keepInUrl({ ...this.asked, ...this.views.settings }));
  private vocabulary: Vocabulary | null = null;
  /** The URL's settings for the query that was last run. */
  private asked: Record<string, string> = {};
  private checkTimer = 0;
  private edits = 0;

  constructor(private readonly setup: Setup) {
    this.memory = new Memory(setup.user);
    this.exports = new Exports(setup, this.activity);
    this.editor = new Editor(find("#editor"), find("#problems"), {
      onChange: () => this.edited(),
      onRun: () => this.run(),
    });
    this.aids = new Aids(this.memory, {
      insert: (name) => this.editor.insert(name),
      insertTable: (name) => this.useTable(name),
      open: (query, andRun, settings) => this.open(query, andRun, settings),
      fetch: (schemas) => this.fetch(schemas),
    });
  }

  private get text(): string {
    return this.editor.text;
  }

  get draft(): Required<Draft> {
    return this.inputs.draft(this.text);
  }

  start(): void {
    const { unsent } = this.memory;
    const { q = "", job } = urlSettings();
    const [arrival] = performance.getEntriesByType("navigation") as PerformanceNavigationTiming[];
    const isResumed = unsent && !job && (!q || (unsent.base === q && arrival?.type !== "navigate"));
    void this.learn();
    if (isResumed && unsent.text !== q) {
      this.adoptUrl();
      this.editor.text = unsent.text;
    } else {
      this.memory.shelve(unsent?.text ?? "");
      this.followUrl();
    }
    if (!q && !job) this.editor.focus();
  }

  /** Show what the address names, as after a link or the Back button. */
  followUrl(): void {
    const before = this.asked;
    const jobId: string | undefined = this.adoptUrl() ?? history.state?.job;
    if (this.asked.q && JSON.stringify(before) === JSON.stringify(this.asked)) return; // only an anchor was followed
    if (this.asked.q) this.replaceText(this.asked.q);
    this.views.clear();
    if (this.asked.q || jobId) void this.attempt((watching) => this.resume(jobId, watching));
  }

  leave(): void {
    this.memory.shelve(this.text);
  }

  run(): void {
    if (this.text.trim()) void this.attempt((watching) => this.execute(watching, true));
  }

  attach(files: File[]): void {
    if (this.activity.isBusy) {
      fill(find("#notes"), note("plain", "Wait for the query, or cancel it, before you upload a table."));
      return;
    }
    void this.activity.run(async () => {
      for (const file of files) {
        const name = await this.inputs.uploads.add(file);
        if (!this.text.trim()) this.useTable(name);
        this.inputs.draw();
        this.inputsChanged();
      }
    }, "Reading the file");
  }

  private adoptUrl(): string | undefined {
    const { q = "", job, ...settings } = urlSettings();
    this.views.settings = this.inputs.adopt(settings);
    const own = Object.entries(settings).filter(([name]) => name === "lang" || name === "blank" || name[0] === "@");
    this.asked = { q, ...Object.fromEntries(own) };
    find("#welcome").hidden = Boolean(q || job);
    return job;
  }

  private async learn(): Promise<void> {
    try {
      this.vocabulary = await (await request(this.setup.vocabularyUrl)).json();
      this.teach();
      await this.fetchNamed();
    } catch (error) {
      fill(find("#schema"), note("error", messageOf(error)));
    }
  }

  /** Fetch the pending schemas that the text names. */
  private async fetchNamed(): Promise<void> {
    const pending = this.vocabulary?.schemas.filter(({ isPending }) => isPending) ?? [];
    const qualifiers = new Set(pending.length ? this.text.toLowerCase().match(/\b\w+(?=["\]]?\.)/g) : []);
    const wanted = pending.filter(({ name }) => qualifiers.has(bare(name).toLowerCase()));
    if (!wanted.length) return;
    await this.fetch(wanted);
    this.teach();
    this.editor.offerAfterDot();
  }

  private async fetch(schemas: SchemaEntry[]): Promise<void> {
    const fetchOne = async (schema: SchemaEntry) => {
      const search = new URLSearchParams({ schema: bare(schema.name) });
      const words: Vocabulary = await (await request(`${this.setup.vocabularyUrl}?${search}`)).json();
      if (!schema.isPending) return; // another request was quicker
      Object.assign(schema, named(words.schemas, schema.name), { isPending: false });
      this.vocabulary?.examples.push(...words.examples);
    };
    await Promise.all(schemas.map(fetchOne)).catch((error) => toast(messageOf(error)));
    if (this.words) this.editor.learn(this.words);
  }

  private get words(): Vocabulary | null {
    const { vocabulary } = this;
    return vocabulary && { ...vocabulary, schemas: [...this.inputs.uploads.schemas, ...vocabulary.schemas] };
  }

  private teach(): void {
    const { words } = this;
    if (!words) return;
    this.editor.learn(words);
    this.aids.learn(words, this.text);
  }

  private inputsChanged(): void {
    this.teach();
    this.edited();
  }

  private edited(): void {
    this.edits++;
    this.memory.unsent = { text: this.text, base: this.asked.q ?? "" };
    this.checkSoon();
    void this.fetchNamed();
  }

  private checkSoon(): void {
    // Without a connection there are just no marks; running says what is wrong.
    const checkNow = () => this.checked().catch(() => {});
    clearTimeout(this.checkTimer);
    this.checkTimer = setTimeout(() => {
      this.checkTimer = setTimeout(checkNow, this.editor.isCompleting ? CHOOSING_MS : 0);
    }, TYPING_PAUSE_MS);
  }

  private async checked(signal?: AbortSignal): Promise<Verdict> {
    const { edits, text } = this;
    clearTimeout(this.checkTimer);
    const verdict = text.trim()
      ? await check(this.setup.checkUrl, this.draft, signal)
      : { problems: [], compiled: null };
    if (edits === this.edits) this.editor.mark(verdict.problems);
    return verdict;
  }

  private replaceText(text: string): void {
    if (text === this.text) return;
    this.memory.shelve(this.text);
    this.editor.text = text;
    this.aids.historyChanged();
  }

  private useTable(name: string): void {
    this.editor.insert(this.text.trim() ? name : `SELECT TOP 100 * FROM ${name}`);
  }

  private open(query: string, andRun: boolean, settings: Record<string, string> = {}): void {
    this.inputs.adopt(settings);
    this.views.settings = { view: this.views.settings.view };
    this.replaceText(query);
    find("#editor").scrollIntoView({ block: "nearest" });
    if (andRun) this.run();
    else this.editor.focus();
  }

  private async attempt(work: (watching: Required<Watching>) => Promise<void>): Promise<void> {
    find("#welcome").hidden = true;
    this.views.clear();
    await this.activity.run(work);
    this.aids.historyChanged();
  }

  /** Take up a job from the list of jobs, or from before the page was reloaded; without one, run the URL's query. */
  private async resume(jobId: string | undefined, watching: Required<Watching>): Promise<void> {
    const job = jobId
      ? await findJob(jobId, watching.signal).catch((error) => (this.asked.q ? undefined : Promise.reject(error)))
      : undefined;
    if (job && !this.asked.q) {
      this.inputs.adopt(job.parameters);
      this.replaceText(job.query);
    }
    return this.execute(watching, false, job);
  }

  private async execute({ signal, onProgress }: Required<Watching>, isByHand: boolean, earlier?: Job): Promise<void> {
    const { query, language, variables: drafted } = this.draft;
    const { compiled } = await this.checked(signal);
    if (earlier && !compiled) this.editor.mark([]); // its uploads are not here
    if (!compiled && !earlier) return;
    if (compiled?.into && !isByHand && !earlier) {
      fill(
        find("#notes"),
        note("plain", `This query writes the table mydb.${compiled.into}, so it waits until you press Run.`),
      );
      return;
    }
    const inForce = compiled?.variables ?? drafted;
    const variables = asParameters(inForce);
    this.asked = { q: query, ...(language === "ADQL" ? {} : { lang: language }), ...asSettings(inForce) };
    keepInUrl({ ...this.asked, ...this.views.settings }, isByHand);
    history.replaceState(null, "");
    this.memory.unsent = { text: this.text, base: query };

    const asked = { query, parameters: { LANG: language, ...variables }, uploads: this.inputs.uploads.usedBy(query) };
    const started = performance.now();
    let job = earlier;
    const follow = (progress: Progress) => {
      // With the job in the history's entry, reloading takes it up, yet a shared link does not give it away.
      if (progress.job && progress.job.id !== history.state?.job && !signal.aborted)
        history.replaceState({ job: progress.job.id }, "");
      job = progress.job ?? job;
      onProgress(progress);
    };
    const watching = { signal, onProgress: follow };
    this.memory.record(query, "no result", language, variables);
    const result = earlier
      ? await readJob(await awaitJob(earlier, watching), watching)
      : await runQuery(query, { ...asked, ...watching, asJob: Boolean(compiled?.into) });
    signal.throwIfAborted();
    const seconds = earlier && job ? job.seconds : (performance.now() - started) / 1000;
    this.memory.record(query, counted(result.rowCount, "row"), language, variables);
    const notes = compiled ? [] : result.warnings.map((warning) => note("warning", warning));
    if (compiled?.into) {
      notes.push(
        note(
          "success",
          "Saved as ",
          h("a", { href: siteUrl("sim", "mydb", compiled.into) }, `mydb.${compiled.into}`),
          ".",
        ),
      );
      void this.learn();
    }
    this.exports.offer(compiled?.into ? null : { ...asked, job, isSlow: seconds > SLOW_SECONDS });
    this.views.show(result, compiled?.links ?? {}, seconds, ...notes);
  }
}
