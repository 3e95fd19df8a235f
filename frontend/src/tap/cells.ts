/** Reads the cells of VOTable's BINARY2 into columns. */

import { exactText } from "../shared/numbers";
import { type Column, type Field, QueryFailure } from "./result";

export interface CellReader {
  /** The size of each cell in bytes, or if `isCounted` of each of its elements, whose number comes first. */
  size: number;
  isCounted: boolean;
  reserve(rows: number): void;
  read(view: DataView, at: number, row: number, isNull: boolean): void;
  finish(rows: number): Column;
}

interface Scalar {
  size: number;
  kind: Column["kind"];
  get(view: DataView, at: number): number;
}

const BOOLEANS: Record<number, number> = { 84: 1, 70: 0 }; // "T" and "F"
const SCALARS: Record<string, Scalar> = {
  boolean: { size: 1, kind: "boolean", get: (view, at) => BOOLEANS[view.getUint8(at)] ?? Number.NaN },
  short: { size: 2, kind: "integer", get: (view, at) => view.getInt16(at) },
  int: { size: 4, kind: "integer", get: (view, at) => view.getInt32(at) },
  long: { size: 8, kind: "integer", get: (view, at) => view.getInt32(at) * 2 ** 32 + view.getUint32(at + 4) },
  float: { size: 4, kind: "float", get: (view, at) => view.getFloat32(at) },
  double: { size: 8, kind: "float", get: (view, at) => view.getFloat64(at) },
};

function scalarText(value: number, { kind, size }: Scalar): string | null {
  if (Number.isNaN(value)) return null;
  return kind === "float" ? exactText(value, size === 4) : String(kind === "boolean" ? value === 1 : value);
}

class NumberReader implements CellReader {
  readonly isCounted = false;
  readonly size: number;
  private values = new Float64Array(0);
  /** Made when the first integer comes that a double cannot hold. */
  private exact: BigInt64Array | null = null;
  private readonly isLong: boolean;

  constructor(
    private readonly field: Field,
    private readonly scalar: Scalar,
  ) {
    this.size = scalar.size;
    this.isLong = field.datatype === "long";
  }

  reserve(rows: number): void {
    const { values, exact } = this;
    this.values = new Float64Array(rows);
    this.values.set(values);
    if (exact) {
      this.exact = new BigInt64Array(rows);
      this.exact.set(exact);
    }
  }

  read(view: DataView, at: number, row: number, isNull: boolean): void {
    const value = isNull ? Number.NaN : this.scalar.get(view, at);
    this.values[row] = value;
    if (this.isLong && Math.abs(value) > Number.MAX_SAFE_INTEGER) {
      this.exact ??= new BigInt64Array(this.values.length);
      this.exact[row] = view.getBigInt64(at);
    }
  }

  finish(rows: number): Column {
    const { exact, scalar } = this;
    const numbers = this.values.subarray(0, rows);
    const text = (row: number) => (exact?.[row] ? String(exact[row]) : scalarText(numbers[row], scalar));
    return { ...this.field, kind: scalar.kind, numbers, text };
  }
}

/** Text and arrays, which are only ever shown. */
function textReader(
  field: Field,
  kind: Column["kind"],
  size: number,
  decode: (view: DataView, at: number, count: number) => string,
): CellReader {
  const isCounted = field.arraysize.endsWith("*");
  const count = isCounted ? 1 : field.arraysize.split("x").reduce((product, side) => product * Number(side), 1);
  const values: (string | null)[] = [];
  return {
    size: size * count,
    isCounted,
    reserve() {},
    read(view, at, _row, isNull) {
      values.push(isNull ? null : isCounted ? decode(view, at + 4, view.getInt32(at)) : decode(view, at, count));
    },
    finish: () => ({ ...field, kind, numbers: null, text: (row) => values[row] }),
  };
}

export function cellReader(field: Field): CellReader {
  if (field.datatype === "char" || field.datatype === "unicodeChar") {
    const size = field.datatype === "char" ? 1 : 2;
    const decoder = new TextDecoder(size === 1 ? "utf-8" : "utf-16be", { ignoreBOM: true });
    return textReader(field, "text", size, (view, at, count) =>
      decoder.decode(new Uint8Array(view.buffer, at, count * size)),
    );
  }
  const scalar = SCALARS[field.datatype];
  if (!scalar)
    throw new QueryFailure(`The column ${field.name} has the type ${field.datatype}, which cannot be shown.`);
  if (!field.arraysize) return new NumberReader(field, scalar);
  const element = (view: DataView, at: number) =>
    field.datatype === "long" ? view.getBigInt64(at) : (scalarText(scalar.get(view, at), scalar) ?? "NULL");
  return textReader(field, "array", scalar.size, (view, at, count) =>
    Array.from({ length: count }, (_, index) => element(view, at + index * scalar.size)).join(" "),
  );
}
