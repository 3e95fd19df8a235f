/** Checks the ticks of linear and log axes. */

import assert from "node:assert/strict";
import { test } from "node:test";
import { ticksOf } from "../src/plots/ticks";
import { Random } from "./helpers";

const labelled = (log, view, count) => ticksOf({ label: "", log }, view, count).filter(({ label }) => label);
const labels = (...view) =>
  labelled(...view)
    .map(({ label }) => label)
    .join(" ");

/** Read a label such as "−2.5×10⁻³" as a number. */
function labelValue(label) {
  const ascii = label.replace(/(×?)10([⁻⁰¹²³⁴-⁹]+)/, (_, times, power) => `${times ? "" : "1"}e${power}`);
  return Number(ascii.normalize("NFKC").replaceAll("−", "-"));
}

function assertReadable(log, view, count) {
  const context = JSON.stringify({ log, view, count });
  const slack = 1e-6 * (view[1] - view[0]);
  const major = labelled(log, view, count);
  assert.ok(major.length >= 2 && major.length <= 3 * count, `${major.length} labels for ${context}`);
  for (const { coord, label } of major) {
    const stated = log ? Math.log10(labelValue(label)) : labelValue(label);
    assert.ok(Math.abs(stated - coord) <= slack, `${label} stands at ${coord} for ${context}`);
  }
  for (const { coord } of ticksOf({ label: "", log }, view, count)) {
    assert.ok(coord >= view[0] - slack && coord <= view[1] + slack, `a tick at ${coord} for ${context}`);
  }
}

test("a linear axis has round labels, with minor ticks between them", () => {
  assert.equal(labels(false, [-1.2, 1.2], 5), "−1 −0.5 0 0.5 1");
  const minor = ticksOf({ label: "" }, [0, 100], 5).filter(({ label }) => !label);
  assert.deepEqual(
    minor.slice(0, 5).map(({ coord }) => coord),
    [0, 5, 10, 15, 20],
  );
});

test("a log axis labels decades, and more or fewer as its span demands", () => {
  assert.equal(labels(true, [10.5, 15.2], 5), "10¹¹ 10¹² 10¹³ 10¹⁴ 10¹⁵");
  assert.equal(labels(true, [-0.1, 1.1], 5), "1 2 5 10");
  assert.equal(labels(true, [-20.5, 20.5], 3), "10⁻²⁰ 10⁻¹⁰ 10⁰ 10¹⁰ 10²⁰");
});

test("a descending axis has the ticks of the ascending one, and a bare axis has none", () => {
  assert.deepEqual(ticksOf({ label: "" }, [8, -3], 5), ticksOf({ label: "" }, [-3, 8], 5));
  assert.deepEqual(ticksOf({ label: "", bare: true }, [0, 10], 5), []);
});

test("any linear view has at least two labels, each of which states its own position", () => {
  const random = new Random("linear");
  for (let round = 0; round < 3000; round++) {
    const low = random.choice([-1, 1]) * 10 ** random.uniform(-12, 16);
    assertReadable(false, [low, low + Math.abs(low) * 10 ** random.uniform(-6, 2)], random.uniform(3, 10));
  }
});

test("any log view has at least two labels, each of which states its own position", () => {
  const random = new Random("log");
  for (let round = 0; round < 3000; round++) {
    const low = random.uniform(-12, 16);
    assertReadable(true, [low, low + 10 ** random.uniform(-5, 1.6)], random.uniform(3, 10));
  }
});
