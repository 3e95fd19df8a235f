/** Jobs that are under way are kept up to date. */

import { find } from "../shared/dom";
import { freshPart } from "../shared/refresh";

const PAUSE_MS = 2000;

async function refresh(): Promise<void> {
  const waiting = [...document.querySelectorAll("[data-under-way]")];
  if (!waiting.length) return;
  const list = document.hidden ? null : await freshPart(location.href, "#jobs");
  for (const job of list ? waiting : []) {
    const now = list?.querySelector(`#${job.id}`);
    // The buttons of a job that goes on stay in place, and so keep the focus.
    if (now?.hasAttribute("data-under-way")) find(".summary", job).replaceWith(find(".summary", now));
    else job.replaceWith(...(now ? [now] : []));
  }
  setTimeout(refresh, PAUSE_MS);
}

setTimeout(refresh, PAUSE_MS);
