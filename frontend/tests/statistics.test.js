/** Checks histograms and running medians against counting and sorting by brute force. */

import assert from "node:assert/strict";
import { test } from "node:test";
import { binsFor, histogram, runningMedian } from "../src/plots/statistics";
import { assertClose, Random, times } from "./helpers";

const LINEAR = { label: "" };
const LOG = { label: "", log: true };

function histogramOf(axis, values, count, areWhole = false) {
  const { x, y } = histogram(axis, values, binsFor(axis, values, count, areWhole));
  return { edges: x, counts: [...y] };
}

/** Interpolate between the two nearest ranks, as numpy does by default. */
function percentile(values, fraction) {
  const sorted = values.toSorted((a, b) => a - b);
  const rank = fraction * (sorted.length - 1);
  return sorted[Math.floor(rank)] + (rank % 1) * (sorted[Math.ceil(rank)] - sorted[Math.floor(rank)]);
}

test("each bin counts the values between its edges, and the extremes are included", () => {
  for (let seed = 0; seed < 40; seed++) {
    const random = new Random(seed);
    const axis = seed % 2 ? LOG : LINEAR;
    const values = times(200, () => (axis.log ? 10 ** random.uniform(9, 15) : random.uniform(-50, 50)));

    const { edges, counts } = histogramOf(axis, values, 1 + seed);

    assertClose([edges[0], edges.at(-1)], [Math.min(...values), Math.max(...values)]);
    const open = [-Infinity, ...edges.slice(1, -1), Infinity];
    const between = (bin) => values.filter((value) => value >= open[bin] && value < open[bin + 1]).length;
    assert.deepEqual(counts, times(1 + seed, between));
  }
});

test("bins on a log axis have equal ratios, and leave out what it cannot show", () => {
  const { edges, counts } = histogramOf(LOG, [1, 5, 50, 1000, 0, -1, Number.NaN, Infinity], 3);

  assertClose(edges, [1, 10, 100, 1000]);
  assert.deepEqual(counts, [2, 1, 1]);
});

test("consecutive integers fill their bins evenly", () => {
  for (let wanted = 1; wanted <= 120; wanted++) {
    const { counts } = histogramOf(
      LINEAR,
      times(97, (index) => index - 20),
      wanted,
      true,
    );

    assert.ok(counts.length <= wanted);
    assert.ok(
      counts.slice(0, -1).every((count) => count === counts[0]),
      `${wanted} bins: ${counts}`,
    );
    assert.equal(
      counts.reduce((sum, count) => sum + count),
      97,
    );
  }
});

test("one repeated value gets one bin around it, and no value gets none", () => {
  for (const value of [0, -3, 1e15, 2 ** 62]) {
    const { edges, counts } = histogramOf(LINEAR, [value, value], 10, true);
    assert.deepEqual(counts, [2]);
    assert.ok(edges[0] < value && value < edges[1]);
  }
  assert.deepEqual(histogramOf(LINEAR, [Number.NaN], 10).counts, []);
});

test("a running median has the percentiles of each bin's finite values", () => {
  const random = new Random("medians");
  const x = times(500, () => 10 ** random.uniform(0, 4));
  const y = times(500, (row) => (row % 17 ? random.uniform(-5, 5) : Number.NaN));
  const members = times(4, (bin) => y.filter((_, row) => row % 17 && x[row] >= 10 ** bin && x[row] < 10 ** (bin + 1)));

  const median = runningMedian(LOG, x, y, { range: [0, 4], count: 4 });

  assertClose(
    median.x,
    times(4, (bin) => 10 ** (bin + 0.5)),
  );
  for (const [name, fraction] of Object.entries({ low: 0.16, y: 0.5, high: 0.84 })) {
    assertClose(
      median[name],
      members.map((values) => percentile(values, fraction)),
    );
  }
});

test("a bin needs five rows for a median", () => {
  const x = [0, 0, 0, 0, 2, 2, 2, 2, 2];

  const median = runningMedian(LINEAR, x, [1, 1, 1, 1, 9, 10, 200, 30, 4], { range: [0, 2], count: 2 });

  assert.deepEqual([median.x, median.y], [[1.5], [10]]);
});
