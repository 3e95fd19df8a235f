/** Runs a query through /tap: synchronously at first, and as a job if that is slow. */

import { toast } from "../shared/feedback";
import { tapUrl } from "../shared/site";
import { abortJob, completed, type Job, resultUrl, startJob } from "./jobs";
import { messageOf, request, Unreachable } from "./requests";
import type { Result } from "./result";
import { readVotable, TruncatedReply } from "./votable";

const FIRST_ROWS_MS = 3000;
const MORE_ROWS_MS = 10_000;
const KEEP_JOB_AFTER_MS = 30_000;

/** An abort with this reason leaves a long-running job alone, so that it stays in the list of jobs. */
export const SUPERSEDED = new DOMException("Another query took its place.", "AbortError");

export interface Progress {
  stage: "running" | "queued" | "offline" | "reading";
  rowCount: number;
  job?: Job;
}

export interface RunControl {
  /** Cancels the query, and its job. The promise is then rejected; see `isCancellation`. */
  signal?: AbortSignal;
  onProgress?(progress: Progress): void;
}

export interface RunOptions extends RunControl {
  /** The tables of TAP_UPLOAD, by name. */
  uploads?: Map<string, File>;
  /** More TAP parameters. */
  parameters?: Record<string, string>;
  /** Skip the synchronous attempt. This is needed for a query that must not run twice. */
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

/** Run a query synchronously. Return null if its rows are slow, break off, or exceed the sync time limit. */
async function trySync(query: string, options: RunOptions): Promise<Result | null> {
  const timeout = new AbortController();
  const signal = AbortSignal.any([timeout.signal, ...(options.signal ? [options.signal] : [])]);
  let timer = setTimeout(() => timeout.abort(), FIRST_ROWS_MS);
  try {
    const response = await request(tapUrl("sync"), formOf(query, options), signal);
    const onRows = (rowCount: number) => {
      clearTimeout(timer);
      timer = setTimeout(() => timeout.abort(), MORE_ROWS_MS);
      options.onProgress?.({ stage: "reading", rowCount });
    };
    return await readVotable(response, query, onRows, signal);
  } catch (error) {
    const isLate = timeout.signal.aborted || messageOf(error).includes("ran past its time limit");
    // A browser drops what it had not yet read of a broken reply, including the error. A job reports it.
    if ((isLate || error instanceof TruncatedReply) && !options.signal?.aborted) return null;
    throw error;
  } finally {
    clearTimeout(timer);
  }
}

/** For a query that is sure to be quick once its uploads have arrived. */
export async function runSync(query: string, options: RunOptions): Promise<Result> {
  return readVotable(await request(tapUrl("sync"), formOf(query, options)), query, () => {});
}

/** `startedAt` is given for a job that this page has just started. */
export async function awaitJob(job: Job, { signal, onProgress }: RunControl, startedAt = 0): Promise<Job> {
  const report = (now: Job | null) => {
    const stage = !now ? "offline" : now.phase === "QUEUED" ? "queued" : "running";
    onProgress?.({ stage, rowCount: 0, job: now ?? job });
  };
  const abort = () => {
    if (signal?.reason === SUPERSEDED && Date.now() - startedAt > KEEP_JOB_AFTER_MS) return;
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

export async function readJob(job: Job, { signal, onProgress }: RunControl): Promise<Result> {
  const response = await request(resultUrl(job, "votable"), undefined, signal);
  return readVotable(response, job.query, (rowCount) => onProgress?.({ stage: "reading", rowCount, job }), signal);
}

export async function runQuery(query: string, options: RunOptions = {}): Promise<Result> {
  const quick = options.asJob || options.uploads?.size ? null : await trySync(query, options);
  return quick ?? readJob(await runAsJob(query, options), options);
}
