/** Shows a result as a table. Only the rows in view exist, so a million scroll as smoothly as ten. */

import { fill, h } from "../shared/dom";
import { grouped } from "../shared/numbers";
import { prettyUnit } from "../shared/units";
import type { Linker } from "../tap/checking";
import type { Column, Result } from "../tap/result";
import { sortedRows } from "./sorting";

/** As in grid.css. */
const ROW_PX = 28;
const HEAD_PX = 48;
/** Browsers make no element much taller. Beyond this, a pixel of scrolling passes more than a pixel of rows. */
const MAX_HEIGHT_PX = 12_000_000;
/** Sorting more would hold up the page; ORDER BY does it better. */
const MAX_SORTED_ROWS = 200_000;
const MAX_CELL_LENGTH = 80;

export class Grid {
  readonly element: HTMLElement;
  private readonly body = h("tbody");
  private readonly headings: HTMLElement[];
  private readonly observer = new ResizeObserver(() => this.draw());
  private order: Uint32Array | null = null;
  private readonly tailWidths: number[] = [];
  private first = 0;
  private shown = "";
  /** Where the keyboard last put the scroll bar, whose pixels may be too coarse to tell the row. */
  private keyboardScrollTop = 0;

  constructor(
    private readonly result: Result,
    private readonly linkers: (Linker | null)[],
  ) {
    this.headings = result.columns.map((column) => this.heading(column));
    const corner = h("th", { class: "row-number" }, h("span", { class: "unseen" }, "Row"));
    const head = h("thead", {}, h("tr", { "aria-rowindex": 1 }, corner, ...this.headings));
    const extent = h("div", {}, h("table", { "aria-rowcount": result.rowCount + 1 }, head, this.body));
    extent.style.height = `${HEAD_PX + Math.min(result.rowCount * ROW_PX, MAX_HEIGHT_PX)}px`;
    this.element = h("div", { class: "grid scroller", tabindex: 0, role: "region", "aria-label": "Rows" }, extent);
    this.element.addEventListener("scroll", () => this.scrolled());
    this.element.addEventListener("keydown", (event) => this.pressed(event));
    this.observer.observe(this.element);
  }

  destroy(): void {
    this.observer.disconnect();
    this.element.remove();
  }

  private get rowsInView(): number {
    return Math.max(1, Math.floor((this.element.clientHeight - HEAD_PX) / ROW_PX));
  }

  private get maxFirstRow(): number {
    return Math.max(0, this.result.rowCount - this.rowsInView);
  }

  private get scrollRange(): number {
    return Math.max(1, this.element.scrollHeight - this.element.clientHeight);
  }

  private heading(column: Column): HTMLElement {
    const label = [h("span", {}, column.name), h("small", {}, prettyUnit(column.unit))];
    const isSortable = !this.result.cutBy && this.result.rowCount <= MAX_SORTED_ROWS;
    const cell = h("th", { scope: "col", title: column.description, class: column.numbers ? "number" : undefined });
    fill(cell, isSortable ? h("button", { onclick: () => this.sort(column, cell) }, ...label) : h("div", {}, ...label));
    return cell;
  }

  /** Ascending, then descending, then as the query gave them. */
  private sort(column: Column, cell: HTMLElement): void {
    const before = cell.getAttribute("aria-sort");
    for (const heading of this.headings) heading.removeAttribute("aria-sort");
    this.order = before === "descending" ? null : sortedRows(column, this.result.rowCount, before ? -1 : 1);
    if (this.order) cell.setAttribute("aria-sort", before ? "descending" : "ascending");
    this.shown = "";
    this.goTo(0);
  }

  private scrolled(): void {
    if (this.element.scrollTop === this.keyboardScrollTop) return;
    this.keyboardScrollTop = -1;
    this.first = Math.round((this.element.scrollTop / this.scrollRange) * this.maxFirstRow);
    this.draw();
  }

  private pressed(event: KeyboardEvent): void {
    const page = this.rowsInView;
    const all = this.result.rowCount;
    const step = { ArrowDown: 1, ArrowUp: -1, PageDown: page, PageUp: -page, End: all, Home: -all }[event.key];
    if (!step) return;
    event.preventDefault();
    this.element.focus();
    this.goTo(this.first + step);
  }

  private goTo(row: number): void {
    this.first = Math.max(0, Math.min(row, this.maxFirstRow));
    this.element.scrollTop = (this.first / Math.max(1, this.maxFirstRow)) * this.scrollRange;
    this.keyboardScrollTop = this.element.scrollTop;
    this.draw();
  }

  private draw(): void {
    const first = Math.max(0, Math.min(this.first, this.maxFirstRow));
    const count = Math.min(this.rowsInView + 1, this.result.rowCount - first);
    if (!this.element.clientHeight || this.shown === `${first} ${count}`) return;
    this.shown = `${first} ${count}`;
    const rows = Array.from({ length: count }, (_, index) => this.row(first + index));
    this.alignPoints(rows);
    this.body.replaceChildren(...rows);
    // Columns may widen as rows pass, but never narrow again.
    const cells = [...(this.headings[0].parentElement?.children ?? [])] as HTMLElement[];
    const widths = cells.map((cell) => cell.getBoundingClientRect().width);
    for (const [index, cell] of cells.entries()) cell.style.minWidth = `${widths[index]}px`;
  }

  /** Line up the decimal points, so that sizes can be compared at a glance. */
  private alignPoints(rows: HTMLTableRowElement[]): void {
    for (const [index, { kind }] of this.result.columns.entries()) {
      const cells = kind === "float" ? rows.map((row) => row.cells[index + 1]) : [];
      // A point is about half as wide as a digit.
      const tails = cells.map((cell) => cell.textContent.match(/[.e].*/)?.[0] ?? "");
      const widths = tails.map((tail) => tail.length - (tail[0] === "." ? 0.5 : 0));
      this.tailWidths[index] = Math.max(this.tailWidths[index] ?? 0, ...widths);
      for (const [at, cell] of cells.entries())
        cell.style.setProperty("--pad", `${this.tailWidths[index] - widths[at]}ch`);
    }
  }

  private row(position: number): HTMLTableRowElement {
    const row = this.order?.[position] ?? position;
    const cells = this.result.columns.map((column, index) => {
      const text = column.text(row);
      const href = this.linkers[index]?.(row);
      const isLong = text !== null && text.length > MAX_CELL_LENGTH;
      const content = text === null ? h("i", {}, "NULL") : isLong ? `${text.slice(0, MAX_CELL_LENGTH)}…` : text;
      const attributes = { class: column.numbers ? "number" : undefined, title: isLong && text };
      return h("td", attributes, href ? h("a", { href }, content) : content);
    });
    const number = h("th", { scope: "row", class: "row-number" }, grouped(position + 1));
    return h("tr", { "aria-rowindex": position + 2 }, number, ...cells);
  }
}
