/** Running a query through /tap. One that is not answered soon becomes a job. */

import { toast } from "../shared/feedback";
import { tapUrl } from "../shared/site";
import { abortJob, completed, type Job, resultUrl, startJob } from "./jobs";
import { messageOf, request, Unreachable } from "./requests";
import type { Result } from "./result";
import { BrokenOff, readVotable } from "./votable";

const FIRST_ROWS_MS = 3000;
const MORE_ROWS_MS = 10_000;
const WORTH_KEEPING_MS = 30_000;

/** A reason to abort that spares a job in which time has been invested: it stays in the list of jobs. */
export const SUPERSEDED = new DOMException("Another query took its place.", "AbortError");

export interface Progress {
  stage: "running" | "queued" | "offline" | "reading";
  rowCount: number;
  job?: Job;
}

export interface Watching {
  /** Cancels the query, and its job. The promise is then rejected; see `isCancellation`. */
  signal?: AbortSignal;
  onProgress?(progress: Progress): void;
}

export interface RunOptions extends Watching {
  /** The tables of TAP_UPLOAD, by name. */
  uploads?: Map<string, File>;
  /** More TAP parameters. */
  parameters?: Record<string, string>;
  /** Make it a job at once, as a query must be that would do harm if it ran twice. */
  asJob?: boolean;
}

function formOf(query: string, { uploads, parameters }: RunOptions): FormData | URLSearchParams {
  const fields = new URLSearchParams({ LANG: "ADQL", QUERY: query, ...parameters });
  if (!uploads?.size) return fields;
  const form = new FormData();
  for (const [name, value] of fields) form.set(name, value);
  for (const [name, file] of uploads) {
    form.append("UPLOAD", `${name},param:file_${name}`);
    form.set(`file_${name}`, file);
  }
  return form;
}

/** Return null if the rows are slow to come, break off, or outlast the shorter time limit. */
async function answerSoon(query: string, options: RunOptions): Promise<Result | null> {
  const patience = new AbortController();
  const signal = AbortSignal.any([patience.signal, ...(options.signal ? [options.signal] : [])]);
  let timer = setTimeout(() => patience.abort(), FIRST_ROWS_MS);
  try {
    const response = await request(tapUrl("sync"), formOf(query, options), signal);
    const onRows = (rowCount: number) => {
      clearTimeout(timer);
      timer = setTimeout(() => patience.abort(), MORE_ROWS_MS);
      options.onProgress?.({ stage: "reading", rowCount });
    };
    return await readVotable(response, query, onRows, signal);
  } catch (error) {
    const isLate = patience.signal.aborted || messageOf(error).includes("ran past its time limit");
    // A browser drops what it had not yet read of a broken reply, and with it any reason. A job will tell.
    if ((isLate || error instanceof BrokenOff) && !options.signal?.aborted) return null;
    throw error;
  } finally {
    clearTimeout(timer);
  }
}

/** For a query that is sure to be quick once its uploads have arrived. */
export async function runAtOnce(query: string, options: RunOptions): Promise<Result> {
  return readVotable(await request(tapUrl("sync"), formOf(query, options)), query, () => {});
}

/** `startedAt` is given for a job that this page has just started. */
export async function awaitJob(job: Job, { signal, onProgress }: Watching, startedAt = 0): Promise<Job> {
  const report = (now: Job | null) => {
    const stage = !now ? "offline" : now.phase === "QUEUED" ? "queued" : "running";
    onProgress?.({ stage, rowCount: 0, job: now ?? job });
  };
  const abort = () => {
    if (signal?.reason === SUPERSEDED && Date.now() - startedAt > WORTH_KEEPING_MS) return;
    // A job that has just ended refuses, which changes nothing.
    abortJob(job).catch((error) => error instanceof Unreachable && toast("The job could not be stopped. See Jobs."));
  };
  if (signal?.aborted) abort();
  signal?.addEventListener("abort", abort);
  try {
    return await completed(job, report, signal);
  } finally {
    signal?.removeEventListener("abort", abort);
  }
}

export async function runAsJob(query: string, options: RunOptions = {}): Promise<Job> {
  return awaitJob(await startJob(formOf(query, options)), options, Date.now());
}

export async function readJob(job: Job, { signal, onProgress }: Watching): Promise<Result> {
  const response = await request(resultUrl(job, "votable"), undefined, signal);
  return readVotable(response, job.query, (rowCount) => onProgress?.({ stage: "reading", rowCount, job }), signal);
}

export async function runQuery(query: string, options: RunOptions = {}): Promise<Result> {
  const quick = options.asJob || options.uploads?.size ? null : await answerSoon(query, options);
  return quick ?? readJob(await runAsJob(query, options), options);
}
