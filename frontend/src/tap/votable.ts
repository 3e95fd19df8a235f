/** Parses the service's VOTables as they arrive, in slices that leave the page responsive. */

import { RowDecoder } from "./binary2";
import { type Field, QueryFailure, type Result } from "./result";

const OPENING = '<STREAM encoding="base64">';
const LESS_THAN = 60;
const SLICE_BYTES = 1 << 17;
const BUSY_MS = 25;
/** What a page holds at most: 8 bytes a cell, and some more for each row of a plot. */
const MAX_CELLS = 25_000_000;
const MAX_ROWS = 2_000_000;
const TRUNCATED_REPLY = "The connection broke before the whole result had arrived. Run the query again.";

export class TruncatedReply extends QueryFailure {}

export function parseXml(text: string): Document | null {
  const parsed = new DOMParser().parseFromString(text, "application/xml");
  return parsed.querySelector("parsererror") ? null : parsed;
}

export function errorIn(votable: Document | null): string | undefined {
  return votable?.querySelector('INFO[name="QUERY_STATUS"][value="ERROR"]')?.textContent ?? undefined;
}

function fieldOf(element: Element): Field {
  const get = (name: string) => element.getAttribute(name) ?? "";
  const description = element.textContent ?? "";
  return {
    name: get("name"),
    datatype: get("datatype"),
    arraysize: get("arraysize"),
    unit: get("unit"),
    ucd: get("ucd"),
    description,
  };
}

/** Unlike a timer, a message is not slowed down in a background tab. */
function yieldToEventLoop(): Promise<void> {
  return new Promise((resolve) => {
    const { port1, port2 } = new MessageChannel();
    port1.onmessage = () => resolve(port1.close());
    port2.postMessage(null);
  });
}

/** Yield a reply in small pieces. If it breaks off they just end; the parser notices the missing end tag. */
async function* slices(response: Response, signal?: AbortSignal): AsyncGenerator<Uint8Array> {
  const reader = response.body?.getReader();
  let rested = performance.now();
  try {
    while (reader) {
      const chunk = (await reader.read().catch(() => null))?.value;
      signal?.throwIfAborted();
      if (!chunk) return;
      for (let at = 0; at < chunk.length; at += SLICE_BYTES) {
        yield chunk.subarray(at, at + SLICE_BYTES);
        if (performance.now() - rested > BUSY_MS) {
          await yieldToEventLoop();
          rested = performance.now();
        }
      }
    }
  } finally {
    reader?.cancel().catch(() => {});
  }
}

class VotableParser {
  rows: RowDecoder | null = null;
  private head = "";
  private tail = "";
  private readonly text = new TextDecoder();

  add(bytes: Uint8Array): void {
    if (!this.rows) this.addToHead(bytes);
    else if (this.tail) this.tail += this.text.decode(bytes, { stream: true });
    else {
      const end = bytes.indexOf(LESS_THAN);
      this.rows.add(end < 0 ? bytes : bytes.subarray(0, end));
      if (end >= 0) this.tail = this.text.decode(bytes.subarray(end), { stream: true });
    }
  }

  finish(query: string): Result {
    const { rows } = this;
    const isEnded = rows?.isFull || (this.head + this.tail).trimEnd().endsWith("</VOTABLE>");
    const votable = rows?.isFull ? this.headAlone() : isEnded ? parseXml(this.head + this.tail) : null;
    const error = errorIn(votable);
    if (error) throw new QueryFailure(error);
    if (!votable || !rows || (rows.endsInMidRow && !rows.isFull)) throw new TruncatedReply(TRUNCATED_REPLY);
    const all = (selector: string) => [...votable.querySelectorAll(selector)];
    return {
      query,
      columns: rows.finish(),
      rowCount: rows.rowCount,
      params: Object.fromEntries(all("PARAM").map((each) => [each.getAttribute("name"), each.getAttribute("value")])),
      warnings: all('INFO[name="warning"]').map((each) => each.textContent ?? ""),
      engine: all('INFO[name="engine"]')[0]?.getAttribute("value") ?? "",
      cutBy: rows.isFull ? "page" : all('INFO[name="QUERY_STATUS"][value="OVERFLOW"]').length ? "service" : null,
    };
  }

  private headAlone(): Document | null {
    return parseXml(`${this.head}</STREAM></BINARY2></DATA></TABLE></RESOURCE></VOTABLE>`);
  }

  private addToHead(bytes: Uint8Array): void {
    this.head += this.text.decode(bytes, { stream: true });
    const start = this.head.indexOf(OPENING);
    if (start < 0) return;
    const [rest, ...tail] = this.head.slice(start + OPENING.length).split("<");
    this.head = this.head.slice(0, start + OPENING.length);
    this.tail = ["", ...tail].join("<");
    const fields = [...(this.headAlone()?.querySelectorAll("FIELD") ?? [])].map(fieldOf);
    if (!fields.length) throw new QueryFailure("The service's reply is not a table.");
    this.rows = new RowDecoder(fields, Math.min(MAX_ROWS, Math.floor(MAX_CELLS / fields.length)));
    this.rows.add(new TextEncoder().encode(rest));
  }
}

export async function readVotable(
  response: Response,
  query: string,
  onRows: (count: number) => void,
  signal?: AbortSignal,
): Promise<Result> {
  const parser = new VotableParser();
  for await (const bytes of slices(response, signal)) {
    parser.add(bytes);
    if (parser.rows?.isFull) break;
    onRows(parser.rows?.rowCount ?? 0);
  }
  return parser.finish(query);
}
