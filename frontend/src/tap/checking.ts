/** Has the service compile a query without running it, to learn its problems and which columns link to haloes. */

import { haloUrl } from "../shared/site";
import { request } from "./requests";
import type { Field, Result } from "./result";

export interface Draft {
  query: string;
  language?: string;
  variables?: Record<string, string>;
  uploads?: Record<string, Field[]>;
  uploadParams?: Record<string, Record<string, string>>;
}

/** Lines and columns count from 1, in code points. */
export interface Problem {
  severity: "error" | "warning";
  message: string;
  line: number | null;
  column: number | null;
  length: number | null;
}

/** The result's columns that hold haloes' ids, by name. */
export type Links = Record<string, { simulation: string; table: string; snapshot: string | null }>;

export interface CheckResult {
  problems: Problem[];
  /** Null if there is an error. `variables` are those of the draft that the query declares. */
  compiled: { into: string | null; variables: Record<string, string>; links: Links } | null;
}

export type Linker = (row: number) => string | null;

export async function check(url: string, draft: Draft, signal?: AbortSignal): Promise<CheckResult> {
  return (await request(url, JSON.stringify(draft), signal)).json();
}

/** For each column of a result, the pages that its cells lead to, if any. */
export function linkers({ columns }: Result, links: Links): (Linker | null)[] {
  return columns.map((column) => {
    if (!Object.hasOwn(links, column.name)) return null;
    const { simulation, table, snapshot } = links[column.name];
    const snapnums = columns.find((each) => each.name === snapshot);
    return (row) => {
      const id = column.text(row);
      // A negative id stands for no halo.
      return id === null || id.startsWith("-") ? null : haloUrl(simulation, table, id, snapnums?.text(row));
    };
  });
}
