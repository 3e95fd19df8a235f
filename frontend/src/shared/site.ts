/** Builds URLs of this service, which may lie under a path prefix, and keeps settings in the page's URL. */

const { root = "/", tap = "/tap", csrf = "" } = document.body.dataset;

/** Proxies refuse longer URLs, so a longer query string goes in the fragment, which browsers never send. */
const MAX_QUERY_STRING = 3500;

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
  return search && (search.length > MAX_QUERY_STRING ? "#" : "?") + search;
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
