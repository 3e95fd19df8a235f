/** Describes a query's result, which is held by column. */

export interface Field {
  name: string;
  datatype: string;
  arraysize: string;
  /** As a VOUnit; `prettyUnit` makes it fit to show. */
  unit: string;
  ucd: string;
  description: string;
}

export interface Column extends Field {
  kind: "integer" | "float" | "boolean" | "text" | "array";
  /** NaN stands for NULL, and booleans are 0 or 1. Ids above 2^53 are rounded here, but not by `text`. */
  numbers: Float64Array | null;
  /** The exact value, or null for NULL. */
  text(row: number): string | null;
}

export interface Result {
  query: string;
  columns: Column[];
  rowCount: number;
  /** The VOTable's PARAMs, such as `h` and `box_size`. */
  params: Record<string, string>;
  warnings: string[];
  /** The engine that answered, if the service says. */
  engine: string;
  /** Rows are missing: the service cut the result at its limit, or the page stopped reading at its own. */
  cutBy: "service" | "page" | null;
}

/** A failure whose message is meant for the visitor. */
export class QueryFailure extends Error {}

export function columnOf(result: Result, name: string): Column {
  const column = result.columns.find((each) => each.name === name);
  if (!column) throw new QueryFailure(`The result has no column ${name}.`);
  return column;
}

export function numbersOf(result: Result, name: string): Float64Array {
  const { numbers } = columnOf(result, name);
  if (!numbers) throw new QueryFailure(`The column ${name} does not hold numbers.`);
  return numbers;
}
