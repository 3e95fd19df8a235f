/** Holds the files that are sent with the query, as tables of TAP_UPLOAD. */

import type { SchemaEntry } from "../editor/vocabulary";
import type { Field } from "../tap/result";
import { runSync } from "../tap/run";

const SCHEMA = "TAP_UPLOAD";

export class Uploads {
  readonly files = new Map<string, File>();
  private readonly fields = new Map<string, Field[]>();
  /** Each file's PARAMs, such as its box size. */
  private readonly stated = new Map<string, Record<string, string>>();

  /** Have the service read the file, to find its errors and its columns. Return the table's full name. */
  async add(file: File): Promise<string> {
    const stem = file.name.replace(/\..*/, "").replace(/\W+/g, "_").slice(0, 60);
    const name = /^[A-Za-z]/.test(stem) ? stem : `t${stem}`;
    // A copy, because the browser refuses to send a file that has changed on disk since it was chosen.
    const copy = new File([await file.arrayBuffer()], file.name);
    const { columns, params } = await runSync(`SELECT TOP 0 * FROM ${SCHEMA}."${name}"`, {
      uploads: new Map([[name, copy]]),
    });
    for (const other of this.files.keys()) if (other.toLowerCase() === name.toLowerCase()) this.remove(other);
    this.files.set(name, copy);
    this.fields.set(name, columns);
    this.stated.set(name, params);
    return `${SCHEMA}.${name}`;
  }

  remove(name: string): void {
    this.files.delete(name);
    this.fields.delete(name);
    this.stated.delete(name);
  }

  /** The files that a query names: no other need be sent. */
  usedBy(query: string): Map<string, File> {
    return new Map([...this.files].filter(([name]) => new RegExp(`\\b${name}\\b`, "i").test(query)));
  }

  get columns(): Record<string, Field[]> {
    return Object.fromEntries(this.fields);
  }

  get params(): Record<string, Record<string, string>> {
    return Object.fromEntries(this.stated);
  }

  get schemas(): SchemaEntry[] {
    const tables = [...this.fields].map(([name, fields]) => ({
      name,
      description: `From ${this.files.get(name)?.name}.`,
      url: "",
      columns: fields.map(({ name, datatype, unit, description }) => ({
        name: /^[A-Za-z]\w*$/.test(name) ? name : `"${name.replaceAll('"', '""')}"`,
        type: datatype,
        unit,
        description,
        isPrincipal: false,
      })),
    }));
    return tables.length ? [{ name: SCHEMA, isSynthetic: false, tables }] : [];
  }
}
