/** Turns the compiler's errors and warnings into marks in the text, with quick fixes. */

import type { Diagnostic } from "@codemirror/lint";
import type { EditorState } from "@codemirror/state";
import type { Problem } from "../tap/checking";

const WORD = /^("[^"\n]*"|[\w.@]+|.?)/u;
const SUGGESTION = /Did you mean ([^?\n]+)\?/;

/** The service counts code points, and the editor UTF-16 units. */
function advance(state: EditorState, from: number, codePoints: number): number {
  return from + [...state.sliceDoc(from, from + 2 * codePoints)].slice(0, codePoints).join("").length;
}

function suggestions(message: string): string[] {
  const names = message.match(SUGGESTION)?.[1].split(/, | or /) ?? [];
  return names.every((name) => /^("[^"]+"|[\w.@])+$/.test(name)) ? names : [];
}

/** A suggestion replaces as many parts of a dotted name as it has itself. */
function withSuggestion(written: string, suggestion: string): string {
  const kept = written.split(".").slice(0, -suggestion.split(".").length).filter(Boolean);
  return [...kept, suggestion].join(".");
}

export function diagnosticOf(state: EditorState, { severity, message, line, column, length }: Problem): Diagnostic {
  const start = state.doc.line(Math.min(line ?? 1, state.doc.lines)).from;
  const from = advance(state, start, (column ?? 1) - 1);
  const to = length
    ? advance(state, from, length)
    : from + (state.sliceDoc(from, from + 300).match(WORD)?.[0].length ?? 0);
  const isName = /^("[^"\n]*"|[\w.@])+$/.test(state.sliceDoc(from, to));
  return {
    from,
    to,
    severity,
    // A syntax error goes on to quote the text, which the mark already shows.
    message: message.replace(/^Syntax error at line \d+, column \d+: (.*)[\s\S]*/, "Syntax error: $1"),
    actions: (isName ? suggestions(message) : []).map((name) => ({
      name: `Use ${name}`,
      apply(view, start, end) {
        view.dispatch({
          changes: { from: start, to: end, insert: withSuggestion(view.state.sliceDoc(start, end), name) },
        });
        view.focus();
      },
    })),
  };
}
