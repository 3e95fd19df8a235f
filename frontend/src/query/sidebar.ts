/** Shows the panel beside the editor: tables, examples, functions and history, with one filter for all. */

import {
  type Example,
  type SchemaEntry,
  type TableEntry,
  unquoted,
  type Vocabulary,
  withoutTypes,
} from "../editor/vocabulary";
import { type Child, fill, find, h } from "../shared/dom";
import { counted } from "../shared/numbers";
import { tabs } from "../shared/tabs";
import { prettyUnit } from "../shared/units";
import type { QueryStorage } from "./storage";

export interface SidebarActions {
  insert(name: string): void;
  insertTable(name: string): void;
  open(query: string, andRun: boolean, settings?: Record<string, string>): void;
  /** Fill in the tables and examples of pending schemas. */
  fetch(schemas: SchemaEntry[]): Promise<void>;
}

const MAX_OPENED_TABLES = 30;
const SCHEMAS_PER_WORD = 3;

/** A branch of the tree, whose content is made when it is first opened. */
function branch(label: Child[], isOpen: boolean, content: () => Child[]): HTMLElement {
  const inside = h("div");
  const make = () => inside.hasChildNodes() || fill(inside, ...content());
  if (isOpen) make();
  return h("details", { open: isOpen, ontoggle: make }, h("summary", {}, ...label), inside);
}

function entry(onclick: () => void, title: Child, detail: string): HTMLElement {
  return h("button", { class: "entry", onclick }, title, h("small", {}, detail));
}

export class Sidebar {
  private vocabulary: Vocabulary = { schemas: [], functions: [], keywords: [], examples: [] };
  private openSchema: SchemaEntry | undefined;
  private panel = "schema";
  private readonly filter = find<HTMLInputElement>("#sidebar-filter");

  constructor(
    private readonly storage: QueryStorage,
    private readonly actions: SidebarActions,
  ) {
    tabs(find("#sidebar .tabs"), (panel) => {
      this.panel = panel;
      this.filter.value = "";
      this.draw();
    });
    this.filter.addEventListener("input", () => {
      this.draw();
      void this.fetchFiltered();
    });
  }

  /** The tree opens at the schema that `query` names, or else at the first. */
  setVocabulary(vocabulary: Vocabulary, query: string): void {
    const { schemas } = vocabulary;
    this.vocabulary = vocabulary;
    this.openSchema = schemas.find(({ name }) => query.toLowerCase().includes(`${name.toLowerCase()}.`)) ?? schemas[0];
    this.draw();
    const cards = vocabulary.examples
      .slice(0, 6)
      .map(({ group, name, description, query }) =>
        h(
          "button",
          { class: "card", onclick: () => this.actions.open(query, true) },
          h("strong", {}, name),
          h("span", { class: "muted" }, description),
          h("span", { class: "badge" }, group),
        ),
      );
    fill(find("#welcome .cards"), ...cards);
  }

  historyChanged(): void {
    if (this.panel === "history") this.draw();
  }

  /** Fetch the simulations whose names come nearest to the filter's words. */
  private async fetchFiltered(): Promise<void> {
    const wanted = (this.filter.value.toLowerCase().match(/\S+/g) ?? [])
      .flatMap((word) =>
        this.vocabulary.schemas
          .filter(({ name }) => name.toLowerCase().includes(word))
          .sort((a, b) => a.name.length - b.name.length)
          .slice(0, SCHEMAS_PER_WORD),
      )
      .filter(({ isPending }) => isPending);
    if (!wanted.length) return;
    await this.actions.fetch(wanted);
    this.draw();
  }

  private matches(...texts: string[]): boolean {
    const all = texts.join(" ").toLowerCase();
    return this.filter.value
      .toLowerCase()
      .split(/\s+/)
      .every((word) => all.includes(word));
  }

  private draw(): void {
    const lists: Record<string, () => HTMLElement[]> = {
      schema: () => this.vocabulary.schemas.flatMap((schema) => this.schema(schema)),
      examples: () => this.examples(),
      functions: () => this.functions(),
      history: () => this.history(),
    };
    const items = lists[this.panel]();
    const nothing = this.filter.value
      ? "Nothing matches."
      : "Queries that you run are listed here, in this browser alone.";
    const pending = this.vocabulary.schemas.filter(({ isPending }) => isPending).length;
    const isPartial =
      pending > 0 && (this.panel === "examples" || (this.panel === "schema" && this.filter.value !== ""));
    const advice = `This leaves out what is in ${counted(pending, "more simulation")}. Type the name of one to add it.`;
    fill(
      find(`#${this.panel}`),
      isPartial && h("p", { class: "muted small" }, advice),
      ...items,
      !items.length && h("p", { class: "muted" }, nothing),
    );
  }

  private pendingSchema(schema: SchemaEntry): HTMLElement {
    const ontoggle = async () => {
      await this.actions.fetch([schema]);
      const [filled] = schema.isPending ? [] : this.schema(schema, true);
      if (!filled) return;
      placeholder.replaceWith(filled);
      filled.querySelector("summary")?.focus();
    };
    const placeholder = h("details", { ontoggle }, h("summary", {}, unquoted(schema.name)));
    return placeholder;
  }

  private schema(schema: SchemaEntry, isOpen = schema === this.openSchema): HTMLElement[] {
    if (schema.isPending) return this.matches(schema.name) ? [this.pendingSchema(schema)] : [];
    const isFiltered = this.filter.value.trim() !== "";
    const tables = schema.tables.flatMap((table) => {
      const isNamed = this.matches(schema.name, table.name);
      const columns = table.columns.filter((each) =>
        this.matches(schema.name, table.name, each.name, each.description),
      );
      return columns.length ? [{ table: { ...table, columns }, isNamed }] : [];
    });
    const label = [unquoted(schema.name), schema.isSynthetic && h("span", { class: "badge warning" }, "synthetic")];
    const content = () =>
      tables.map(({ table, isNamed }, index) =>
        this.table(schema, table, tables.length === 1 || (!isNamed && index < MAX_OPENED_TABLES)),
      );
    return tables.length ? [branch(label, isOpen || isFiltered, content)] : [];
  }

  private table(schema: SchemaEntry, table: TableEntry, isOpen: boolean): HTMLElement {
    const use = () => this.actions.insertTable(`${schema.name}.${table.name}`);
    return branch([unquoted(table.name)], isOpen, () => [
      table.description && h("p", { class: "muted" }, table.description),
      h(
        "p",
        { class: "row" },
        h("button", { class: "small", onclick: use }, "Use this table"),
        table.url && h("a", { href: table.url }, "Details"),
      ),
      ...table.columns.map(({ name, unit, type, description }) =>
        h(
          "button",
          { class: "column", title: `${description} (${type})`.trim(), onclick: () => this.actions.insert(name) },
          h("code", {}, unquoted(name)),
          h("small", {}, prettyUnit(unit)),
        ),
      ),
    ]);
  }

  private examples(): HTMLElement[] {
    const shown = this.vocabulary.examples.filter((each) =>
      this.matches(each.group, each.name, each.description, each.query),
    );
    return shown.flatMap((example: Example, index) => [
      ...(shown[index - 1]?.group === example.group ? [] : [h("h2", {}, example.group)]),
      entry(() => this.actions.open(example.query, true), example.name, example.description),
    ]);
  }

  private functions(): HTMLElement[] {
    const isOurs = (name: string) => Number(name.startsWith("sim_"));
    return this.vocabulary.functions
      .filter(({ name, description }) => this.matches(name, description))
      .sort((a, b) => isOurs(b.name) - isOurs(a.name))
      .map(({ forms, description }) =>
        entry(
          () => this.actions.insert(withoutTypes(forms[0])),
          h("code", {}, forms.map(withoutTypes).join("\n")),
          description,
        ),
      );
  }

  private history(): HTMLElement[] {
    const items = this.storage.entries
      .filter(({ query }) => this.matches(query))
      .map(({ query, time, outcome, language = "", variables = {} }) => {
        const when = new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });
        return entry(
          () => this.actions.open(query, false, { lang: language, ...variables }),
          h("code", { class: "clipped" }, query.slice(0, 400)),
          [...Object.entries(variables).map((pair) => pair.join(" = ")), outcome, when].join(" · "),
        );
      });
    const forget = () => {
      if (confirm("Forget all past queries?")) this.storage.forget();
      this.draw();
    };
    return items.length
      ? [...items, h("button", { class: "small quiet danger", onclick: forget }, "Clear the history")]
      : [];
  }
}
