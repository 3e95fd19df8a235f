/** Shows the plot of a query's result, with its controls. */

import type { MountPlot } from "../query/plot-interface";
import { fill, find, h, note } from "../shared/dom";
import type { Column } from "../tap/result";
import { Chart } from "./chart";
import { type Choices, choose, KINDS, NONE, numericColumns } from "./choices";
import { resultFigure } from "./result-figure";

/** The settings that return to their defaults when a control changes. */
const DEPENDENTS: Record<string, string[]> = {
  plot: ["logy", "bins", "zoom"],
  x: ["logx", "zoom"],
  y: ["logy", "error", "zoom"],
  logx: ["zoom"],
  logy: ["zoom"],
};

export const mountPlot: MountPlot = (element, { result, settings: given, onSettings, linkOf }) => {
  const numeric = numericColumns(result);
  if (!numeric.length) {
    fill(element, note("plain", "This result has no column of numbers, so there is nothing to plot."));
    return () => {};
  }
  // Ignore settings that were made for columns which this result lacks.
  const fits = [given.x, given.y].every((name) => !name || numeric.some((column) => column.name === name));
  const settings = fits ? { ...given } : {};
  const controls = controlsFor(
    numeric,
    result.columns.filter((column) => column.kind !== "array"),
  );
  const host = h("div");
  let chart: Chart | undefined;
  fill(element, h("div", { class: "plot-panel" }, controls, host));

  /** Naming the columns lets a later result tell whether these choices were meant for it. */
  function keep({ plot, x, y }: Choices, more = {}): void {
    onSettings({ ...Object.assign(settings, { plot, x: x.name, y: y.name }, more) });
  }

  function draw(): Choices {
    const choices = choose(result, settings);
    showChoices(controls, choices);
    const figure = resultFigure(result, choices, linkOf);
    host.classList.toggle("square", figure.aspect === 1);
    chart?.destroy();
    chart = new Chart(host, figure, { zoom: settings.zoom, onZoom: (zoom) => keep(choices, { zoom }) });
    return choices;
  }

  controls.addEventListener("change", ({ target }) => {
    const { name, type, checked, value } = target as HTMLInputElement;
    for (const key of DEPENDENTS[name] ?? []) delete settings[key];
    settings[name] = type === "checkbox" ? String(Number(checked)) : value;
    keep(draw());
  });
  draw();
  return () => chart?.destroy();
};

function controlsFor(numeric: Column[], all: Column[]): HTMLElement {
  const options = (columns: Column[]) => columns.map(({ name }) => h("option", { value: name }, name));
  const none = () => h("option", { value: NONE }, "None");
  const field = (label: string, control: HTMLElement) => {
    control.id = `plot-${control.getAttribute("name")}`;
    return h("div", { class: "field" }, h("label", { for: control.id }, label), control);
  };
  const menu = (label: string, name: string, ...choices: Node[]) => field(label, h("select", { name }, ...choices));
  const tick = (label: string, name: string) =>
    h("label", { class: "tick" }, h("input", { type: "checkbox", name }), label);
  return h(
    "div",
    { class: "plot-controls", role: "group", "aria-label": "What to plot" },
    menu("Kind", "plot", ...Object.entries(KINDS).map(([value, label]) => h("option", { value }, label))),
    menu("Colour", "colour", none(), ...options(all)),
    menu("x axis", "x", ...options(numeric)),
    menu("y axis", "y", ...options(numeric)),
    menu("Error bars", "error", none(), ...options(numeric)),
    field("Bins", h("input", { type: "number", name: "bins", min: 1, max: 500 })),
    tick("Log x", "logx"),
    tick("Log y", "logy"),
    tick("Running median", "median"),
  );
}

function showChoices(controls: HTMLElement, choices: Choices): void {
  const isHistogram = choices.plot === "histogram";
  const idle = isHistogram ? ["y", "error", "median"] : choices.median ? [] : ["bins"];
  for (const [name, choice] of Object.entries(choices)) {
    const control = find<HTMLInputElement>(`[name=${name}]`, controls);
    if (typeof choice === "boolean") control.checked = choice;
    else control.value = typeof choice === "object" ? choice.name : String(choice ?? NONE);
    control.disabled = idle.includes(name);
  }
}
