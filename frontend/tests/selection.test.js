/** Checks the ADQL that a table's form writes. */

import assert from "node:assert/strict";
import { test } from "node:test";
import { adqlOf, InvalidFilter, testsFor } from "../src/table/selection";
import { Random } from "./helpers";

const [id, mass, label, flag, shape] = ["id bigint", "mass real", '"size" text', "flag boolean", "shape real[]"].map(
  (text) => {
    const [name, type] = text.split(" ");
    return { name, type, isPrincipal: name === "id" };
  },
);
const TABLE = { name: "run.halos", columns: [id, mass, label, flag, shape] };
const NOTHING = { snapshot: "", filters: [], order: undefined, isAscending: false, allColumns: true, limit: "" };

const queryOf = (selection) => adqlOf(TABLE, "snapnum", { ...NOTHING, ...selection });
const conditionOf = (column, test, value) => queryOf({ filters: [{ column, test, value }] }).split("\nWHERE ")[1];

test("a selection shows the principal columns and those that it uses", () => {
  const filters = [
    { column: flag, test: "=", value: "true" },
    { column: label, test: "=", value: "" },
  ];

  assert.equal(
    queryOf({ snapshot: "0", filters, order: mass, allColumns: false, limit: "100" }),
    "SELECT TOP 100 id, mass, flag\nFROM run.halos\nWHERE snapnum = 0 AND flag = true\nORDER BY mass DESC",
  );
  assert.equal(queryOf({ order: id, isAscending: true }), "SELECT *\nFROM run.halos\nORDER BY id");
});

test("each type offers the tests that suit it, and each is written in ADQL", () => {
  const conditions = (column, value) =>
    testsFor(column)
      .slice(0, -2)
      .map((each) => conditionOf(column, each, value));

  assert.deepEqual(
    conditions(mass, " 1e12 "),
    [">", ">=", "<", "<=", "=", "<>"].map((sign) => `mass ${sign} 1e12`),
  );
  assert.deepEqual(conditions(label, "it's"), [`"size" ILIKE '%it''s%'`, `"size" = 'it''s'`, `"size" <> 'it''s'`]);
  assert.deepEqual(conditions(flag, "FALSE"), ["flag = FALSE"]);
  assert.deepEqual(
    testsFor(shape).map((each) => conditionOf(shape, each, "")),
    ["shape IS NULL", "shape IS NOT NULL"],
  );
});

test("a large id keeps every digit", () => {
  assert.equal(conditionOf(id, "=", "9007199254740993"), "id = 9007199254740993");
});

test("a value that does not suit its column is refused, with the column's name", () => {
  for (const value of ["heavy", "1 OR 1 = 1", "1e", "0x10", "1,5", "NaN", " ", "1\n2"]) {
    assert.throws(() => conditionOf(mass, ">", value), InvalidFilter, value);
  }
  assert.throws(() => conditionOf(flag, "=", "1"), /The filter on flag needs true or false/);
});

test("'contains' looks for any text literally, with no wildcards but those at its ends", () => {
  const random = new Random("contains");
  for (let round = 0; round < 500; round++) {
    const value = `${random.text([..."a'%_!\\$&"], 6)}z${random.text([..."'%_!"], 2)}`;

    const [, literal, hasEscape] = conditionOf(label, "contains", value).match(
      /^"size" ILIKE '((?:[^']|'')*)'( ESCAPE '!')?$/,
    );

    const tokens = literal.replaceAll("''", "'").match(hasEscape ? /!?./g : /./g);
    const meaning = tokens.map((token) => ({ "%": "any text", _: "any character" })[token] ?? token.at(-1));
    assert.deepEqual(meaning, ["any text", ...value, "any text"]);
  }
});
