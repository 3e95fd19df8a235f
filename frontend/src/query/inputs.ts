/** Holds what is sent with the query's text: its language and engine, values for its variables, and uploaded files. */

import { fill, find, h } from "../shared/dom";
import type { Draft } from "../tap/checking";
import { Uploads } from "./uploads";

/** Variables as parameters of a request or a form. */
export function asParameters(variables: Record<string, string>): Record<string, string> {
  return Object.fromEntries(Object.entries(variables).map(([name, value]) => [`@${name}`, value]));
}

/** Variables as settings of a link. Empty settings are dropped, so `blank` lists the variables set to "". */
export function asSettings(variables: Record<string, string>): Record<string, string> {
  const blank = Object.keys(variables).filter((name) => !variables[name]);
  const filled = Object.fromEntries(Object.entries(variables).filter(([, value]) => value));
  return { ...asParameters(filled), ...(blank.length ? { blank: blank.join(",") } : {}) };
}

export class Inputs {
  readonly uploads = new Uploads();
  /** The one that a link or a job insists on. */
  engine = "";
  private variables: Record<string, string> = {};
  private readonly language = find<HTMLSelectElement>("#language");

  constructor(private readonly onChange: () => void) {
    this.language.addEventListener("change", onChange);
  }

  draft(query: string): Required<Draft> {
    const { columns: uploads, params: uploadParams } = this.uploads;
    return { query, language: this.language.value, variables: this.variables, uploads, uploadParams };
  }

  /** Take `lang`, `engine`, `@name` and `blank` from a URL's or a job's settings, and return the others. */
  adopt({ lang = "", engine = "", blank = "", ...settings }: Record<string, string>): Record<string, string> {
    this.language.value = lang.toLowerCase() === "postgresql" ? "PostgreSQL" : "ADQL";
    this.engine = engine.trim();
    const entries = Object.entries(settings);
    this.variables = Object.fromEntries(
      entries.flatMap(([name, value]) => (name[0] === "@" ? [[name.slice(1), value]] : [])),
    );
    for (const name of blank.match(/[^,]+/g) ?? []) this.variables[name] = "";
    this.draw();
    return Object.fromEntries(entries.filter(([name]) => name[0] !== "@"));
  }

  /** Always show the overrides of variables, since the text alone does not give the whole query. */
  draw(): void {
    const chip = (name: string, remove: () => void, ...content: (Node | string)[]) => {
      const onclick = () => {
        remove();
        this.draw();
        this.onChange();
      };
      return h(
        "span",
        { class: "chip" },
        ...content,
        h("button", { class: "quiet small", "aria-label": `Remove ${name}`, onclick }, "×"),
      );
    };
    const variables = Object.entries(this.variables).map(([name, value]) => {
      const input = h("input", { value, size: 10 });
      input.addEventListener("input", () => {
        this.variables[name] = input.value;
        this.onChange();
      });
      return chip(`@${name}`, () => delete this.variables[name], h("label", {}, h("code", {}, `@${name} = `), input));
    });
    const files = [...this.uploads.files].map(([name, file]) =>
      chip(
        file.name,
        () => this.uploads.remove(name),
        h("code", {}, `TAP_UPLOAD.${name}`),
        h("span", { class: "muted" }, file.name),
      ),
    );
    const dropEngine = () => {
      this.engine = "";
    };
    const engine = this.engine ? [chip("ENGINE", dropEngine, h("code", {}, `ENGINE = ${this.engine}`))] : [];
    fill(find("#inputs"), ...engine, ...variables, ...files);
  }
}
