/** Lays out one view of a figure at one size, and bins its points if there are too many to draw. */

import type { Ramp } from "./colours";
import { type Axis, extent, type Range, type Raster, type Series } from "./figure";
import { type Rect, textWidth } from "./painters";
import { type Tick, ticksOf } from "./ticks";
import type { PlotData, SeriesData, View } from "./transform";

export const MAX_POINTS = 20_000;
const CELL_PIXELS = 3;
const MAX_HEIGHT = 480;
const LEGEND_MARGINS = 42;

export interface Density extends Raster {
  series: SeriesData;
  counts: Uint32Array;
}

export interface Legend {
  series: Series[];
  fontSize: number;
  lineHeight: number;
  width: number;
  height: number;
  /** Given if it lies under the plot; otherwise it takes a corner of the frame. */
  position?: { left: number; top: number };
}

export interface Scene {
  data: PlotData;
  view: View;
  width: number;
  height: number;
  fontSize: number;
  frame: Rect;
  ticks: { x: Tick[]; y: Tick[] };
  /** Convert an axis coordinate to pixels. */
  x(coord: number): number;
  y(coord: number): number;
  density?: Density;
  legend?: Legend;
  bar?: { axis: Axis; range: Range; ramp: Ramp };
}

export function compose(data: PlotData, view: View, width: number, forPrint = false): Scene {
  const { figure } = data;
  const fontSize = width < 480 ? 12 : 14;
  const crowded = data.series.find((each) => each.source.mark === "points" && each.y.length > MAX_POINTS);
  const aspect = figure.aspect ?? (width < 480 ? 1 : forPrint ? 0.75 : 0.64);
  const yTicks = ticksOf(figure.y, view.y, Math.max(4, Math.min(width * aspect, MAX_HEIGHT) / 90));
  // Rounded up, so that the frame keeps still while the labels change.
  const labels = 14 * Math.ceil(Math.max(28, ...yTicks.map((tick) => textWidth(tick.label ?? "", fontSize))) / 14);
  const left = labels + 2 * fontSize + 2;
  const right = (figure.shade && !figure.image) || crowded ? 7 * fontSize : fontSize;
  const top = figure.image ? 4.2 * fontSize : 10;
  const across = Math.max(40, Math.round(width - left - right));
  const frame = { left, top: Math.round(top), width: across, height: Math.round(across * aspect) };
  if (figure.aspect !== 1) frame.height = Math.max(240, Math.min(frame.height, MAX_HEIGHT));
  const bottom = Math.round(frame.top + frame.height + (figure.x.bare ? 0.8 : 3.6) * fontSize);
  const legend = legendOf(figure.series, fontSize - 1, width);
  // A legend wider than half the frame would cover part of a curve in any corner.
  if (legend && legend.width > across / 2)
    legend.position = { left: Math.min(left, width - legend.width), top: bottom };
  const scene: Scene = {
    data,
    view,
    width,
    height: bottom + (legend?.position ? legend.height : 0),
    fontSize,
    legend,
    frame,
    ticks: { x: ticksOf(figure.x, view.x, Math.max(3, across / 100)), y: yTicks },
    x: (coord) => frame.left + (frame.width * (coord - view.x[0])) / (view.x[1] - view.x[0]),
    y: (coord) => frame.top + (frame.height * (view.y[1] - coord)) / (view.y[1] - view.y[0]),
  };
  if (figure.shade) scene.bar = { axis: figure.shade, range: data.shades, ramp: figure.image ? "magma" : "viridis" };
  const density = crowded && bin(crowded, view, frame);
  if (!density) return scene;
  const range: Range = [0, Math.max(1, extent(density.values)[1])];
  const counting = { axis: { label: "Rows per cell", log: true }, range, ramp: "viridis" as const };
  return { ...scene, density, bar: scene.bar ?? counting };
}

function legendOf(all: Series[], defaultSize: number, room: number): Legend | undefined {
  const series = all.filter(({ name }) => name);
  if (!series.length) return undefined;
  const longest = Math.max(...series.map(({ name = "" }) => textWidth(name, defaultSize)));
  const shrinking = Math.min(1, (room - LEGEND_MARGINS) / longest);
  const [width, lineHeight] = [LEGEND_MARGINS + longest * shrinking, defaultSize + 5];
  return { series, fontSize: defaultSize * shrinking, lineHeight, width, height: series.length * lineHeight + 8 };
}

/** Count the points in view, and average their shades. Return nothing if they are few enough to draw. */
function bin(series: SeriesData, view: View, frame: Rect): Density | undefined {
  const [columns, rows] = [Math.round(frame.width / CELL_PIXELS), Math.round(frame.height / CELL_PIXELS)];
  const [counts, shaded] = [new Uint32Array(columns * rows), new Uint32Array(columns * rows)];
  const sums = new Float64Array(columns * rows);
  const [[left, right], [bottom, top]] = [view.x, view.y];
  const [perX, perY] = [columns / (right - left), rows / (top - bottom)];
  const { x, y, shade } = series;
  let total = 0;
  for (let row = 0; row < y.length; row++) {
    const across = ((x[row] as number) - left) * perX;
    const up = ((y[row] as number) - bottom) * perY;
    if (!(across >= 0 && across < columns && up >= 0 && up < rows)) continue;
    const cell = (up | 0) * columns + (across | 0);
    (counts[cell] as number)++;
    total++;
    if (shade && !Number.isNaN(shade[row])) {
      (sums[cell] as number) += shade[row] as number;
      (shaded[cell] as number)++;
    }
  }
  if (total <= MAX_POINTS) return undefined;
  const values = Float32Array.from(counts, (count, cell) =>
    shade ? (sums[cell] as number) / (shaded[cell] as number) : Math.log10(count || Number.NaN),
  );
  return { series, columns, rows, values, counts, ...view };
}

export function isInFrame({ frame }: Scene, x: number, y: number, margin = 0): boolean {
  const [across, down] = [x - frame.left, y - frame.top];
  return across >= -margin && across <= frame.width + margin && down >= -margin && down <= frame.height + margin;
}
