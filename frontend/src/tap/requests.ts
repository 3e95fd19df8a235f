/** Sends requests to this service, and turns failures into messages for the visitor. */

import { csrfHeader } from "../shared/site";
import { QueryFailure } from "./result";
import { errorIn, parseXml } from "./votable";

/** The service did not answer, but may do so again. */
export class Unreachable extends QueryFailure {}

export async function request(url: string, body?: BodyInit, signal?: AbortSignal): Promise<Response> {
  const headers = { Accept: "application/json, application/xml, text/plain", ...csrfHeader };
  const response = await fetch(url, { method: body ? "POST" : "GET", body, headers, signal }).catch(() => {
    signal?.throwIfAborted();
    throw new Unreachable("The service cannot be reached. Check your connection, and try again.");
  });
  if (response.ok) return response;
  const type = response.headers.get("Content-Type") ?? "";
  const text = await response.text().catch(() => "");
  const said = type.startsWith("text/plain") ? text : type.includes("xml") ? errorIn(parseXml(text)) : "";
  const advice = response.status === 403 ? "Reload the page." : "Try again in a moment.";
  const message = said || `The service answered with status ${response.status}. ${advice}`;
  throw response.status > 500 ? new Unreachable(message) : new QueryFailure(message);
}

export function isCancellation(error: unknown): boolean {
  return error instanceof DOMException && error.name === "AbortError";
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
