/** Checks what is plotted by default, and how a figure's ranges are found. */

import assert from "node:assert/strict";
import { test } from "node:test";
import { choose } from "../src/plots/choices";
import { parseFigures } from "../src/plots/figure";
import { transformFigure } from "../src/plots/transform";
import { assertClose, column, Random, times } from "./helpers";

const random = new Random("columns");
const ids = column("haloId", times(300, BigInt));
const masses = column(
  "mass",
  times(300, () => 10 ** random.uniform(11, 15)),
);
const speeds = column(
  "v",
  times(300, () => random.uniform(-500, 500)),
);
const position = (axis) =>
  column(
    axis,
    times(300, () => random.uniform(0, 100)),
    { ucd: `pos.cartesian.${axis}` },
  );

function chosen(columns, settings = {}) {
  return choose({ columns, rowCount: columns[0].numbers.length }, settings);
}

function summary(columns, settings) {
  const { plot, x, y, logx, logy } = chosen(columns, settings);
  return `${plot} of ${logx ? "log " : ""}${x.name} and ${logy ? "log " : ""}${y.name}`;
}

test("ids and constants are passed over, and values that span decades get a log axis", () => {
  const snapnums = column(
    "snapnum",
    times(300, () => 85),
  );

  assert.equal(summary([ids, snapnums, masses, speeds]), "scatter of log mass and v");
  assert.equal(summary([ids, masses]), "histogram of log mass and log mass");
});

test("positions make a map, wherever their columns stand", () => {
  assert.equal(summary([masses, position("y"), position("x")]), "scatter of x and y");
});

test("a short sorted table is a curve, with the column of errors that its name suggests", () => {
  const columns = [column("r", [1, 2, 3, 4]), column("xi", [4, 2, 3, 1]), column("xi_error", [1, 1, 1, 2])];

  assert.equal(summary(columns), "line of r and xi");
  assert.equal(chosen(columns).error.name, "xi_error");
  assert.equal(chosen(columns, { error: "-" }).error, undefined);
});

test("settings win over the defaults, unless they make no sense", () => {
  assert.equal(summary([masses, speeds], { plot: "line", x: "v", logy: "0" }), "line of v and mass");
  assert.equal(summary([masses, speeds], { plot: "toString", x: "absent" }), "scatter of log mass and v");
  assert.deepEqual(
    ["-4", "7.6", "1e9", "many"].map((bins) => chosen([masses, speeds], { bins }).bins),
    [1, 8, 500, 15],
  );
});

function transformed(series, fields = {}) {
  const points = series.map((each) => ({ mark: "points", ...each }));
  return transformFigure({ title: "", x: { label: "" }, y: { label: "" }, series: points, ...fields });
}

test("the ranges hold the points and their error bars with a margin, but not a backdrop", () => {
  const { whole } = transformed([
    { x: [0, 100], y: [10, 90], low: [0, 80], high: [20, 100] },
    { x: [-1e6, 1e6], y: [0, 0], backdrop: true },
  ]);

  assertClose([...whole.x, ...whole.y], [-4, 104, -6, 106]);
});

test("a map has one scale along both axes", () => {
  const { whole } = transformed([{ x: [0, 100], y: [10, 20] }], { aspect: 1 });

  assertClose(whole.y, [15 - 54, 15 + 54]);
});

test("rows that cannot be drawn are counted by their reason", () => {
  const { notes } = transformed([{ x: [1, 0, -1, 5], y: [1, 1, 1, Number.NaN] }], { x: { label: "", log: true } });

  assert.deepEqual(notes, [
    "Left out: 1 row with NULL or an infinite value.",
    "Left out: 2 rows at zero or below, which a log axis cannot show.",
  ]);
});

test("null in a figure's arrays becomes NaN, and not zero", () => {
  const figure = parseFigures('{"x": {"label": "r"}, "series": [{"x": [1, null], "links": [null]}]}');

  assert.deepEqual(figure, { x: { label: "r" }, series: [{ x: [1, Number.NaN], links: [null] }] });
});
