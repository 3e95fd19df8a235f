/** Builds a figure from a query's result and the choices made for it. */

import { counted } from "../shared/numbers";
import { prettyUnit } from "../shared/units";
import type { Column, Result } from "../tap/result";
import { type Choices, type Numeric, suitsLog } from "./choices";
import { PRINT } from "./colours";
import type { Axis, Figure, Series } from "./figure";
import { MAX_POINTS } from "./scene";
import { binsFor, histogram, runningMedian } from "./statistics";
import { omissionNotes } from "./transform";

const MAX_LINES = 500;

/** The rows that share a colour; all of them if `rows` is absent. */
interface Group {
  name?: string;
  rows?: number[];
}

export function resultFigure(result: Result, choices: Choices, linkOf: (row: number) => string | null): Figure {
  const notes = result.cutBy
    ? [`The result was cut, so this shows only its first ${counted(result.rowCount, "row")}.`]
    : [];
  if (!result.rowCount) notes.push("The query returned no rows.");
  const figure =
    choices.plot === "histogram" ? histogramFigure(result, choices) : pointsFigure(result, choices, linkOf);
  return {
    ...figure,
    notes: [...notes, ...incompleteness([result]), ...(figure.notes ?? [])],
    footnote: footnoteOf([result]),
    queries: [result.query],
  };
}

export function footnoteOf(results: Result[]): string {
  const isSynthetic = results.some(({ params }) => Object.values(params).includes("synthetic"));
  const isCut = results.some(({ cutBy }) => cutBy);
  return [isSynthetic && "Synthetic data.", isCut && "Incomplete: the result was cut.", ...incompleteness(results)]
    .filter(Boolean)
    .join(" ");
}

/** The results' notes on tables that are samples or fragments. */
function incompleteness(results: Result[]): string[] {
  const params = results.flatMap(({ params }) => Object.entries(params));
  return [...new Set(params.filter(([name]) => name.startsWith("incomplete_")).map(([, value]) => value))];
}

function axisOf(column: Column, log: boolean): Axis {
  const unit = prettyUnit(column.unit);
  return { label: unit ? `${column.name} [${unit}]` : column.name, log };
}

/** Split the rows by a column's values, unless it has more than `most` of them. */
function groupsBy(column: Column, rowCount: number, most: number): Group[] | undefined {
  const groups = new Map<string | number | null, number[]>();
  for (let row = 0; row < rowCount; row++) {
    const number = column.numbers?.[row];
    // Only the text tells large ids apart.
    const key = number === undefined || Math.abs(number) >= 2 ** 53 ? column.text(row) : number;
    if (!groups.get(key)?.push(row)) groups.set(key, [row]);
    if (groups.size > most) return undefined;
  }
  return [...groups.values()]
    .sort(([a], [b]) => (column.numbers ? column.numbers[a] - column.numbers[b] : 0))
    .map((rows) => ({ name: `${column.name} = ${column.text(rows[0])?.slice(0, 40) ?? "NULL"}`, rows }));
}

function pick(values: Float64Array, rows?: number[]): Float64Array {
  return rows ? new Float64Array(rows.length).map((_, index) => values[rows[index]]) : values;
}

function histogramFigure(result: Result, { x, colour, logx, logy, bins }: Choices): Figure {
  const axis = axisOf(x, logx);
  const edges = binsFor(axis, x.numbers, bins, x.kind !== "float");
  const groups = colour && groupsBy(colour, result.rowCount, PRINT.palette.length);
  const series = (groups ?? [{}]).map(({ name, rows }: Group, index) => ({
    ...histogram(axis, pick(x.numbers, rows), edges),
    name,
    colour: index,
  }));
  const counts = series.flatMap(({ y }) => Array.from(y));
  const tallest = Math.max(1, ...counts);
  const missing = x.numbers.reduce((sum, value) => sum + Number(!Number.isFinite(value)), 0);
  const notes = omissionNotes(
    missing,
    counts.reduce((rest, count) => rest - count, result.rowCount - missing),
  );
  if (colour && !groups) notes.push(`${colour.name} has too many values to give each a histogram.`);
  const y: Axis = { label: "Rows per bin", log: logy, range: logy ? [0.6, 1.8 * tallest] : [0, 1.08 * tallest] };
  return { title: `Histogram of ${x.name}`, x: axis, y, series, notes };
}

function pointsFigure(result: Result, choices: Choices, linkOf: (row: number) => string | null): Figure {
  const { x, y, colour, error } = choices;
  const figure = { title: `${y.name} against ${x.name}`, x: axisOf(x, choices.logx), y: axisOf(y, choices.logy) };
  const isCrowded = result.rowCount > MAX_POINTS;
  const isLine = choices.plot === "line" && !isCrowded;
  const most = isLine ? MAX_LINES : PRINT.palette.length;
  const groups = colour && !isCrowded ? groupsBy(colour, result.rowCount, most) : undefined;
  const shade = !groups && !isLine && colour?.numbers ? (colour as Numeric) : undefined;
  const hasLegend = (groups?.length ?? 0) <= PRINT.palette.length;
  const told = [...new Set([...result.columns.slice(0, 1), x, y, error, colour])].filter((each) => each !== undefined);
  const describe = (row: number) =>
    told.map((each) => `${each.name}: ${each.text(row)?.slice(0, 80) ?? "NULL"} ${prettyUnit(each.unit)}`.trim());

  const series = (groups ?? [{}]).map((group: Group, index): Series => {
    const rows = isLine ? inOrderOf(x.numbers, group.rows) : group.rows;
    const [values, errors] = [pick(y.numbers, rows), error && pick(error.numbers, rows)];
    return {
      mark: isLine ? "line" : "points",
      dotted: values.length <= 60 && hasLegend,
      name: hasLegend ? group.name : undefined,
      colour: index,
      x: pick(x.numbers, rows),
      y: values,
      low: errors?.map((size, row) => values[row] - Math.abs(size)),
      high: errors?.map((size, row) => values[row] + Math.abs(size)),
      shade: shade?.numbers,
      describe: (row) => describe(rows?.[row] ?? row).join("\n"),
      linkOf: (row) => linkOf(rows?.[row] ?? row),
    };
  });

  const notes = [];
  if (choices.plot === "line" && isCrowded) notes.push("These are too many rows to join with lines.");
  if (colour && !groups && !shade) notes.push(`${colour.name} has too many values or rows to give each a colour.`);
  if (choices.median) {
    const bins = binsFor(figure.x, x.numbers, choices.bins, x.kind !== "float");
    const median = runningMedian(figure.x, x.numbers, y.numbers, bins);
    const pen = { mark: "line", x: median.x, colour: groups ? "ink" : 1 } as const;
    // A tinted band alone would be lost among the points.
    const edges = [median.low, median.high].map((y = []) => ({ ...pen, y, dashed: true, backdrop: true }));
    series.push(...edges, { ...median, ...pen, name: "Median, 16 to 84%" });
    if (!median.y.length) notes.push("No bin has enough rows for a median. Choose fewer bins.");
  }
  const isMap = x.unit === y.unit && [x, y].every((each) => /^pos\.cartesian\./.test(each.ucd));
  return { ...figure, series, notes, shade: shade && axisOf(shade, suitsLog(shade)), aspect: isMap ? 1 : undefined };
}

/** Rows with no value go last. */
function inOrderOf(values: Float64Array, rows = [...values.keys()]): number[] {
  const key = (row: number) => (Number.isNaN(values[row]) ? Number.MAX_VALUE : values[row]);
  return rows.toSorted((a, b) => key(a) - key(b));
}
