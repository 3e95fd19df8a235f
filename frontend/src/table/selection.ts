/** Writes the ADQL for a selection of rows from one table. */

import type { ColumnEntry, TableEntry } from "../editor/vocabulary";

export interface Filter {
  column: ColumnEntry;
  test: string;
  value: string;
}

export interface Selection {
  snapshot: string;
  filters: Filter[];
  order: ColumnEntry | undefined;
  isAscending: boolean;
  allColumns: boolean;
  limit: string;
}

/** A value that does not suit its column. */
export class InvalidFilter extends Error {}

export const NULL_TESTS = ["is NULL", "is not NULL"];
const SIGNS: Record<string, string> = { "≥": ">=", "≤": "<=", "≠": "<>", ">": ">", "<": "<", "=": "=" };
const NUMBER = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i;

export function testsFor({ type }: ColumnEntry): string[] {
  if (type.endsWith("[]")) return NULL_TESTS;
  if (type === "text") return ["contains", "=", "≠", ...NULL_TESTS];
  return [...(type === "boolean" ? ["="] : [">", "≥", "<", "≤", "=", "≠"]), ...NULL_TESTS];
}

function quoted(text: string): string {
  return `'${text.replaceAll("'", "''")}'`;
}

function condition({ column: { name, type }, test, value }: Filter): string {
  if (NULL_TESTS.includes(test)) return `${name} ${test.toUpperCase()}`;
  if (test === "contains") {
    const escaping = /[%_]/.test(value);
    return `${name} ILIKE ${quoted(`%${escaping ? value.replace(/[%_!]/g, "!$&") : value}%`)}${escaping ? " ESCAPE '!'" : ""}`;
  }
  if (type === "text") return `${name} ${SIGNS[test]} ${quoted(value)}`;
  const [pattern, wanted] =
    type === "boolean" ? [/^(true|false)$/i, "true or false"] : [NUMBER, "a number, such as 2.5 or 1e12"];
  if (!pattern.test(value.trim())) throw new InvalidFilter(`The filter on ${name} needs ${wanted}.`);
  return `${name} ${SIGNS[test]} ${value.trim()}`;
}

/** A filter that has no value yet is left out. */
export function isComplete({ test, value }: Filter): boolean {
  return value !== "" || NULL_TESTS.includes(test);
}

export function adqlOf(table: TableEntry, snapshotColumn: string | null, selection: Selection): string {
  const { snapshot, order, isAscending, limit } = selection;
  const filters = selection.filters.filter(isComplete);
  const used = [order, ...filters.map((filter) => filter.column)];
  const main = table.columns.filter((each) => each.isPrincipal || used.includes(each));
  const columns = selection.allColumns ? "*" : main.map((each) => each.name).join(", ");
  const conditions = [...(snapshot ? [`${snapshotColumn} = ${snapshot}`] : []), ...filters.map(condition)];
  return [
    `SELECT ${limit && `TOP ${limit} `}${columns}`,
    `FROM ${table.name}`,
    conditions.length && `WHERE ${conditions.join(" AND ")}`,
    order && `ORDER BY ${order.name}${isAscending ? "" : " DESC"}`,
  ]
    .filter(Boolean)
    .join("\n");
}
