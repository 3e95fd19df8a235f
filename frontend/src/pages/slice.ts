/** Shows the slice on a simulation's page, and has the service redraw it after each zoom or move. */

import { Chart } from "../plots/chart";
import { fetchFigures, type PackedFigure, unpacked } from "../plots/maps";
import { find, h, note } from "../shared/dom";
import { keepInUrl, urlSettings } from "../shared/site";
import { isCancellation, messageOf } from "../tap/requests";

const section = find("#slice");
const host = find(".awaited", section);
const slider = find<HTMLInputElement>("input", section);
const problem = h("div");
let chart: Chart | undefined;
let loading = new AbortController();

const fraction = (value: number) => String(Math.min(1, Math.max(0, value)));

async function load(): Promise<void> {
  loading.abort();
  loading = new AbortController();
  const { zoom = "", slab } = urlSettings();
  const [magnification, x, y] = zoom.split(",").map(Number);
  const viewport = new URLSearchParams(Number.isFinite(Number(slab)) ? { z: fraction(Number(slab)) } : {});
  if (magnification > 1 && magnification <= 1000 && Number.isFinite(x + y)) {
    for (const [name, value] of Object.entries({ x, y, width: 1 / magnification })) viewport.set(name, fraction(value));
  }
  section.ariaBusy = "true";
  try {
    const url = `${section.dataset.source}?${viewport}`;
    const answer = await fetchFigures<PackedFigure & { firstZ: number }>(url, loading.signal);
    if (!slab) slider.value = String(answer.firstZ);
    if (chart) chart.show(unpacked(answer));
    else chart = new Chart(host, unpacked(answer), { zoom, bounded: true, onZoom: (zoom) => change({ zoom }) });
    problem.replaceChildren();
  } catch (error) {
    if (isCancellation(error)) return;
    problem.replaceChildren(note("error", messageOf(error)));
  }
  section.ariaBusy = "false";
}

function change(settings: Record<string, string>): void {
  keepInUrl({ ...urlSettings(), ...settings });
  void load();
}

host.before(problem);
slider.value = urlSettings().slab ?? "";
slider.addEventListener("change", () => change({ slab: slider.value }));
void load();
