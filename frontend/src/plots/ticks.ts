/** Chooses the ticks and their labels for linear and log axes. */

import { range, tickStep, ticks } from "d3-array";
import type { Axis, Range } from "./figure";
import { numberText, powerOfTen } from "./text";

/** A tick at a coordinate on an axis. Minor ticks have no label. */
export interface Tick {
  coord: number;
  label?: string;
}

/** Return the ticks for a range of coordinates, with about `count` labels. */
export function ticksOf(axis: Axis, view: Range, count: number): Tick[] {
  if (axis.bare) return [];
  const [low, high] = [Math.min(...view), Math.max(...view)];
  if (!axis.log) return linear(low, high, count);
  if (high - low > 0.85) return logarithmic(low, high, count);
  return linear(10 ** low, 10 ** high, count).map((tick) => ({ ...tick, coord: Math.log10(tick.coord) }));
}

function linear(low: number, high: number, wanted: number): Tick[] {
  const label = (value: number, step: number) =>
    numberText(value, Math.min(17, Math.max(1, Math.ceil(Math.log10(Math.abs(value) / step + 1)) + 2)));
  const longest = Math.max(...ticks(low, high, wanted).map((v) => label(v, tickStep(low, high, wanted)).length));
  const roomy = longest > 6 ? Math.max(2, wanted * 0.6) : wanted;
  // One label alone gives no scale.
  const count = ticks(low, high, roomy).length > 1 ? roomy : Math.max(3, roomy * 1.5);
  const step = tickStep(low, high, count);
  const minorStep = step / (step.toExponential(0).startsWith("2") ? 4 : 5);
  const first = Math.ceil(low / minorStep);
  const minor = range(Math.min(200, Math.floor(high / minorStep) - first + 1));
  return [
    ...minor.map((index) => ({ coord: (first + index) * minorStep })),
    ...ticks(low, high, count).map((coord) => ({ coord, label: label(coord, step) })),
  ];
}

function logarithmic(low: number, high: number, count: number): Tick[] {
  const span = high - low;
  const every = Math.ceil(span / (count * 1.4));
  const plain = low > -2.5 && high < 4;
  const labelled = span > 2.05 ? [1] : span > 1.5 || (count < 4 && span > 1) ? [1, 3] : [1, 2, 5];
  const marks: Tick[] = [];
  for (const exponent of range(Math.floor(low), Math.ceil(high) + 1)) {
    for (const digit of span > 10 ? [1] : range(1, 10)) {
      const coord = exponent + Math.log10(digit);
      if (coord < low || coord > high) continue;
      const power = `${digit > 1 ? `${digit}×` : ""}${powerOfTen(exponent)}`;
      const label = plain ? numberText(digit * 10 ** exponent, 1) : power;
      marks.push(labelled.includes(digit) && exponent % every === 0 ? { coord, label } : { coord });
    }
  }
  return marks;
}
