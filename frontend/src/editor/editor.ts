/** Wraps the CodeMirror editor, and lists the query's problems under it. */

import {
  acceptCompletion,
  autocompletion,
  closeBrackets,
  closeBracketsKeymap,
  closeCompletion,
  completionStatus,
  startCompletion,
} from "@codemirror/autocomplete";
import { defaultKeymap, history, historyKeymap, isolateHistory } from "@codemirror/commands";
import { bracketMatching } from "@codemirror/language";
import { type Diagnostic, forEachDiagnostic, setDiagnostics } from "@codemirror/lint";
import { highlightSelectionMatches, searchKeymap } from "@codemirror/search";
import { Compartment, EditorState, Prec } from "@codemirror/state";
import { drawSelection, EditorView, keymap, lineNumbers, placeholder } from "@codemirror/view";
import { fill, h } from "../shared/dom";
import type { Problem } from "../tap/checking";
import { completions } from "./completion";
import { adql } from "./language";
import { diagnosticOf } from "./problems";
import type { Vocabulary } from "./vocabulary";

export interface EditorEvents {
  onChange(): void;
  onRun(): void;
}

/** Left to itself, Chromium types over coloured text by adding inline styles, which the page's policy forbids. */
function typeOverSelection(event: InputEvent, view: EditorView): boolean {
  const { from, to, empty } = view.state.selection.main;
  const text = event.data;
  if (event.inputType !== "insertText" || empty || !text) return false;
  const insert = () =>
    view.state.update(view.state.replaceSelection(text), { userEvent: "input.type", scrollIntoView: true });
  if (!view.state.facet(EditorView.inputHandler).some((handle) => handle(view, from, to, text, insert)))
    view.dispatch(insert());
  return true;
}

export class Editor {
  private readonly view: EditorView;
  private readonly language = new Compartment();

  constructor(
    parent: HTMLElement,
    private readonly problemList: HTMLElement,
    events: EditorEvents,
  ) {
    const run = (view: EditorView) => {
      closeCompletion(view);
      events.onRun();
      return true;
    };
    const extensions = [
      EditorView.cspNonce.of(document.body.dataset.nonce ?? ""),
      EditorView.contentAttributes.of({ "aria-label": "ADQL query", tabindex: "0" }),
      EditorView.lineWrapping,
      EditorState.allowMultipleSelections.of(true),
      EditorView.updateListener.of((update) => update.docChanged && events.onChange()),
      EditorView.domEventHandlers({ beforeinput: typeOverSelection }),
      lineNumbers(),
      history(),
      drawSelection(),
      bracketMatching(),
      closeBrackets(),
      highlightSelectionMatches({ minSelectionLength: 2 }),
      placeholder("SELECT TOP 10 * FROM …"),
      this.language.of([]),
      Prec.highest(keymap.of(["Mod-Enter", "Ctrl-Enter"].map((key) => ({ key, run })))),
      keymap.of([
        { key: "Tab", run: acceptCompletion },
        ...closeBracketsKeymap,
        ...defaultKeymap,
        ...searchKeymap,
        ...historyKeymap,
      ]),
    ];
    this.view = new EditorView({ parent, extensions });
  }

  get text(): string {
    return this.view.state.doc.toString();
  }

  /** Undo brings the old text back. */
  set text(text: string) {
    const changes = this.view.state.changes({ from: 0, to: this.view.state.doc.length, insert: text });
    this.view.dispatch({ changes, selection: { anchor: changes.newLength }, annotations: isolateHistory.of("full") });
    this.showProblems([]);
  }

  /** Whether the completion list is open. */
  get isCompleting(): boolean {
    return completionStatus(this.view.state) === "active";
  }

  focus(): void {
    this.view.focus();
  }

  insert(name: string): void {
    const { state } = this.view;
    const { from } = state.selection.main;
    const space = /[\w"*),]/.test(state.sliceDoc(Math.max(0, from - 1), from)) ? " " : "";
    this.view.dispatch(state.replaceSelection(space + name), { scrollIntoView: true });
    this.view.focus();
  }

  /** Open the completion list, for names that had not been loaded when the dot was typed. */
  completeAfterDot(): void {
    const { head } = this.view.state.selection.main;
    if (this.view.hasFocus && /\.\w*$/.test(this.view.state.sliceDoc(Math.max(0, head - 100), head)))
      startCompletion(this.view);
  }

  setVocabulary(vocabulary: Vocabulary): void {
    const offers = autocompletion({ override: [completions(vocabulary)], icons: false });
    this.view.dispatch({ effects: this.language.reconfigure([adql(vocabulary.keywords), offers]) });
  }

  showProblems(problems: Problem[]): void {
    const { state } = this.view;
    const diagnostics = problems.map((problem) => diagnosticOf(state, problem));
    this.view.dispatch(setDiagnostics(state, diagnostics));
    fill(this.problemList, ...diagnostics.map((diagnostic) => this.listItem(diagnostic)));
  }

  private listItem(diagnostic: Diagnostic): HTMLElement {
    const { view } = this;
    // The text may have moved since it was marked.
    const atMark = (act: (from: number, to: number) => void) => () =>
      forEachDiagnostic(view.state, (each, from, to) => each === diagnostic && act(from, to));
    const show = atMark((anchor, head) => {
      view.dispatch({ selection: { anchor, head }, scrollIntoView: true });
      view.focus();
    });
    const fixes = (diagnostic.actions ?? []).map(({ name, apply }) =>
      h("button", { class: "small", onclick: atMark((from, to) => apply(view, from, to)) }, name),
    );
    const line = h(
      "button",
      { class: "location", onclick: show },
      `Line ${view.state.doc.lineAt(diagnostic.from).number}`,
    );
    return h("div", { class: `note ${diagnostic.severity}` }, line, h("span", {}, diagnostic.message), ...fixes);
  }
}
