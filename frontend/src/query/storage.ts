/** Keeps the editor's text and the past queries in the browser's storage, for each account. */

import { siteUrl } from "../shared/site";

const MAX_ENTRIES = 100;
const MAX_CHARACTERS = 1_000_000;

export interface HistoryEntry {
  query: string;
  time: number;
  outcome: string;
  language?: string;
  /** By `@name`. */
  variables?: Record<string, string>;
}

/** `base` is the query that the address held while `text` was being written. */
interface SavedText {
  text: string;
  base: string;
}

type StorageArea = "localStorage" | "sessionStorage";

export class QueryStorage {
  constructor(private readonly user: string) {}

  /** This tab's text, or else that of the tab last typed in. */
  get savedText(): SavedText | null {
    return this.read<SavedText>("sessionStorage", "text") ?? this.read<SavedText>("localStorage", "text");
  }

  set savedText(savedText: SavedText | null) {
    this.write("sessionStorage", "text", savedText);
    this.write("localStorage", "text", savedText);
  }

  get entries(): HistoryEntry[] {
    return this.read<HistoryEntry[]>("localStorage", "history") ?? [];
  }

  record(query: string, outcome: string, language?: string, variables: Record<string, string> = {}): void {
    let characters = 0;
    const older = this.entries.filter((entry) => {
      characters += entry.query.length;
      const isSame = entry.query === query && JSON.stringify(entry.variables ?? {}) === JSON.stringify(variables);
      return !isSame && characters < MAX_CHARACTERS;
    });
    const entry = { query, outcome, language, variables, time: Date.now() };
    this.write("localStorage", "history", [entry, ...older].slice(0, MAX_ENTRIES));
  }

  /** Add text that is about to leave the editor to the history. */
  keepInHistory(text: string): void {
    if (text.trim() && this.entries.every((entry) => entry.query !== text)) this.record(text, "not run");
  }

  forget(): void {
    this.write("localStorage", "history", []);
  }

  private key(name: string): string {
    return `cosmotap ${siteUrl()} ${this.user} ${name}`;
  }

  private read<T>(area: StorageArea, name: string): T | null {
    try {
      return JSON.parse(window[area].getItem(this.key(name)) ?? "null");
    } catch {
      return null;
    }
  }

  private write(area: StorageArea, name: string, value: unknown): void {
    try {
      window[area].setItem(this.key(name), JSON.stringify(value));
    } catch {
      // Storage is full or switched off. The editor works without it.
    }
  }
}
