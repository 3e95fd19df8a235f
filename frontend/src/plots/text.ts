/** Formats numbers and labels for plots. Superscripts and subscripts are written as Unicode characters. */

import { superscript } from "../shared/units";

const SHIFTED = /([⁰¹²³⁴-⁹⁺⁻]+)|([₀-₉ₐ-ₜᵢᵣᵤᵥ☉]+)|[^⁰¹²³⁴-⁹⁺⁻₀-₉ₐ-ₜᵢᵣᵤᵥ☉]+/gu;

export interface TextRun {
  text: string;
  /** 1 is raised and -1 lowered. */
  level: -1 | 0 | 1;
}

/** Split text for typesetting, since few fonts have all the shifted characters in one design. */
export function runs(text: string): TextRun[] {
  return [...text.matchAll(SHIFTED)].map(([part, raised, lowered]) =>
    raised || lowered
      ? { text: part.normalize("NFKC").replace("☉", "⊙"), level: raised ? 1 : -1 }
      : { text: part, level: 0 },
  );
}

export function powerOfTen(exponent: number): string {
  return `10${superscript(String(exponent))}`;
}

export function numberText(value: number, digits = 4): string {
  if (!Number.isFinite(value)) return Number.isNaN(value) ? "NULL" : String(value);
  const [mantissa, exponent] = value
    .toExponential(digits - 1)
    .split("e")
    .map(Number) as [number, number];
  const plain = Number.isInteger(value) ? value : Number(value.toPrecision(digits));
  const text = exponent > -4 && exponent < 5 ? String(plain) : `${mantissa}×${powerOfTen(exponent)}`;
  return text.replace(/^1×/, "").replace("-", "−");
}
