/** Sorts a result's rows in the browser. */

import type { Column } from "../tap/result";

/** Return the rows in the order of a column, with NULLs last either way, as ORDER BY has them. */
export function sortedRows(column: Column, rowCount: number, direction: 1 | -1): Uint32Array {
  const { numbers } = column;
  const texts = numbers ? [] : Array.from({ length: rowCount }, (_, row) => column.text(row));
  const isNull = (row: number) => (numbers ? Number.isNaN(numbers[row]) : texts[row] === null);
  const key = (row: number) => {
    if (!numbers) return texts[row] ?? "";
    const isRounded = column.kind === "integer" && !Number.isSafeInteger(numbers[row]);
    return isRounded ? BigInt(column.text(row) ?? 0) : numbers[row];
  };
  return Uint32Array.from({ length: rowCount }, (_, row) => row).sort((a, b) => {
    if (isNull(a) || isNull(b)) return Number(isNull(a)) - Number(isNull(b)) || a - b;
    const [first, second] = [key(a), key(b)];
    return first < second ? -direction : first > second ? direction : a - b;
  });
}
