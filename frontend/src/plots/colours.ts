/** Defines the plots' palettes and colour maps, for light and dark pages and for print. */

import { interpolateMagma, interpolateViridis } from "d3-scale-chromatic";
import type { Range, Raster, Series } from "./figure";

export interface Theme {
  paper: string;
  ink: string;
  faint: string;
  palette: readonly string[];
}

// Okabe and Ito's colours, which stay apart under the common kinds of colour blindness. Their yellow is too pale
// for white, and their blue too dark for black.
export const PRINT: Theme = {
  paper: "#ffffff",
  ink: "#1a1a1a",
  faint: "#8a8f98",
  palette: ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555"],
};
const ON_DARK = ["#56b4e9", "#f08a3c", "#2fc79b", "#e39cc4", "#f0e442", "#8f9bff", "#cccccc"];

/** Return the colours that suit an element, from its own text and background. */
export function themeOf(element: Element): Theme {
  const { color, backgroundColor } = getComputedStyle(element);
  const isDark = channels(color).reduce((sum, channel) => sum + channel) > 384;
  return { ...PRINT, paper: backgroundColor, ink: color, palette: isDark ? ON_DARK : PRINT.palette };
}

export function colourOf({ colour = 0 }: Series, theme: Theme): string {
  return typeof colour === "number" ? (theme.palette[colour % theme.palette.length] as string) : theme[colour];
}

export type Ramp = "viridis" | "magma";
export const RAMPS = { viridis: interpolateViridis, magma: interpolateMagma };

export function rasterPixels(raster: Pick<Raster, "columns" | "rows" | "values">, [low, high]: Range, ramp: Ramp) {
  const levels = Array.from({ length: 256 }, (_, level) => [...channels(RAMPS[ramp](level / 255)), 255]);
  const pixels = new ImageData(raster.columns, raster.rows);
  raster.values.forEach((value, cell) => {
    const colour = levels[Math.round(255 * Math.min(1, Math.max(0, (value - low) / (high - low))))];
    const line = raster.rows - 1 - Math.floor(cell / raster.columns);
    if (colour) pixels.data.set(colour, 4 * (line * raster.columns + (cell % raster.columns)));
  });
  const canvas = Object.assign(document.createElement("canvas"), { width: raster.columns, height: raster.rows });
  canvas.getContext("2d")?.putImageData(pixels, 0, 0);
  return canvas;
}

function channels(colour: string): number[] {
  const parts = colour.startsWith("#") ? colour.match(/\w\w/g)?.map((pair) => `0x${pair}`) : colour.match(/[\d.]+/g);
  return (parts ?? ["0"]).slice(0, 3).map(Number);
}
