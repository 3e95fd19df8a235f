/** Provides seeded random values and small results for the tests. */

import assert from "node:assert/strict";
import { createHash } from "node:crypto";

/** The same seed always gives the same values, so a failure can be repeated. */
export class Random {
  #drawn = 0;

  constructor(seed) {
    this.seed = seed;
  }

  /** Return 32 bytes. */
  bytes() {
    return createHash("sha256")
      .update(`${this.seed} ${this.#drawn++}`)
      .digest();
  }

  uniform(low = 0, high = 1) {
    return low + ((high - low) * this.bytes().readUIntBE(0, 6)) / 2 ** 48;
  }

  /** Return an integer from 0 to `count` - 1. */
  below(count) {
    return Math.floor(this.uniform(0, count));
  }

  choice(items) {
    return items[this.below(items.length)];
  }

  text(pieces, maxPieces) {
    return times(this.below(maxPieces + 1), () => this.choice(pieces)).join("");
  }
}

export function times(count, make) {
  return Array.from({ length: count }, (_, index) => make(index));
}

export function assertClose(actual, expected, tolerance = 1e-9) {
  assert.equal(actual.length, expected.length);
  for (const [index, value] of [...expected].entries()) {
    const isClose = Math.abs(actual[index] - value) <= tolerance * Math.max(1, Math.abs(value));
    assert.ok(isClose, `[${index}] is ${actual[index]}, not ${value}`);
  }
}

/** Return a result's column. Its values are numbers, bigints or strings, with null for NULL. */
export function column(name, values, fields = {}) {
  const type = typeof values.find((value) => value !== null);
  return {
    name,
    unit: "",
    ucd: "",
    kind: { string: "text", bigint: "integer" }[type] ?? "float",
    numbers: type === "string" ? null : Float64Array.from(values, (value) => Number(value ?? Number.NaN)),
    text: (row) => (values[row] === null ? null : String(values[row])),
    ...fields,
  };
}
