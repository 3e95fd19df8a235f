/** Addresses on this service, which may lie under a path prefix, and the settings kept in the page's own. */

const { root = "/", tap = "/tap", csrf = "" } = document.body.dataset;

export const csrfHeader = { "X-CSRFToken": csrf };

export function siteUrl(...segments: string[]): string {
  return root + segments.map(encodeURIComponent).join("/");
}

export function tapUrl(path: string): string {
  return `${tap}/${path}`;
}

export function queryUrl(adql: string, settings: Record<string, string> = {}): string {
  return `${siteUrl("query")}?${new URLSearchParams({ q: adql, ...settings })}`;
}

export function haloUrl(simulation: string, table: string, id: string, snapnum?: string | null): string {
  return siteUrl("sim", simulation, table, id) + (snapnum ? `?${new URLSearchParams({ snapnum })}` : "");
}

export function urlSettings(): Record<string, string> {
  return Object.fromEntries(new URLSearchParams(location.search));
}

/** Replace the settings in the address bar. Empty ones are left out. */
export function keepInUrl(settings: Record<string, string>, asNewEntry = false): void {
  const search = String(new URLSearchParams(Object.entries(settings).filter(([, value]) => value)));
  const url = location.pathname + (search && `?${search}`);
  if (url !== location.pathname + location.search) history[asNewEntry ? "pushState" : "replaceState"](null, "", url);
}
