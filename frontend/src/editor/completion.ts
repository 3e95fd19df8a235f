/** Offering the names that fit where the cursor is. The query is unfinished, so this reads it loosely. */

import { type Completion, type CompletionSource, snippetCompletion, startCompletion } from "@codemirror/autocomplete";
import { syntaxTree } from "@codemirror/language";
import { prettyUnit } from "../shared/units";
import { bare, type FunctionEntry, named, shortForm, type TableEntry, type Vocabulary } from "./vocabulary";

const NAME = String.raw`(?:"[^"\n]+"|[A-Za-z_]\w*)`;
const ALIAS = String.raw`(?:\s+(?:AS\s+)?(?!(?:FROM|JOIN)\b)(${NAME}))?`;
const SOURCE = new RegExp(String.raw`(?:\bFROM|\bJOIN|,)\s*(?:(${NAME})\.\.?)?(${NAME})${ALIAS}`, "gi");
const QUALIFIED = new RegExp(String.raw`(?:${NAME}\.\.?){0,2}\w*$`);
const CLAUSE = /\b(SELECT|FROM|JOIN|ON|USING|WHERE|BY|HAVING)\b/gi;
const LONGEST_TEXT = 100_000;

interface Source {
  table: TableEntry;
  alias: string;
}

function sourcesIn(text: string, { schemas }: Vocabulary): Source[] {
  return [...text.matchAll(SOURCE)].flatMap(([, schema, name, alias = name]) => {
    const tables = schema ? (named(schemas, schema)?.tables ?? []) : schemas.flatMap((each) => each.tables);
    const table = named(tables, name);
    return table ? [{ table, alias }] : [];
  });
}

function columnOptions(tables: TableEntry[]): Completion[] {
  const columns = new Map(tables.flatMap((table) => table.columns).map((column) => [column.name, column]));
  return [...columns.values()].map(({ name, unit, description, isPrincipal }) => ({
    label: bare(name),
    apply: name,
    type: "column",
    detail: prettyUnit(unit),
    info: description,
    boost: isPrincipal ? 30 : 20,
  }));
}

function tableOptions(tables: TableEntry[], prefix: string): Completion[] {
  return tables.map(({ name, description }) => ({ label: prefix + name, type: "table", info: description }));
}

function functionOption({ name, forms, description }: FunctionEntry): Completion {
  const form = shortForm(forms[0]);
  const parameters = form.slice(form.indexOf("(")).replace(", ...", "");
  const template = name + parameters.replace(/[^(), ]+/g, (parameter) => `#{${parameter}}`);
  return snippetCompletion(template, { label: name, type: "function", detail: parameters, info: description });
}

function afterDot(qualifiers: string[], sources: Source[], { schemas }: Vocabulary): Completion[] {
  const [last, schema] = [qualifiers.at(-1) ?? "", qualifiers.at(-2)];
  const aliased = sources.map(({ table, alias }) => ({ name: alias, table }));
  const table = schema
    ? named(named(schemas, schema)?.tables ?? [], last)
    : (named(aliased, last)?.table ??
      named(
        sources.map((source) => source.table),
        last,
      ));
  if (table) return columnOptions([table]);
  const tables = named(schemas, last)?.tables;
  // Any other name is that of a subquery, whose columns are most likely those of its tables.
  return tables ? tableOptions(tables, "") : columnOptions(sources.map((source) => source.table));
}

export function completions(vocabulary: Vocabulary): CompletionSource {
  const { schemas } = vocabulary;
  const keywords = vocabulary.keywords.map((label) => ({ label, type: "keyword", boost: 10 }));
  const functions = vocabulary.functions.map(functionOption);
  const tables: Completion[] = schemas.flatMap(({ name, tables }) => [
    {
      label: `${name}.`,
      type: "schema",
      boost: 20,
      apply(view, _completion, from, to) {
        view.dispatch({ changes: { from, to, insert: `${name}.` }, selection: { anchor: from + name.length + 1 } });
        startCompletion(view);
      },
    },
    ...tableOptions(tables, `${name}.`),
  ]);

  return (context) => {
    const { state, pos } = context;
    const typed = context.matchBefore(QUALIFIED)?.text ?? "";
    const word = typed.match(/\w*$/)?.[0] ?? "";
    const text = state.sliceDoc(0, LONGEST_TEXT);
    const before = text.slice(Math.max(0, pos - 2000), pos - typed.length);
    const isInert = ["string", "comment"].includes(syntaxTree(state).resolveInner(pos, -1).name);
    const wantsTable =
      /\b(FROM|JOIN)\s+$/i.test(before) || (/,\s*$/.test(before) && /FROM/i.test(before.match(CLAUSE)?.at(-1) ?? ""));
    if (isInert || pos > LONGEST_TEXT || /^\d/.test(typed) || /(\bAS\s+|[\d@"]\.?)$/i.test(before)) return null;
    if (!typed && !context.explicit && !wantsTable) return null;

    const sources = sourcesIn(text, vocabulary);
    const found = { from: pos - word.length, validFor: /^\w*$/ };
    const qualifiers = typed.slice(0, typed.length - word.length).match(new RegExp(NAME, "g"));
    if (qualifiers) return { ...found, options: afterDot(qualifiers, sources, vocabulary) };
    if (wantsTable) return { ...found, options: tables };
    // After a table's name comes its alias or a keyword.
    if (/FROM|JOIN/i.test(before.match(CLAUSE)?.at(-1) ?? ""))
      return word.length > 1 ? { ...found, options: keywords } : null;
    const aliases = [...text.matchAll(/\bAS\s+([A-Za-z_]\w*)/gi)].map(([, label]) => ({ label, type: "column" }));
    const inScope = sources.length ? sources.map((source) => source.table) : schemas.flatMap((each) => each.tables);
    return {
      ...found,
      options: [...(before.trim() ? [...columnOptions(inScope), ...aliases, ...functions] : []), ...keywords],
    };
  };
}
