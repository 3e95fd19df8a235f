/** Adds what every page has: copy buttons, menus that close, and forms that ask for confirmation. */

import { find } from "../shared/dom";
import { copy } from "../shared/feedback";

const openMenus = () => document.querySelectorAll<HTMLDetailsElement>("details.menu[open]");

document.addEventListener("click", ({ target }) => {
  if (!(target instanceof Element)) return;
  const copier = target.closest<HTMLElement>("[data-copy]");
  if (copier) void copy(copier.dataset.copy || find("pre", copier.parentElement ?? copier).textContent);
  // The address may have changed since the server wrote this link.
  const signIn = target.closest<HTMLAnchorElement>('.account a[href*="?next="]');
  if (signIn) signIn.search = String(new URLSearchParams({ next: location.pathname + location.search }));
  for (const menu of openMenus()) {
    if (!menu.contains(target)) menu.open = false;
    else if (target.closest("button, a")) close(menu);
  }
});

document.addEventListener("keydown", ({ key }) => {
  if (key === "Escape") openMenus().forEach(close);
});

document.addEventListener("submit", (event) => {
  const question = event.submitter?.dataset.confirm;
  if (question && !confirm(question)) event.preventDefault();
});

function close(menu: HTMLDetailsElement): void {
  menu.open = false;
  find("summary", menu).focus();
}
