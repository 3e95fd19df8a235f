/** Formats numbers, counts and durations. */

/** The shortest decimal that reads back as the same number, with an exponent where zeros would have to be counted. */
export function exactText(value: number, singlePrecision: boolean): string {
  let shortest = value;
  for (let digits = 1; singlePrecision && digits <= 9; digits++) {
    shortest = Number(value.toPrecision(digits));
    if (Math.fround(shortest) === value) break;
  }
  const size = Math.abs(shortest);
  return size >= 1e7 || (size > 0 && size < 1e-4) ? shortest.toExponential().replace("+", "") : String(shortest);
}

export function roundedText(value: number, digits = 4): string {
  return exactText(Number(value.toPrecision(digits)), false);
}

export const grouped = new Intl.NumberFormat("en").format;

/** `counted(1200, "row")` is "1,200 rows". */
export function counted(count: number, noun: string): string {
  return `${grouped(count)} ${noun}${count === 1 ? "" : "s"}`;
}

export function duration(seconds: number): string {
  if (seconds < 1) return `${Math.round(seconds * 1000)} ms`;
  if (seconds < 60) return `${seconds.toFixed(1)} s`;
  return `${Math.floor(seconds / 60)} min ${Math.floor(seconds % 60)} s`;
}
