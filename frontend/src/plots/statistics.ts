/** Computes histograms and running medians, in bins of equal width on a linear or log axis. */

import { quantileSorted } from "d3-array";
import { type Axis, coordinates, extent, type NumberArray, type Range, type Series, valueAt } from "./figure";

const MIN_FOR_MEDIAN = 5;

export interface Bins {
  range: Range;
  count: number;
}

/** Return at most `wanted` bins. Whole numbers get bins of a whole width, since others would alternate in height. */
export function binsFor(axis: Axis, values: NumberArray, wanted: number, areWhole: boolean): Bins {
  const [low, high] = extent(coordinates(axis, values));
  if (low > high) return { range: [0, 1], count: 0 };
  if (areWhole && !axis.log && Math.max(-low, high) < 2 ** 50) {
    const width = Math.ceil((high - low + 1) / wanted);
    const count = Math.ceil((high - low + 1) / width);
    return { range: [low - 0.5, low - 0.5 + count * width], count };
  }
  const half = Math.max(0.5, Math.abs(low) / 100);
  return high > low ? { range: [low, high], count: wanted } : { range: [low - half, high + half], count: 1 };
}

/** Return each value's bin, or -1. The last bin includes its upper edge. */
function binNumbers(axis: Axis, values: NumberArray, { range: [low, high], count }: Bins): Int32Array {
  const coords = coordinates(axis, values);
  const numbers = new Int32Array(coords.length);
  for (let row = 0; row < coords.length; row++) {
    const bin = Math.min(count - 1, Math.floor((((coords[row] as number) - low) / (high - low)) * count));
    numbers[row] = bin >= 0 ? bin : -1;
  }
  return numbers;
}

function edge(axis: Axis, { range: [low, high], count }: Bins, number: number): number {
  return valueAt(axis, low + ((high - low) * number) / count);
}

export function histogram(axis: Axis, values: NumberArray, bins: Bins): Series {
  const y = new Float64Array(bins.count);
  for (const bin of binNumbers(axis, values, bins)) if (bin >= 0) (y[bin] as number)++;
  return { mark: "steps", x: Array.from({ length: bins.count + 1 }, (_, number) => edge(axis, bins, number)), y };
}

/** Return the median of y in each bin of x that has enough rows, with the 16th and 84th percentiles. */
export function runningMedian(axis: Axis, x: NumberArray, y: NumberArray, bins: Bins): Series {
  const members = Array.from({ length: bins.count }, (): number[] => []);
  binNumbers(axis, x, bins).forEach((bin, row) => {
    if (Number.isFinite(y[row])) members[bin]?.push(y[row] as number);
  });
  const full = members.flatMap((values, bin) =>
    values.length < MIN_FOR_MEDIAN ? [] : [{ bin, sorted: new Float64Array(values).sort() }],
  );
  const quantile = (fraction: number) =>
    full.map(({ sorted }) => quantileSorted(sorted as NumberArray as number[], fraction) as number);
  const centres = full.map(({ bin }) => edge(axis, bins, bin + 0.5));
  return { mark: "line", x: centres, y: quantile(0.5), low: quantile(0.16), high: quantile(0.84), spread: "band" };
}
