/** The editor's text and the past queries, kept in this browser for each account. */

import { siteUrl } from "../shared/site";

const MAX_ENTRIES = 100;
const MAX_CHARACTERS = 1_000_000;

export interface Entry {
  query: string;
  time: number;
  outcome: string;
  language?: string;
  /** By `@name`. */
  variables?: Record<string, string>;
}

/** `base` is the query that the address held while `text` was being written. */
interface Unsent {
  text: string;
  base: string;
}

type Place = "localStorage" | "sessionStorage";

export class Memory {
  constructor(private readonly user: string) {}

  /** This tab's text, or else that of the tab last typed in. */
  get unsent(): Unsent | null {
    return this.read<Unsent>("sessionStorage", "text") ?? this.read<Unsent>("localStorage", "text");
  }

  set unsent(unsent: Unsent | null) {
    this.write("sessionStorage", "text", unsent);
    this.write("localStorage", "text", unsent);
  }

  get entries(): Entry[] {
    return this.read<Entry[]>("localStorage", "history") ?? [];
  }

  record(query: string, outcome: string, language?: string, variables: Record<string, string> = {}): void {
    let characters = 0;
    const older = this.entries.filter((entry) => {
      characters += entry.query.length;
      const isSame = entry.query === query && JSON.stringify(entry.variables ?? {}) === JSON.stringify(variables);
      return !isSame && characters < MAX_CHARACTERS;
    });
    this.write(
      "localStorage",
      "history",
      [{ query, outcome, language, variables, time: Date.now() }, ...older].slice(0, MAX_ENTRIES),
    );
  }

  /** Keep text that is about to leave the editor. */
  shelve(text: string): void {
    if (text.trim() && this.entries.every((entry) => entry.query !== text)) this.record(text, "not run");
  }

  forget(): void {
    this.write("localStorage", "history", []);
  }

  private key(name: string): string {
    return `cosmotap ${siteUrl()} ${this.user} ${name}`;
  }

  private read<T>(place: Place, name: string): T | null {
    try {
      return JSON.parse(window[place].getItem(this.key(name)) ?? "null");
    } catch {
      return null;
    }
  }

  private write(place: Place, name: string, value: unknown): void {
    try {
      window[place].setItem(this.key(name), JSON.stringify(value));
    } catch {
      // Storage is full or switched off. The editor works without it.
    }
  }
}
