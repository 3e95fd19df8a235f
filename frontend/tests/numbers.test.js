/** Checks how numbers, units and labels are written. */

import assert from "node:assert/strict";
import { test } from "node:test";
import { numberText, runs } from "../src/plots/text";
import { counted, duration, exactText, roundedText } from "../src/shared/numbers";
import { prettyUnit } from "../src/shared/units";
import { Random, times } from "./helpers";

const digitsOf = (text) => text.replace(/e.*|[-.]/g, "").replace(/^0+|0+$/g, "").length;

test("any double reads back from its text", () => {
  const random = new Random("doubles");
  for (const value of times(2000, () => random.bytes().readDoubleBE()).filter(Number.isFinite)) {
    assert.equal(Number(exactText(value, false)), value);
  }
});

test("any float reads back from its text, and would not with a digit less", () => {
  const random = new Random("floats");
  for (const value of times(2000, () => random.bytes().readFloatBE()).filter(Number.isFinite)) {
    const text = exactText(value, true);
    assert.equal(Math.fround(Number(text)), value);
    if (digitsOf(text) > 1) assert.notEqual(Math.fround(Number(value.toPrecision(digitsOf(text) - 1))), value);
  }
});

test("an exponent is used from ten million up, and below a ten-thousandth", () => {
  const texts = ["0", "9999999", "1e7", "-1.25e12", "0.0001", "9e-5", "Infinity", "-Infinity"];

  assert.deepEqual(
    texts.map((text) => exactText(Number(text), false)),
    texts,
  );
  assert.deepEqual([roundedText(123456), roundedText(0.1 + 0.2), roundedText(9999999, 3)], ["123500", "0.3", "1e7"]);
});

test("counts have separators and plurals", () => {
  assert.deepEqual(
    [0, 1, 1234567].map((count) => counted(count, "row")),
    ["0 rows", "1 row", "1,234,567 rows"],
  );
});

test("durations are in milliseconds, seconds or minutes", () => {
  assert.deepEqual([0, 0.0424, 1, 59.9, 60, 3725.9].map(duration), [
    "0 ms",
    "42 ms",
    "1.0 s",
    "59.9 s",
    "1 min 0 s",
    "62 min 5 s",
  ]);
});

test("a plot's numbers have true minus signs and powers of ten", () => {
  const expected = {
    0: "0",
    12345: "12345",
    "-3.14159": "−3.142",
    0.001: "0.001",
    "1e-4": "10⁻⁴",
    99999.7: "10⁵",
    "-2.5e12": "−2.5×10¹²",
    NaN: "NULL",
  };
  for (const [value, text] of Object.entries(expected)) assert.equal(numberText(Number(value)), text);
});

test("a label is split into its raised, lowered and plain parts", () => {
  const parts = runs("log₁₀ M [h⁻¹ M☉]").map(({ text, level }) => `${level} ${text}`);

  assert.deepEqual(parts, ["0 log", "-1 10", "0  M [h", "1 −1", "0  M", "-1 ⊙", "0 ]"]);
});

for (const [unit, printed] of Object.entries({
  "": "",
  "km/s": "km s⁻¹",
  "Mpc/'littleh'": "h⁻¹ Mpc",
  "1e10solMass/'littleh'": "10¹⁰ h⁻¹ M☉",
  "10**-3m": "10⁻³ m",
  "solMass.'littleh'**2/Mpc**3": "h² M☉ Mpc⁻³",
  "km/(s.Mpc)": "km s⁻¹ Mpc⁻¹",
  "1/Gyr": "Gyr⁻¹",
  "m/s**-2": "m s²",
  "kpc**(1/2)": "kpc¹ᐟ²",
  "log(solMass/'littleh')": "log(h⁻¹ M☉)",
  constructor: "constructor",
  "internal units (see header)": "internal units (see header)",
})) {
  test(`the unit "${unit}" is printed as "${printed}"`, () => assert.equal(prettyUnit(unit), printed));
}
