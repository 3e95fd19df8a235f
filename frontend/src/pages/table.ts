/** Shows the rows of a table that the visitor selects with a form. */

import { Grid } from "../grid/grid";
import { rowCountNote } from "../grid/notes";
import { StatusBar } from "../query/status-bar";
import { fill, find, h, note, pageData } from "../shared/dom";
import { counted } from "../shared/numbers";
import { keepInUrl, queryUrl, urlSettings } from "../shared/site";
import { SelectionForm, type TableInfo } from "../table/form";
import { adqlOf, InvalidFilter } from "../table/selection";
import { check, linkers } from "../tap/checking";
import { runQuery } from "../tap/run";

const setup = pageData<TableInfo & { checkUrl: string }>("setup");
const form = new SelectionForm(setup, urlSettings(), preview);
const code = h("pre");
const warningBox = h("div", { "aria-live": "polite" });
const show = h("button", { class: "primary" }, "Show the rows");
const edit = h("a", { class: "button" }, "Open in the editor");
const summary = h("span", { class: "muted", id: "summary" });
const statusBar = new StatusBar(find("#status"));
let grid: Grid | null = null;
let shownQuery = "";

function preview(): string | null {
  try {
    const query = adqlOf(setup.table, setup.snapshotColumn, form.selection);
    fill(code, query);
    fill(warningBox);
    edit.href = queryUrl(query);
    find("#rows").classList.toggle("outdated", query !== shownQuery);
    return query;
  } catch (error) {
    if (!(error instanceof InvalidFilter)) throw error;
    fill(warningBox, note("warning", error.message));
    return null;
  }
}

function showRows(): void {
  const query = preview();
  if (!query) return;
  const { limit, order } = form.selection;
  grid?.destroy();
  fill(find("#rows"));
  fill(summary);
  void statusBar.run(async (control) => {
    const [result, checked] = await Promise.all([runQuery(query, control), check(setup.checkUrl, { query })]);
    control.signal.throwIfAborted();
    grid = new Grid(result, linkers(result, checked.compiled?.links ?? {}));
    shownQuery = query;
    const rows = counted(result.rowCount, "row");
    fill(
      summary,
      result.rowCount === Number(limit) ? `The first ${rows}${order ? "" : " found, which are no fair sample"}` : rows,
    );
    const warnings = result.warnings.map((warning) => note("warning", warning));
    fill(find("#rows"), ...warnings, rowCountNote(result), result.rowCount > 0 && grid.element);
    preview();
  });
}

fill(find("#filters"), form.element, code, warningBox, h("div", { class: "row" }, show, edit, summary));
find("#filters").addEventListener("submit", (event) => {
  event.preventDefault();
  keepInUrl(form.settings);
  showRows();
});
showRows();
