/** Fetch a page of the server's again, and return one part of it; null if that fails. */
export async function freshPart(url: string, selector: string, signal?: AbortSignal): Promise<Element | null> {
  try {
    const response = await fetch(url, { signal });
    return new DOMParser().parseFromString(await response.text(), "text/html").querySelector(selector);
  } catch {
    return null;
  }
}
