/** Highlights ADQL. It checks no syntax, which is left to the service's compiler. */

import { HighlightStyle, StreamLanguage, syntaxHighlighting } from "@codemirror/language";
import type { Extension } from "@codemirror/state";
import { tags } from "@lezer/highlight";

const CLOSERS: Record<string, [RegExp, string]> = {
  "'": [/^[^']*'/, "string"],
  '"': [/^[^"]*"/, "name"],
  "/*": [/^.*?\*\//, "comment"],
};

const colours = HighlightStyle.define([
  { tag: tags.keyword, color: "var(--code-keyword)", fontWeight: "600" },
  { tag: tags.macroName, color: "var(--code-function)" },
  { tag: tags.number, color: "var(--code-number)" },
  { tag: tags.string, color: "var(--code-string)" },
  { tag: tags.comment, color: "var(--muted)", fontStyle: "italic" },
]);

export function adql(keywords: string[]): Extension {
  const words = new Set(keywords.flatMap((keyword) => keyword.split(" ")));
  const language = StreamLanguage.define({
    startState: () => ({ inside: "" }),
    token(stream, state) {
      if (!state.inside && stream.match(/^('|"|\/\*)/)) state.inside = stream.current();
      if (state.inside) {
        const [closer, kind] = CLOSERS[state.inside];
        if (stream.match(closer)) state.inside = "";
        else stream.skipToEnd();
        return kind;
      }
      if (stream.match(/^--.*/)) return "comment";
      if (stream.match(/^(0x[\da-f]+|(\d+\.?\d*|\.\d+)(e[+-]?\d+)?)/i)) return "number";
      if (stream.match(/^[.@]?\w+/)) {
        if (words.has(stream.current().toUpperCase())) return "keyword";
        return stream.peek() === "(" ? "macroName" : "name";
      }
      stream.next();
      return null;
    },
    languageData: { commentTokens: { line: "--" }, closeBrackets: { brackets: ["(", "'", '"'] } },
  });
  return [language, syntaxHighlighting(colours)];
}
