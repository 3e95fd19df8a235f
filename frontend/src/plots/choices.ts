/** Decides what to plot of a result, from the visitor's settings and defaults that suit the data. */

import type { PlotSettings } from "../query/plot-interface";
import type { Column, Result } from "../tap/result";
import { extent } from "./figure";

export const KINDS = { scatter: "Scatter", line: "Lines", histogram: "Histogram" };
export const NONE = "-";
const MAX_BINS = 500;
const SAMPLE_ROWS = 5000;

export type Numeric = Column & { numbers: Float64Array };

export interface Choices {
  plot: keyof typeof KINDS;
  x: Numeric;
  y: Numeric;
  colour?: Column;
  error?: Numeric;
  logx: boolean;
  logy: boolean;
  median: boolean;
  bins: number;
}

export function numericColumns(result: Result): Numeric[] {
  return result.columns.filter((column): column is Numeric => column.numbers !== null);
}

/** The result must have a numeric column. */
export function choose(result: Result, settings: PlotSettings): Choices {
  const numeric = numericColumns(result);
  const named = <T extends Column>(columns: T[], key: string) => columns.find(({ name }) => name === settings[key]);
  const usual = defaultPlot(numeric, result.rowCount);
  const plot = Object.hasOwn(KINDS, settings.plot ?? "") ? (settings.plot as Choices["plot"]) : usual.plot;
  const x = named(numeric, "x") ?? usual.x;
  const y = named(numeric, "y") ?? (usual.y === x ? usual.x : usual.y);
  const bins = Number(settings.bins) || (plot === "histogram" ? Math.min(60, 2 * Math.cbrt(result.rowCount) + 4) : 15);
  const flag = (key: string, otherwise: boolean) => (settings[key] ? settings[key] === "1" : otherwise);
  const logx = flag("logx", suitsLog(x));
  return {
    plot,
    x,
    y,
    colour: named(result.columns, "colour"),
    error: settings.error ? named(numeric, "error") : numeric.find((each) => isErrorOf(each, y)),
    logx,
    logy: flag("logy", plot === "histogram" ? logx : suitsLog(y)),
    median: flag("median", false),
    bins: Math.round(Math.max(1, Math.min(MAX_BINS, bins))),
  };
}

function defaultPlot(numeric: Numeric[], rowCount: number): Pick<Choices, "plot" | "x" | "y"> {
  const varying = numeric.filter((column) => new Set(sampleOf(column.numbers)).size > 1);
  const measures = varying.filter((column) => !isLabel(column));
  const candidates = [measures, varying, numeric].find((columns) => columns.length) as Numeric[];
  const [x, y = x] = candidates;
  if (x === y) return { plot: "histogram", x, y };
  const [across, up] = ["x", "y"].map((axis) => candidates.find((each) => each.ucd === `pos.cartesian.${axis}`));
  if (across && up) return { plot: "scatter", x: across, y: up };
  // A short table that was sorted by its first column, and has little else, is a curve.
  const isCurve = rowCount > 2 && rowCount <= 500 && numeric.length <= 6 && isMonotonic(x.numbers);
  const isRanking = numeric.some(isLabel) && !/^(time|src\.redshift)/.test(x.ucd);
  return { plot: isCurve && !isRanking ? "line" : "scatter", x, y };
}

function isLabel({ name, ucd }: Column): boolean {
  return ucd ? /^meta\.(id|code)/.test(ucd) : /(^id|_id|Id|ID)$/.test(name);
}

function isErrorOf({ name }: Column, of: Column): boolean {
  return [`${of.name}_error`, `${of.name}_err`, `e_${of.name}`, `err_${of.name}`].includes(name);
}

function isMonotonic(values: Float64Array): boolean {
  const direction = Math.sign(values[1] - values[0]);
  return direction !== 0 && values.every((value, row) => !row || Math.sign(value - values[row - 1]) === direction);
}

function sampleOf(values: Float64Array): Float64Array {
  const stride = Math.ceil(values.length / SAMPLE_ROWS);
  return Float64Array.from({ length: values.length / stride }, (_, index) => values[index * stride]);
}

/** A log axis suits positive values that span a decade or more and would otherwise crowd at the low end. */
export function suitsLog(column: Numeric): boolean {
  if (isLabel(column) || /^(pos\.(cartesian|eq)|time\.epoch|src\.redshift)/.test(column.ucd)) return false;
  const sample = sampleOf(column.numbers).filter(Number.isFinite);
  const positive = sample.filter((value) => value > 0).sort();
  const [low, high] = [positive[0], extent(column.numbers)[1]];
  if (positive.length < 0.9 * sample.length || sample.some((value) => value < 0)) return false;
  return high / low >= 10 && positive[positive.length >> 1] - low < (high - low) / 4;
}
