/** Prints VOUnits as papers do. tapservice/web/units.py does the same for the templates. */

const SYMBOLS = new Map(Object.entries({ "'littleh'": "h", solMass: "M☉", solLum: "L☉", solRad: "R☉", Angstrom: "Å" }));
const SCALE = /^(?:10\*\*\(?|1e)([+-]?\d+)\)?/;
const FACTOR = /('littleh'|[A-Za-z]+)(?:\*\*([+-]?\d+|\([+-]?\d+(?:[./]\d+)?\)))?/g;
const PRODUCT = new RegExp(`^(1?|${FACTOR.source}(\\.${FACTOR.source})*)$`);

export function superscript(text: string): string {
  return [...text].map((sign) => "⁻⁰¹²³⁴⁵⁶⁷⁸⁹˙ᐟ"["-0123456789./".indexOf(sign)] ?? "").join("");
}

function factors(product: string, sign: string): [string, string][] {
  return [...product.matchAll(FACTOR)].map(([, name, power = "1"]) => [
    name,
    (sign + power.replace(/[(+)]/g, "")).replace("--", ""),
  ]);
}

/** Turn `Mpc/'littleh'` into `h⁻¹ Mpc`. What is not understood stays as it is. */
export function prettyUnit(unit: string): string {
  const call = unit.match(/^(log|ln)\((.+)\)$/);
  if (call) return `${call[1]}(${prettyUnit(call[2])})`;
  const scale = unit.match(SCALE);
  const [above, ...rest] = unit.replace(SCALE, "").split(/\/(?!\d)/);
  const below = rest.join("/").replace(/^\((.*)\)$/, "$1");
  if (!PRODUCT.test(above) || !PRODUCT.test(below)) return unit;
  const all = [...factors(above, ""), ...factors(below, "-")];
  all.sort(([a], [b]) => Number(b === "'littleh'") - Number(a === "'littleh'"));
  if (scale) all.unshift(["10", String(Number(scale[1]))]);
  return all.map(([name, power]) => (SYMBOLS.get(name) ?? name) + (power === "1" ? "" : superscript(power))).join(" ");
}
