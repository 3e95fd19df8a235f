/** Refreshes the unfinished jobs in the list of jobs. */

import { find } from "../shared/dom";
import { fetchElement } from "../shared/refresh";

const PAUSE_MS = 2000;

async function refresh(): Promise<void> {
  const waiting = [...document.querySelectorAll("[data-under-way]")];
  if (!waiting.length) return;
  const list = document.hidden ? null : await fetchElement(location.href, "#jobs");
  for (const job of list ? waiting : []) {
    const now = list?.querySelector(`#${job.id}`);
    // The buttons of an unfinished job are not replaced, so that they keep the focus.
    if (now?.hasAttribute("data-under-way")) find(".summary", job).replaceWith(find(".summary", now));
    else job.replaceWith(...(now ? [now] : []));
  }
  setTimeout(refresh, PAUSE_MS);
}

setTimeout(refresh, PAUSE_MS);
