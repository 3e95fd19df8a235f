/** What a plot shows, apart from how large it is and where it is drawn. */

export type Numbers = ArrayLike<number>;
export type Range = [number, number];

export interface Axis {
  label: string;
  log?: boolean;
  /** Taken from the data if absent. It may fall. */
  range?: Range;
  /** Its values only place things, so it has no ticks. */
  bare?: boolean;
}

export interface Series {
  /** For `steps`, x holds the edges of the bins. The radii of `circles` are in the unit of x. */
  mark: "points" | "line" | "steps" | "circles";
  x: Numbers;
  y: Numbers;
  /** Its entry in the legend. */
  name?: string;
  /** A place in the palette, or one of the two neutral colours. */
  colour?: number | "ink" | "faint";
  dashed?: boolean;
  /** Whether a line also marks its points. */
  dotted?: boolean;
  low?: Numbers;
  high?: Numbers;
  spread?: "bars" | "band";
  /** Values on the figure's colour scale. */
  shade?: Numbers;
  radii?: Numbers;
  /** It takes no part in hovering, nor in choosing the axes' ranges. */
  backdrop?: boolean;
  /** Where each point leads and what it says: listed by the server, or worked out on demand. */
  links?: string[];
  tips?: string[];
  linkOf?: (row: number) => string | null;
  describe?: (row: number) => string;
}

/** Values in cells, row by row from the bottom. NaN is an empty cell. */
export interface Grid {
  columns: number;
  rows: number;
  values: Float32Array;
  x: Range;
  y: Range;
}

export interface Figure {
  title: string;
  x: Axis;
  y: Axis;
  series: Series[];
  shade?: Axis;
  /** A smooth map under the series, holding logarithms if `shade.log` is set. */
  image?: Grid;
  /** Vertical lines at values of x. */
  rules?: { x: number; label: string }[];
  /** Height over width of the area within the axes. At 1, linear axes have one scale. */
  aspect?: number;
  notes?: string[];
  /** What must stay with the picture when it is saved. */
  caveat?: string;
  queries?: string[];
}

const ARRAYS = new Set(["x", "y", "low", "high", "shade", "radii"]);

/** Read JSON that holds figures. It has null where they have NaN. */
export function parseFigures<T>(json: string): T {
  return JSON.parse(json, (key, value) =>
    ARRAYS.has(key) && Array.isArray(value) ? value.map((each) => each ?? Number.NaN) : value,
  );
}

export function at(values: Numbers | undefined, index: number): number {
  return values?.[index] ?? Number.NaN;
}

/** Return the least and greatest finite value; the least is Infinity if there is none. */
export function extent(values: Numbers, [low, high]: Range = [Infinity, -Infinity]): Range {
  for (let index = 0; index < values.length; index++) {
    const value = values[index] as number;
    if (value < low && value > -Infinity) low = value;
    if (value > high && value < Infinity) high = value;
  }
  return [low, high];
}

/** Return where values lie along an axis: NaN for those that it cannot show. */
export function along(axis: Axis | undefined, values: Numbers): Float64Array {
  const places = new Float64Array(values.length);
  for (let index = 0; index < places.length; index++) {
    const place = axis?.log ? Math.log10(values[index] as number) : (values[index] as number);
    places[index] = Number.isFinite(place) ? place : Number.NaN;
  }
  return places;
}

export function valueAt(axis: Axis | undefined, place: number): number {
  return axis?.log ? 10 ** place : place;
}
