/** Updates the home page's search results while the visitor types. */

import { find } from "../shared/dom";
import { fetchElement } from "../shared/refresh";
import { keepInUrl } from "../shared/site";

const PAUSE_MS = 180;
const input = document.querySelector<HTMLInputElement>('input[name="search"]');
let timer = 0;
let latest = new AbortController();

async function search(words: string): Promise<void> {
  latest.abort();
  latest = new AbortController();
  keepInUrl({ search: words });
  const matches = await fetchElement(location.href, "#matches", latest.signal);
  if (matches) find("#matches").replaceChildren(...matches.childNodes);
}

input?.addEventListener("input", () => {
  clearTimeout(timer);
  timer = setTimeout(() => search(input.value), PAUSE_MS);
});
