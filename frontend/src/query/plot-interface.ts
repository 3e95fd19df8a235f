/** Declares the plot panel's interface, so that the query page can load the panel on demand. */

import type { Result } from "../tap/result";

/** These go into the page's URL as they are, so they must not be called q, job, lang, engine or view. */
export type PlotSettings = Record<string, string>;

export interface PlotOptions {
  result: Result;
  /** From the URL, or from the plot of the last result: they may name columns that this one lacks. */
  settings: PlotSettings;
  onSettings(settings: PlotSettings): void;
  /** The page of the halo in a row, if it has one. */
  linkOf(row: number): string | null;
}

/** Draw into an empty, visible element. The function returned is called before the element is emptied again. */
export type MountPlot = (element: HTMLElement, options: PlotOptions) => () => void;
