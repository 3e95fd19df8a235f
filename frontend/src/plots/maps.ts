/** Fetches and unpacks the density maps that tapservice/web/explore/maps.py makes. */

import { Unreachable } from "../tap/requests";
import { coordinates, type Figure, parseFigures, type Range } from "./figure";

/** `levels` has a byte for each cell of a square, from the least to the greatest shade. */
export type PackedFigure = Figure & { packed?: { levels: string; x: Range; y: Range } };

export async function fetchFigures<T>(url: string, signal?: AbortSignal): Promise<T> {
  const response = await fetch(url, { signal }).catch(() => signal?.throwIfAborted());
  if (!response?.ok) throw new Unreachable("The map could not be drawn. Try again in a moment.");
  return parseFigures<T>(await response.text());
}

export function unpacked({ packed, ...figure }: PackedFigure): Figure {
  if (!packed) return figure;
  const [low, high] = coordinates(figure.shade, figure.shade?.range ?? []);
  const values = Float32Array.from(atob(packed.levels), (byte) => low + ((high - low) * byte.charCodeAt(0)) / 255);
  const side = Math.sqrt(values.length);
  return { ...figure, image: { columns: side, rows: side, values, x: packed.x, y: packed.y } };
}
