/** Checks the BINARY2 and cell decoders against bytes from astropy, and from a writer that shares no code with them. */

import assert from "node:assert/strict";
import { test } from "node:test";
import { RowDecoder } from "../src/tap/binary2";
import { QueryFailure } from "../src/tap/result";
import { Random, times } from "./helpers";

/** Make a field from a type such as "int" or "char *". */
function field(type, index = 0) {
  const [datatype, arraysize = ""] = type.split(" ");
  return { name: `c${index}`, datatype, arraysize, unit: "", ucd: "", description: "" };
}

function decode(types, base64, { maxRows = 1e6, pieceSize = () => base64.length } = {}) {
  const decoder = new RowDecoder(types.map(field), maxRows);
  for (let rest = Buffer.from(base64); rest.length && !decoder.isFull; ) {
    const size = pieceSize();
    decoder.add(rest.subarray(0, size));
    rest = rest.subarray(size);
  }
  const columns = decoder.finish();
  return { decoder, columns, rows: times(decoder.rowCount, (row) => columns.map((each) => each.text(row))) };
}

const ASTROPY = {
  types: ["boolean", "short", "int", "long", "float", "double", "char *", "unicodeChar *", "float 3", "long *"],
  // What astropy.io.votable writes for the rows below, with tabledata_format="binary2".
  stream: `
    AABUgAB/////f/////////89zMzNQuENkxbsAAAAAAAEaGFsbwAAAAoATABlAG0AYQDuAHQAcgBlACAmCT+AAABAIAAAwEAAAAAAAAIAIAAAAAAA
    Af//////////AABGAAf//////9////////9/gAAAvpDG96C17Y0AAAABeAAAAAEA6QAAAAB/wAAAUBUC+QAAAAEAAAAAAAAABfwARgAAAAAAAAAA
    AAAAAAAAf8AAAH/4AAAAAAAAAAAAAWEAAAABAGI/gAAAQAAAAEBAAAAAAAABAAAAAAAAAAA=`,
  rows: [
    "true|-32768|2147483647|9223372036854775807|0.1|1.5e14|halo|Lemaître ☉|1 2.5 -3|9007199254740993 -1".split("|"),
    "false|7|-1|-9007199254740993|Infinity|-2.5e-7|x|é|0 NULL 1e10|5".split("|"),
    [null, null, null, null, null, null, "a", "b", "1 2 3", "0"],
  ],
};

test("a table written by astropy is read with every digit, character and NULL", () => {
  const { decoder, columns, rows } = decode(ASTROPY.types, ASTROPY.stream);

  assert.deepEqual(rows, ASTROPY.rows);
  assert.equal(decoder.endsInMidRow, false);
  assert.equal(
    columns.map(({ kind }) => kind).join(" "),
    "boolean integer integer integer float float text text array array",
  );
  assert.deepEqual([...columns[0].numbers], [1, 0, Number.NaN]);
  assert.deepEqual([...columns[4].numbers], [Math.fround(0.1), Infinity, Number.NaN]);
  assert.equal(columns[6].numbers, null);
});

test("the rows are the same whatever the size of the pieces in which they arrive", () => {
  for (let size = 1; size < ASTROPY.stream.length; size++) {
    assert.deepEqual(decode(ASTROPY.types, ASTROPY.stream, { pieceSize: () => size }).rows, ASTROPY.rows, `${size}`);
  }
});

function packed(size, method, value) {
  const bytes = Buffer.alloc(size);
  bytes[method](value);
  return bytes;
}

const counted = (count, ...parts) => Buffer.concat([packed(4, "writeInt32BE", count), ...parts]);

function integer(random, size) {
  const bytes = random.bytes().subarray(0, size);
  return [String(BigInt.asIntN(8 * size, BigInt(`0x${bytes.toString("hex")}`))), bytes];
}

/** For each type, a function that returns a random cell as its text and its bytes. */
const CELLS = {
  boolean: (random) => (random.below(2) ? ["true", Buffer.from("T")] : ["false", Buffer.from("F")]),
  short: (random) => integer(random, 2),
  int: (random) => integer(random, 4),
  long(random) {
    const value = random.bytes().readBigInt64BE() >> BigInt(random.choice([0, 9, 10, 11, 40, 62]));
    return [String(value), packed(8, "writeBigInt64BE", value)];
  },
  float(random) {
    const value = (random.below(200_000) - 100_000) / 100;
    return [String(value), packed(4, "writeFloatBE", value)];
  },
  double(random) {
    const value = random.uniform(1, 1e6);
    return [String(value), packed(8, "writeDoubleBE", value)];
  },
  "char *"(random) {
    const text = random.text(["a", " ", "<", "\n", "é", "☉"], 9);
    return [text, counted(Buffer.byteLength(text), Buffer.from(text))];
  },
  "unicodeChar *"(random) {
    const text = random.text(["a", "é", "☉", "\ufeff", "🔭"], 9);
    return [text, counted(text.length, Buffer.from(text, "utf16le").swap16())];
  },
  "short 2x3"(random) {
    const cells = times(6, () => integer(random, 2));
    return [cells.map(([text]) => text).join(" "), Buffer.concat(cells.map(([, bytes]) => bytes))];
  },
  "long *"(random) {
    const cells = times(random.below(4), () => integer(random, 8));
    return [cells.map(([text]) => text).join(" "), counted(cells.length, ...cells.map(([, bytes]) => bytes))];
  },
};

/** Return random rows as texts, and the bytes of each row. A NULL cell has bytes too, which its flag overrides. */
function randomTable(random, types, rowCount) {
  const table = times(rowCount, () => {
    const cells = types.map((type) => CELLS[type](random));
    const flags = types.map(() => Number(random.below(6) === 0));
    const mask = flags
      .join("")
      .match(/.{1,8}/g)
      .map((bits) => Number.parseInt(bits.padEnd(8, "0"), 2));
    return {
      texts: cells.map(([text], index) => (flags[index] ? null : text)),
      bytes: Buffer.concat([Buffer.from(mask), ...cells.map(([, bytes]) => bytes)]),
    };
  });
  return { rows: table.map(({ texts }) => texts), bytes: table.map(({ bytes }) => bytes) };
}

const base64Of = (bytes) => Buffer.concat(bytes).toString("base64");

test("random tables of 1 to 20 columns are read back, in random pieces and with line breaks", () => {
  for (let seed = 1; seed <= 20; seed++) {
    const random = new Random(seed);
    const types = times(seed, () => random.choice(Object.keys(CELLS)));
    const { rows, bytes } = randomTable(random, types, random.below(60));
    const stream = base64Of(bytes).replace(/.{76}/g, "$&\r\n");

    assert.deepEqual(decode(types, stream, { pieceSize: () => 1 + random.below(300) }).rows, rows, `seed ${seed}`);
  }
});

test("large ids keep their digits while the columns and the buffer grow", () => {
  const types = ["long", "double", "long"];
  const { rows, bytes } = randomTable(new Random("growth"), types, 3000);

  assert.deepEqual(decode(types, base64Of(bytes)).rows, rows);
});

test("a stream that is cut gives its whole rows, and tells whether it ends inside one", () => {
  const types = ["int", "char *", "long *"];
  const { rows, bytes } = randomTable(new Random("cut"), types, 6);
  const ends = times(bytes.length, (row) => Buffer.concat(bytes.slice(0, row + 1)).length);

  for (let length = 1; length <= ends.at(-1); length++) {
    const found = decode(types, Buffer.concat(bytes, length).toString("base64"));
    assert.deepEqual(found.rows, rows.slice(0, ends.filter((end) => end <= length).length));
    assert.equal(found.decoder.endsInMidRow, !ends.includes(length));
  }
});

test("the decoder is full only if there is a row beyond its limit", () => {
  const { rows, bytes } = randomTable(new Random("limit"), ["int"], 10);

  for (const maxRows of [1, 9, 10, 11]) {
    const found = decode(["int"], base64Of(bytes), { maxRows });
    assert.deepEqual(found.rows, rows.slice(0, maxRows));
    assert.equal(found.decoder.isFull, maxRows < 10);
  }
});

test("NaN and an unknown boolean are NULL even without their flags", () => {
  const row = [Buffer.from([0]), packed(8, "writeDoubleBE", Number.NaN), Buffer.from("?")];

  assert.deepEqual(decode(["double", "boolean"], base64Of(row)).rows, [[null, null]]);
});

test("a type that cannot be shown is refused by the column's name", () => {
  assert.throws(
    () => new RowDecoder([field("doubleComplex")], 10),
    (error) => error instanceof QueryFailure && error.message.includes("c0 has the type doubleComplex"),
  );
});
