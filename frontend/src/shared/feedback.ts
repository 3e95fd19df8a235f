/** Copies text, saves files and shows brief confirmations. */

import { h } from "./dom";

const TOAST_MS = 2500;

export function toast(message: string): void {
  const element = document.querySelector(".toast");
  if (!element) return;
  const text = new Text(message);
  element.replaceChildren(text);
  setTimeout(() => text.remove(), TOAST_MS);
}

export async function copy(text: string, message = "Copied"): Promise<void> {
  try {
    await navigator.clipboard.writeText(text);
  } catch {
    // Pages served over plain HTTP have no navigator.clipboard.
    const focused = document.activeElement;
    const area = document.body.appendChild(h("textarea", { class: "unseen" }, text));
    area.select();
    const copied = document.execCommand("copy");
    area.remove();
    if (focused instanceof HTMLElement) focused.focus();
    if (!copied) return toast("The browser refused to copy.");
  }
  toast(message);
}

export function save(source: Blob | string, name = ""): void {
  const href = typeof source === "string" ? source : URL.createObjectURL(source);
  h("a", { href, download: name }).click();
  if (href !== source) setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
