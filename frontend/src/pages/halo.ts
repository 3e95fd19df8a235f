/** Draws the figures of a halo's page, and then fetches and draws its projections. */

import { Chart } from "../plots/chart";
import { type Figure, parseFigures } from "../plots/figure";
import { fetchFigures, type PackedFigure, unpacked } from "../plots/maps";
import { fill, find, note } from "../shared/dom";
import { messageOf } from "../tap/requests";

for (const host of document.querySelectorAll<HTMLElement>(".figure")) {
  new Chart(host, parseFigures<Figure>(host.textContent));
}

const section = document.querySelector<HTMLElement>("#projections");
if (section) {
  const hosts = section.querySelectorAll<HTMLElement>(".awaited");
  try {
    const figures = await fetchFigures<PackedFigure[]>(section.dataset.source ?? "");
    for (const [index, figure] of figures.entries()) new Chart(hosts[index], unpacked(figure), { bounded: true });
  } catch (error) {
    fill(find(".projections", section), note("error", messageOf(error)));
  }
}
