/** Checks the order of a sorted grid. */

import assert from "node:assert/strict";
import { test } from "node:test";
import { sortedRows } from "../src/grid/sorting";
import { column, Random, times } from "./helpers";

/** Distinct values of each kind, in ascending order. Neighbours among the large ids are equal as doubles. */
const ASCENDING = {
  floats: [-Infinity, -2.5, 0, 1e-300, 2, 10, Infinity],
  ids: [
    -(2n ** 63n),
    1n - 2n ** 63n,
    -1n,
    9n,
    10n,
    2n ** 53n - 1n,
    2n ** 53n,
    2n ** 53n + 1n,
    2n ** 63n - 2n,
    2n ** 63n - 1n,
  ],
  texts: ["", "10", "9", "B", "a", "ab"],
};

for (const [kind, ascending] of Object.entries(ASCENDING)) {
  for (const direction of [1, -1]) {
    test(`${kind} sort ${direction > 0 ? "up" : "down"} with NULLs last, and ties in the query's order`, () => {
      const random = new Random(kind);
      const values = times(200, () => random.choice([...ascending, null]));
      const order = [...(direction > 0 ? ascending : ascending.toReversed()), null];
      const expected = order.flatMap((value) => [...values.keys()].filter((row) => values[row] === value));

      assert.deepEqual([...sortedRows(column("c", values), values.length, direction)], expected);
    });
  }
}
