/** Shows the form that selects a table's rows, and gives its settings for the URL. */

import { type ColumnEntry, type TableEntry, unquoted } from "../editor/vocabulary";
import { fill, h } from "../shared/dom";
import { grouped, roundedText } from "../shared/numbers";
import { prettyUnit } from "../shared/units";
import { type Filter, isComplete, NULL_TESTS, type Selection, testsFor } from "./selection";

export interface TableInfo {
  table: TableEntry;
  snapshotColumn: string | null;
  /** The latest first. */
  snapshots: { snapnum: number; zred: number | null }[];
}

const ALL = "all";
const LIMITS = ["100", "1000", "10000", ALL];

/** `options` are pairs of value and label. An unknown `chosen` gives the first. */
function menu(options: string[][], chosen: string | undefined, label?: string): HTMLSelectElement {
  const items = options.map(([value, text = value]) => h("option", { value, selected: value === chosen }, text));
  return h("select", { "aria-label": label }, ...items);
}

function field(label: string, control: HTMLElement): HTMLElement {
  return h("label", { class: "field" }, label, control);
}

class FilterRow {
  readonly element: HTMLElement;
  private readonly column: HTMLSelectElement;
  private readonly test = menu([], undefined, "Test");
  private readonly value = h("input", { "aria-label": "Value", size: 12, autocomplete: "off" });
  private readonly unit = h("span", { class: "muted" });

  constructor(
    private readonly columns: ColumnEntry[],
    [column, test, value = ""]: (string | undefined)[],
    onRemove: () => void,
  ) {
    this.column = menu(
      columns.map(({ name }) => [name, unquoted(name)]),
      column,
      "Column",
    );
    this.value.value = value;
    this.fit(test);
    this.column.addEventListener("input", () => this.fit(this.test.value));
    this.test.addEventListener("input", () => this.fit(this.test.value));
    const remove = h(
      "button",
      { type: "button", class: "quiet", "aria-label": "Remove the filter", onclick: onRemove },
      "×",
    );
    this.element = h("div", { class: "row filter" }, this.column, this.test, this.value, this.unit, remove);
  }

  get filter(): Filter {
    return { column: this.columns[this.column.selectedIndex], test: this.test.value, value: this.value.value };
  }

  focus(): void {
    this.column.focus();
  }

  private fit(test: string | undefined): void {
    const { column } = this.filter;
    const tests = testsFor(column);
    fill(this.test, ...tests.map((value) => h("option", { value }, value)));
    this.test.value = tests.find((each) => each === test) ?? tests[0];
    this.value.hidden = NULL_TESTS.includes(this.test.value);
    this.unit.textContent = prettyUnit(column.unit);
  }
}

export class SelectionForm {
  readonly element: HTMLElement;
  private rows: FilterRow[] = [];
  private readonly list = h("div");
  private readonly menus: Record<"snapshot" | "order" | "direction" | "columns" | "limit", HTMLSelectElement>;

  constructor(
    private readonly info: TableInfo,
    settings: Record<string, string>,
    private readonly onChange: () => void,
  ) {
    const { table, snapshots } = info;
    const times = snapshots.map(({ snapnum, zred }) => [
      `${snapnum}`,
      zred === null ? `${snapnum}` : `${snapnum}  (z = ${roundedText(zred, 3)})`,
    ]);
    const hasMain = table.columns.some((each) => each.isPrincipal) && table.columns.some((each) => !each.isPrincipal);
    this.menus = {
      snapshot: menu([...times, [ALL, "All"]], settings.snapshot),
      order: menu([["", "Nothing"], ...table.columns.map(({ name }) => [name, unquoted(name)])], settings.order),
      direction: menu(
        [
          ["desc", "Largest first"],
          ["asc", "Smallest first"],
        ],
        settings.direction,
      ),
      columns: menu([...(hasMain ? [["main", "Main ones"]] : []), [ALL, "All"]], settings.columns),
      limit: menu(
        LIMITS.map((each) => [each, each === ALL ? "All" : grouped(Number(each))]),
        settings.limit,
      ),
    };
    const { snapshot, order, direction, columns, limit } = this.menus;
    const add = h("button", { type: "button", onclick: () => this.add([]).focus() }, "Add a filter");
    const choices = [
      times.length > 0 && field("Snapshot", snapshot),
      field("Order by", order),
      field("Direction", direction),
      hasMain && field("Columns", columns),
      field("Rows", limit),
    ];
    this.element = h("div", { oninput: onChange }, h("div", { class: "row choices" }, ...choices, add), this.list);
    for (let n = 1; table.columns.some(({ name }) => name === settings[`column${n}`]); n++) {
      this.add([settings[`column${n}`], settings[`test${n}`], settings[`value${n}`]]);
    }
  }

  get selection(): Selection {
    const { snapshot, order, direction, columns, limit } = this.menus;
    direction.disabled = !order.value;
    return {
      snapshot: snapshot.value === ALL ? "" : snapshot.value,
      filters: this.rows.map((row) => row.filter),
      order: this.info.table.columns[order.selectedIndex - 1],
      isAscending: direction.value === "asc",
      allColumns: columns.value === ALL,
      limit: limit.value === ALL ? "" : limit.value,
    };
  }

  /** What differs from the form as it first appears. */
  get settings(): Record<string, string> {
    const chosen = Object.entries(this.menus).map(([name, each]) => [name, each.selectedIndex ? each.value : ""]);
    const filters = this.selection.filters
      .filter(isComplete)
      .flatMap(({ column, test, value }, index) =>
        Object.entries({ column: column.name, test, value }).map(([name, text]) => [`${name}${index + 1}`, text]),
      );
    return Object.fromEntries([...chosen, ...filters]);
  }

  private add(start: string[]): FilterRow {
    const row = new FilterRow(this.info.table.columns, start, () => {
      this.rows = this.rows.filter((other) => other !== row);
      row.element.remove();
      this.onChange();
    });
    this.rows.push(row);
    this.list.append(row.element);
    return row;
  }
}
