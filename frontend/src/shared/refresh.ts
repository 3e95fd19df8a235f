/** Fetches a page again, to refresh one element of it. */

/** Return null if the request fails, or the page has no such element. */
export async function fetchElement(url: string, selector: string, signal?: AbortSignal): Promise<Element | null> {
  try {
    const response = await fetch(url, { signal });
    return new DOMParser().parseFromString(await response.text(), "text/html").querySelector(selector);
  } catch {
    return null;
  }
}
