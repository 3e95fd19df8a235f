/** Checks and runs the query in the editor, and keeps the URL in step with what the page shows. */

import { Editor } from "../editor/editor";
import { findByName, type SchemaEntry, unquoted, type Vocabulary } from "../editor/vocabulary";
import { fill, find, h, note } from "../shared/dom";
import { toast } from "../shared/feedback";
import { counted } from "../shared/numbers";
import { keepInUrl, siteUrl, urlSettings } from "../shared/site";
import { type CheckResult, check, type Draft } from "../tap/checking";
import { findJob, type Job } from "../tap/jobs";
import { messageOf, request } from "../tap/requests";
import { awaitJob, type Progress, type RunControl, readJob, runQuery } from "../tap/run";
import { Exports } from "./exports";
import { asParameters, asSettings, Inputs } from "./inputs";
import { ResultTabs } from "./result-tabs";
import { Sidebar } from "./sidebar";
import { StatusBar } from "./status-bar";
import { QueryStorage } from "./storage";

export interface Setup {
  tapUrl: string;
  user: string;
  sampHub: string;
  checkUrl: string;
  vocabularyUrl: string;
}

const TYPING_PAUSE_MS = 600;
/** While the completion list is open, wait longer before marking a half-typed name as an error. */
const COMPLETION_PAUSE_MS = 2000;
/** Beyond this, code for pyvo asks for a job. */
const SLOW_SECONDS = 10;

export class Workbench {
  private readonly storage: QueryStorage;
  private readonly editor: Editor;
  private readonly sidebar: Sidebar;
  private readonly exports: Exports;
  private readonly inputs = new Inputs(() => this.inputsChanged());
  private readonly statusBar = new StatusBar(find("#status"));
  private readonly tabs = new ResultTabs(() => keepInUrl({ ...this.urlQuery, ...this.tabs.settings }));
  private vocabulary: Vocabulary | null = null;
  /** The URL's settings for the query that was last run. */
  private urlQuery: Record<string, string> = {};
  private checkTimer = 0;
  private edits = 0;

  constructor(private readonly setup: Setup) {
    this.storage = new QueryStorage(setup.user);
    this.exports = new Exports(setup, this.statusBar);
    this.editor = new Editor(find("#editor"), find("#problems"), {
      onChange: () => this.edited(),
      onRun: () => this.run(),
    });
    this.sidebar = new Sidebar(this.storage, {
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
    const { savedText } = this.storage;
    const { q = "", job } = urlSettings();
    const [arrival] = performance.getEntriesByType("navigation") as PerformanceNavigationTiming[];
    const isResumed = savedText && !job && (!q || (savedText.base === q && arrival?.type !== "navigate"));
    void this.loadVocabulary();
    if (isResumed && savedText.text !== q) {
      this.adoptUrl();
      this.editor.text = savedText.text;
    } else {
      this.storage.keepInHistory(savedText?.text ?? "");
      this.followUrl();
    }
    if (!q && !job) this.editor.focus();
  }

  /** Show what the address names, as after a link or the Back button. */
  followUrl(): void {
    const before = this.urlQuery;
    const jobId: string | undefined = this.adoptUrl() ?? history.state?.job;
    if (this.urlQuery.q && JSON.stringify(before) === JSON.stringify(this.urlQuery)) return; // only an anchor was followed
    if (this.urlQuery.q) this.replaceText(this.urlQuery.q);
    this.tabs.clear();
    if (this.urlQuery.q || jobId) void this.runTask((control) => this.resume(jobId, control));
  }

  leave(): void {
    this.storage.keepInHistory(this.text);
  }

  run(): void {
    if (this.text.trim()) void this.runTask((control) => this.execute(control, true));
  }

  attach(files: File[]): void {
    if (this.statusBar.isBusy) {
      fill(find("#notes"), note("plain", "Wait for the query, or cancel it, before you upload a table."));
      return;
    }
    void this.statusBar.run(async () => {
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
    this.tabs.settings = this.inputs.adopt(settings);
    const own = Object.entries(settings).filter(([name]) => /^(lang|engine|blank|@.*)$/.test(name));
    this.urlQuery = { q, ...Object.fromEntries(own) };
    find("#welcome").hidden = Boolean(q || job);
    return job;
  }

  private async loadVocabulary(): Promise<void> {
    try {
      this.vocabulary = await (await request(this.setup.vocabularyUrl)).json();
      this.applyVocabulary();
      await this.fetchNamed();
    } catch (error) {
      fill(find("#schema"), note("error", messageOf(error)));
    }
  }

  /** Fetch the pending schemas that the text names. */
  private async fetchNamed(): Promise<void> {
    const pending = this.vocabulary?.schemas.filter(({ isPending }) => isPending) ?? [];
    const qualifiers = new Set(pending.length ? this.text.toLowerCase().match(/\b\w+(?=["\]]?\.)/g) : []);
    const wanted = pending.filter(({ name }) => qualifiers.has(unquoted(name).toLowerCase()));
    if (!wanted.length) return;
    await this.fetch(wanted);
    this.applyVocabulary();
    this.editor.completeAfterDot();
  }

  private async fetch(schemas: SchemaEntry[]): Promise<void> {
    const fetchOne = async (schema: SchemaEntry) => {
      const search = new URLSearchParams({ schema: unquoted(schema.name) });
      const words: Vocabulary = await (await request(`${this.setup.vocabularyUrl}?${search}`)).json();
      if (!schema.isPending) return; // another request was quicker
      Object.assign(schema, findByName(words.schemas, schema.name), { isPending: false });
      this.vocabulary?.examples.push(...words.examples);
    };
    await Promise.all(schemas.map(fetchOne)).catch((error) => toast(messageOf(error)));
    if (this.allNames) this.editor.setVocabulary(this.allNames);
  }

  private get allNames(): Vocabulary | null {
    const { vocabulary } = this;
    return vocabulary && { ...vocabulary, schemas: [...this.inputs.uploads.schemas, ...vocabulary.schemas] };
  }

  private applyVocabulary(): void {
    const words = this.allNames;
    if (!words) return;
    this.editor.setVocabulary(words);
    this.sidebar.setVocabulary(words, this.text);
  }

  private inputsChanged(): void {
    this.applyVocabulary();
    this.edited();
  }

  private edited(): void {
    this.edits++;
    this.storage.savedText = { text: this.text, base: this.urlQuery.q ?? "" };
    this.checkSoon();
    void this.fetchNamed();
  }

  private checkSoon(): void {
    // Without a connection no problems are shown; running the query reports the failure.
    const checkNow = () => this.checkDraft().catch(() => {});
    clearTimeout(this.checkTimer);
    this.checkTimer = setTimeout(() => {
      this.checkTimer = setTimeout(checkNow, this.editor.isCompleting ? COMPLETION_PAUSE_MS : 0);
    }, TYPING_PAUSE_MS);
  }

  private async checkDraft(signal?: AbortSignal): Promise<CheckResult> {
    const { edits, text } = this;
    clearTimeout(this.checkTimer);
    const checked = text.trim()
      ? await check(this.setup.checkUrl, this.draft, signal)
      : { problems: [], compiled: null };
    if (edits === this.edits) this.editor.showProblems(checked.problems);
    return checked;
  }

  private replaceText(text: string): void {
    if (text === this.text) return;
    this.storage.keepInHistory(this.text);
    this.editor.text = text;
    this.sidebar.historyChanged();
  }

  private useTable(name: string): void {
    this.editor.insert(this.text.trim() ? name : `SELECT TOP 100 * FROM ${name}`);
  }

  private open(query: string, andRun: boolean, settings: Record<string, string> = {}): void {
    this.inputs.adopt(settings);
    this.tabs.settings = { view: this.tabs.settings.view };
    this.replaceText(query);
    find("#editor").scrollIntoView({ block: "nearest" });
    if (andRun) this.run();
    else this.editor.focus();
  }

  private async runTask(work: (control: Required<RunControl>) => Promise<void>): Promise<void> {
    find("#welcome").hidden = true;
    this.tabs.clear();
    await this.statusBar.run(work);
    this.sidebar.historyChanged();
  }

  /** Resume a job from the list of jobs, or from before the page was reloaded; without one, run the URL's query. */
  private async resume(jobId: string | undefined, control: Required<RunControl>): Promise<void> {
    const job = jobId
      ? await findJob(jobId, control.signal).catch((error) => (this.urlQuery.q ? undefined : Promise.reject(error)))
      : undefined;
    if (job && !this.urlQuery.q) {
      this.inputs.adopt(job.parameters);
      this.replaceText(job.query);
    }
    return this.execute(control, false, job);
  }

  private async execute({ signal, onProgress }: Required<RunControl>, isManual: boolean, earlier?: Job): Promise<void> {
    const { query, language, variables: drafted } = this.draft;
    const { compiled } = await this.checkDraft(signal);
    if (earlier && !compiled) this.editor.showProblems([]); // its uploads are not here
    if (!compiled && !earlier) return;
    if (compiled?.into && !isManual && !earlier) {
      fill(
        find("#notes"),
        note("plain", `This query writes the table mydb.${compiled.into}, so it waits until you press Run.`),
      );
      return;
    }
    const inForce = compiled?.variables ?? drafted;
    const variables = asParameters(inForce);
    const { engine } = this.inputs;
    const chosen = { ...(language === "ADQL" ? {} : { lang: language }), ...(engine ? { engine } : {}) };
    this.urlQuery = { q: query, ...chosen, ...asSettings(inForce) };
    keepInUrl({ ...this.urlQuery, ...this.tabs.settings }, isManual);
    history.replaceState(null, "");
    this.storage.savedText = { text: this.text, base: query };

    const submitted = {
      query,
      parameters: { LANG: language, ...(engine ? { ENGINE: engine } : {}), ...variables },
      uploads: this.inputs.uploads.usedBy(query),
    };
    const started = performance.now();
    let job = earlier;
    const follow = (progress: Progress) => {
      // With the job in the history's entry, reloading resumes it, yet a shared link does not give it away.
      if (progress.job && progress.job.id !== history.state?.job && !signal.aborted)
        history.replaceState({ job: progress.job.id }, "");
      job = progress.job ?? job;
      onProgress(progress);
    };
    const control = { signal, onProgress: follow };
    this.storage.record(query, "no result", language, variables);
    const result = earlier
      ? await readJob(await awaitJob(earlier, control), control)
      : await runQuery(query, { ...submitted, ...control, asJob: Boolean(compiled?.into) });
    signal.throwIfAborted();
    const seconds = earlier && job ? job.seconds : (performance.now() - started) / 1000;
    this.storage.record(query, counted(result.rowCount, "row"), language, variables);
    const notes = compiled ? [] : result.warnings.map((warning) => note("warning", warning));
    if (compiled?.into) {
      const link = h("a", { href: siteUrl("sim", "mydb", compiled.into) }, `mydb.${compiled.into}`);
      notes.push(note("success", "Saved as ", link, "."));
      void this.loadVocabulary();
    }
    this.exports.offer(compiled?.into ? null : { ...submitted, job, isSlow: seconds > SLOW_SECONDS });
    this.tabs.show(result, compiled?.links ?? {}, seconds, ...notes);
  }
}
