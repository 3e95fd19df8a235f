/** Decodes the base64 stream of a BINARY2 table, piece by piece. */

import { type CellReader, cellReader } from "./cells";
import type { Column, Field } from "./result";

const SEXTETS = new Int8Array(256).fill(-1);
for (const [value, sign] of [..."ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"].entries()) {
  SEXTETS[sign.charCodeAt(0)] = value;
}

export class RowDecoder {
  rowCount = 0;
  /** There is a row beyond `maxRows`. */
  isFull = false;
  private readonly readers: CellReader[];
  private readonly flagBytes: number;
  private capacity = 0;
  private bytes = new Uint8Array(1 << 16);
  private length = 0;
  private bits = 0;
  private bitCount = 0;

  constructor(
    fields: Field[],
    private readonly maxRows: number,
  ) {
    this.readers = fields.map(cellReader);
    this.flagBytes = Math.ceil(fields.length / 8);
  }

  get endsInMidRow(): boolean {
    return this.length > 0;
  }

  add(base64: Uint8Array): void {
    this.decode(base64);
    const view = new DataView(this.bytes.buffer);
    let start = 0;
    for (let end = this.rowEnd(view, 0); end <= this.length; end = this.rowEnd(view, end)) {
      this.isFull = this.rowCount >= this.maxRows;
      if (this.isFull) break;
      this.readRow(view, start);
      start = end;
    }
    this.bytes.copyWithin(0, start, this.length);
    this.length -= start;
  }

  finish(): Column[] {
    return this.readers.map((reader) => reader.finish(this.rowCount));
  }

  private decode(base64: Uint8Array): void {
    if (this.length + base64.length > this.bytes.length) {
      const larger = new Uint8Array(2 * (this.length + base64.length));
      larger.set(this.bytes);
      this.bytes = larger;
    }
    const { bytes } = this;
    let { bits, bitCount, length } = this;
    for (let index = 0; index < base64.length; index++) {
      const sextet = SEXTETS[base64[index]];
      if (sextet < 0) continue;
      bits = ((bits & 0xff) << 6) | sextet;
      bitCount += 6;
      if (bitCount >= 8) {
        bitCount -= 8;
        bytes[length++] = bits >> bitCount;
      }
    }
    Object.assign(this, { bits, bitCount, length });
  }

  /** Where the row that begins at `start` ends; beyond `length` if it has not all arrived. */
  private rowEnd(view: DataView, start: number): number {
    let at = start + this.flagBytes;
    for (const { size, isCounted } of this.readers) {
      if (isCounted && at + 4 > this.length) return Number.POSITIVE_INFINITY;
      at += isCounted ? 4 + size * view.getInt32(at) : size;
    }
    return at;
  }

  private readRow(view: DataView, start: number): void {
    const { readers, bytes } = this;
    if (this.rowCount === this.capacity) {
      this.capacity = Math.min(Math.max(256, 2 * this.capacity), this.maxRows);
      for (const reader of readers) reader.reserve(this.capacity);
    }
    let at = start + this.flagBytes;
    for (let index = 0; index < readers.length; index++) {
      const reader = readers[index];
      reader.read(view, at, this.rowCount, (bytes[start + (index >> 3)] & (0x80 >> (index & 7))) !== 0);
      at += reader.isCounted ? 4 + reader.size * view.getInt32(at) : reader.size;
    }
    this.rowCount++;
  }
}
