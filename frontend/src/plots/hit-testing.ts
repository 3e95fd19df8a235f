/** Finds the point or cell under the pointer, and writes its tooltip. */

import { counted } from "../shared/numbers";
import { at, valueAt } from "./figure";
import { circleRadius, rowsInView } from "./marks";
import { isInFrame, type Scene } from "./scene";
import { numberText } from "./text";
import type { SeriesData } from "./transform";

const HIT_RADIUS = 14;

export interface Target {
  x: number;
  y: number;
  radius: number;
  text: string;
  link?: string | null;
}

export function targetAt(scene: Scene, x: number, y: number): Target | undefined {
  if (!isInFrame(scene, x, y)) return undefined;
  let [best, found]: [number, [SeriesData, number]?] = [HIT_RADIUS ** 2];
  for (const series of hoverable(scene)) {
    const { mark } = series.source;
    for (let row = 0; row < series.y.length; row++) {
      const across = scene.x(middle(series, row)) - x;
      const down = scene.y(series.y[row] as number) - y;
      let distance = across * across + down * down;
      if (mark === "steps" && Math.abs(across) <= Math.abs(scene.x(at(series.x, row)) - x - across)) {
        distance = Math.min(Math.abs(down) / 10, HIT_RADIUS ** 2 - 1);
      } else if (mark === "circles" && distance < circleRadius(scene, series.source, row) ** 2) {
        distance = Math.min(distance, HIT_RADIUS ** 2 - 1);
      }
      if (distance < best) [best, found] = [distance, [series, row]];
    }
  }
  return found ? describe(scene, ...found) : cellAt(scene, x, y);
}

/** Return the target with this number among those in view, wrapping around at the ends. */
export function nthTarget(scene: Scene, number: number): Target | undefined {
  const all = hoverable(scene).flatMap((series) => rowsInView(scene, series).map((row) => ({ series, row })));
  const chosen = all.at(number % all.length);
  return chosen && describe(scene, chosen.series, chosen.row);
}

function hoverable(scene: Scene): SeriesData[] {
  return scene.data.series.filter((series) => !series.source.backdrop && series !== scene.density?.series);
}

function middle({ source, x }: SeriesData, row: number): number {
  return source.mark === "steps" ? (at(x, row) + at(x, row + 1)) / 2 : (x[row] as number);
}

function describe(scene: Scene, series: SeriesData, row: number): Target {
  const { source } = series;
  const { figure } = scene.data;
  const value = (values?: ArrayLike<number>, index = row) => numberText(at(values, index));
  const lines = [
    source.name,
    `${figure.x.label}: ${value(source.x)}${source.mark === "steps" ? ` to ${value(source.x, row + 1)}` : ""}`,
    `${figure.y.label}: ${value(source.y)}${source.low ? ` (${value(source.low)} to ${value(source.high)})` : ""}`,
  ];
  return {
    x: scene.x(middle(series, row)),
    y: scene.y(at(series.y, row)),
    radius: source.mark === "circles" ? circleRadius(scene, source, row) : (source.radii?.[row] ?? 3) + 3,
    text: source.tips?.[row] ?? source.describe?.(row) ?? lines.filter(Boolean).join("\n"),
    link: source.links?.[row] ?? source.linkOf?.(row),
  };
}

function cellAt({ density, frame, data }: Scene, x: number, y: number): Target | undefined {
  if (!density) return undefined;
  const [across, up] = [(x - frame.left) / frame.width, 1 - (y - frame.top) / frame.height];
  const cell = Math.floor(up * density.rows) * density.columns + Math.floor(across * density.columns);
  const near = (axis: "x" | "y", fraction: number) => {
    const [from, to] = density[axis];
    return `${data.figure[axis].label}: ${numberText(valueAt(data.figure[axis], from + fraction * (to - from)))}`;
  };
  const text = [`${counted(density.counts[cell] ?? 0, "row")} in this cell`, near("x", across), near("y", up)];
  return { x, y, radius: 4, text: text.join("\n") };
}
