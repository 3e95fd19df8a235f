/** Addresses on this service, which may lie under a path prefix, and the settings kept in the page's own. */

const { root = "/", tap = "/tap", csrf = "" } = document.body.dataset;

/** Proxies refuse longer addresses, so more than this goes after a #, which is never sent. */
const LONGEST_SEARCH = 3500;

export const csrfHeader = { "X-CSRFToken": csrf };

export function siteUrl(...segments: string[]): string {
  return root + segments.map(encodeURIComponent).join("/");
}

export function tapUrl(path: string): string {
  return `${tap}/${path}`;
}

/** Empty settings are left out. */
function suffix(settings: Record<string, string>): string {
  const search = String(new URLSearchParams(Object.entries(settings).filter(([, value]) => value)));
  return search && (search.length > LONGEST_SEARCH ? "#" : "?") + search;
}

export function queryUrl(adql: string, settings: Record<string, string> = {}): string {
  return siteUrl("query") + suffix({ q: adql, ...settings });
}

export function haloUrl(simulation: string, table: string, id: string, snapnum?: string | null): string {
  return siteUrl("sim", simulation, table, id) + (snapnum ? `?${new URLSearchParams({ snapnum })}` : "");
}

/** A form sends its empty fields too, but they set nothing. */
export function urlSettings(): Record<string, string> {
  const all = new URLSearchParams(location.hash.includes("=") ? location.hash.slice(1) : location.search);
  return Object.fromEntries([...all].filter(([, value]) => value));
}

/** Replace the settings in the address bar. */
export function keepInUrl(settings: Record<string, string>, asNewEntry = false): void {
  const url = new URL(location.pathname + suffix(settings), location.href).href;
  if (url === location.href) return;
  if (asNewEntry) history.pushState(null, "", url);
  else history.replaceState(history.state, "", url);
}
