/** Runs the query of each of a recipe's curves, and draws the curves as they arrive. */

import { Chart } from "../plots/chart";
import { type Figure, parseFigures, type Series } from "../plots/figure";
import { footnoteOf } from "../plots/result-figure";
import { fill, find, h, note } from "../shared/dom";
import { roundedText } from "../shared/numbers";
import { urlSettings } from "../shared/site";
import { prettyUnit } from "../shared/units";
import { isCancellation, messageOf } from "../tap/requests";
import { numbersOf, type Result } from "../tap/result";
import { type Progress, runQuery } from "../tap/run";

/** See Curve in tapservice/web/explore/recipes/plots.py. */
interface Curve {
  name: string;
  query: string;
  x: string;
  y: string;
  error: string;
  band: string[];
}

const { curves, ...plot } = parseFigures<Figure & { curves: Curve[] }>(find("#recipe-plot").textContent);
const progress = find("#progress");
const host = find("#figure");
const stopping = new AbortController();
const cancel = h("button", { type: "button", class: "small", onclick: () => stopping.abort() }, "Cancel");

function seriesOf(curve: Curve, colour: number, result: Result): Series {
  const [x, y] = [numbersOf(result, curve.x), numbersOf(result, curve.y)];
  if (curve.error) {
    const errors = numbersOf(result, curve.error);
    const [low, high] = [-1, 1].map((sign) => y.map((value, row) => value + sign * errors[row]));
    return { mark: plot.y.log ? "points" : "line", dotted: true, name: curve.name, colour, x, y, low, high };
  }
  const [low, high] = curve.band.map((name) => numbersOf(result, name));
  return { mark: "line", name: curve.name, colour, x, y, low, high, spread: "band" };
}

function tableOf(name: string, { columns, rowCount }: Result): HTMLElement {
  const cells = (row: number) =>
    columns.map(({ kind, numbers, text }) => {
      const exact = text(row) ?? "NULL";
      return h(
        "td",
        { class: "number" },
        kind === "float" && numbers && text(row) ? roundedText(numbers[row], 5) : exact,
      );
    });
  const titles = columns.map(({ name, unit }) => (unit ? `${name} [${prettyUnit(unit)}]` : name));
  const head = h("thead", {}, h("tr", {}, ...titles.map((title) => h("th", { class: "number" }, title))));
  const body = h("tbody", {}, ...Array.from({ length: rowCount }, (_, row) => h("tr", {}, ...cells(row))));
  return h("div", { class: "scroller", tabindex: 0, role: "region", "aria-label": name }, h("table", {}, head, body));
}

function report(name: string, { job, stage }: Progress): void {
  const doing = stage === "queued" ? "is waiting as a job" : "is running as a job";
  if (job) fill(progress, h("span", { class: "spinner" }), `${name} ${doing}.`, cancel);
}

/** `keepInUrl` would keep only one of several tables. */
function keepZoom(zoom: string): void {
  const url = new URL(location.href);
  if (zoom) url.searchParams.set("zoom", zoom);
  else url.searchParams.delete("zoom");
  history.replaceState(null, "", url);
}

async function draw(): Promise<void> {
  const tables = document.querySelectorAll(".curve .numbers");
  const drawn: Series[] = [];
  const notes: string[] = [];
  const results: Result[] = [];
  let chart: Chart | undefined;
  for (const [index, curve] of curves.entries()) {
    try {
      const result = await runQuery(curve.query, {
        signal: stopping.signal,
        onProgress: (now) => report(curve.name, now),
      });
      results.push(result);
      if (result.rowCount) drawn.push(seriesOf(curve, index, result));
      else notes.push(`${curve.name}: too few haloes to draw.`);
      if (result.cutBy) host.before(note("warning", `${curve.name}: the result was cut, so the curve is incomplete.`));
      fill(tables[index], tableOf(curve.name, result), ...result.warnings.map((text) => note("warning", text)));
    } catch (error) {
      const isCancelled = isCancellation(error);
      host.before(
        note(isCancelled ? "warning" : "error", `${curve.name}: ${isCancelled ? "cancelled." : messageOf(error)}`),
      );
    }
    fill(progress);
    const queries = curves.map(({ query }) => query);
    // The plot's footnote has what the results' constants would say.
    const footnote = [plot.footnote, footnoteOf(results.map((each) => ({ ...each, params: {} })))]
      .filter(Boolean)
      .join(" ");
    const figure = { ...plot, series: [...drawn, ...plot.series], notes, footnote, queries };
    if (chart) chart.show(figure);
    else chart = new Chart(host, figure, { zoom: urlSettings().zoom, onZoom: keepZoom });
  }
}

host.ariaBusy = "true";
await draw();
host.ariaBusy = "false";
