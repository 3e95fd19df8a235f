/** Shows the result in two tabs, as a table and as a plot. */

import { Grid } from "../grid/grid";
import { rowCountNote } from "../grid/notes";
import { fill, find, note } from "../shared/dom";
import { counted, duration } from "../shared/numbers";
import { tabs } from "../shared/tabs";
import { type Linker, type Links, linkers } from "../tap/checking";
import type { Result } from "../tap/result";
import type { PlotSettings } from "./plot-interface";

export class ResultTabs {
  private view = "table";
  private plotSettings: PlotSettings = {};
  private shown: { result: Result; linkOf: Linker; grid: Grid; unmount?: () => void } | null = null;
  private readonly select: (view: string) => void;

  constructor(private readonly onSettings: () => void) {
    this.select = tabs(find("#result .tabs"), (view) => {
      this.view = view;
      onSettings();
      void this.plot();
    });
  }

  /** What the URL keeps of the view. */
  get settings(): Record<string, string> {
    return this.view === "plot" ? { view: this.view, ...this.plotSettings } : {};
  }

  set settings({ view, ...plotSettings }: Record<string, string>) {
    this.view = view === "plot" ? view : "table";
    this.plotSettings = plotSettings;
    this.select(this.view);
  }

  clear(): void {
    this.shown?.unmount?.();
    this.shown?.grid.destroy();
    this.shown = null;
    fill(find("#plot"));
    fill(find("#notes"));
    find("#result").hidden = true;
  }

  show(result: Result, links: Links, seconds: number, ...notes: HTMLElement[]): void {
    this.clear();
    const linked = linkers(result, links);
    const grid = new Grid(result, linked);
    this.shown = { result, grid, linkOf: linked.find(Boolean) ?? (() => null) };
    const isSynthetic = Object.entries(result.params).some(
      ([name, value]) => name.endsWith("origin") && value === "synthetic",
    );
    const facts = [
      (result.cutBy ? "First " : "") + counted(result.rowCount, "row"),
      duration(seconds) + (result.engine && ` on ${result.engine}`),
      isSynthetic && "synthetic data",
    ];
    fill(find("#summary"), facts.filter(Boolean).join(" · "));
    fill(find("#notes"), ...notes, rowCountNote(result));
    fill(find("#table"), grid.element);
    find("#result").hidden = false;
    void this.plot();
  }

  private async plot(): Promise<void> {
    const { shown } = this;
    if (this.view !== "plot" || !shown) return;
    const panel = await import("../plots/panel").catch(() => null);
    if (!panel)
      return fill(find("#plot"), note("error", "The plots cannot be loaded. Check your connection, and reload."));
    if (shown !== this.shown || shown.unmount) return;
    shown.unmount = panel.mountPlot(find("#plot"), {
      result: shown.result,
      linkOf: shown.linkOf,
      settings: this.plotSettings,
      onSettings: (settings) => {
        this.plotSettings = settings;
        this.onSettings();
      },
    });
  }
}
