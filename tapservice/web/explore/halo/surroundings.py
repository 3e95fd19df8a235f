"""The cube round a halo: its three projections, and the queries that download it."""

import numpy as np

from tapservice.adql.names import as_listed
from tapservice.catalog.listing import key_target
from tapservice.web.explore import maps
from tapservice.web.explore.caveats import caveat_on
from tapservice.web.explore.halo.kin import Halo
from tapservice.web.explore.haloes import Haloes, particle_table, where
from tapservice.web.explore.pictures import pictures_of, smoothed_density
from tapservice.web.explore.reading import Figure, cached, naming_columns, read_rows

CELLS = 256
MOST_CIRCLES = 100
PLANES = ((0, 1), (0, 2), (1, 2))


class Surroundings:
    def __init__(self, halo: Halo, position: tuple[float, ...]) -> None:
        self.halo, self.source = halo, halo.source
        self.particles = particle_table(self.source.catalog, self.source.simulation, halo.snapnum)
        self.box = halo.table.box_size or 1
        radii = 6 if self.particles else 30
        share = min(0.5, radii * halo.radius / self.box or 0.05)
        self.width = share * self.box
        self.region = maps.Region(halo.snapnum, tuple(each / self.box for each in position), (share,) * 3)

    def projections(self) -> list[Figure]:
        sources = [self.source, self.particles]
        figures = cached(sources, (self.halo.url, self.region), self._projections)
        return [figure | {"caveat": caveat_on(sources)} for figure in figures]

    def _projections(self) -> list[Figure]:
        halo, unit, span = self.halo, self.source.length_unit, [-self.width / 2, self.width / 2]
        key = naming_columns(halo.table)[0]
        rows = maps.largest_haloes(self.source, self.region, MOST_CIRCLES)
        others = [row for row in rows if row[key] != halo.id]
        itself = [halo.row | dict.fromkeys(maps.OFFSETS, 0) | {"drawn_radius": halo.radius}]
        figures: list[Figure] = [
            {
                "title": f"{halo.table.name} {halo.id} in {'xyz'[across]} and {'xyz'[up]}",
                "x": maps.length_axis(f"Δ{'xyz'[across]}", unit, *span),
                "y": maps.length_axis(f"Δ{'xyz'[up]}", unit, *span),
                "aspect": 1,
                "series": [
                    maps.circles(self.source, others, (across, up)),
                    maps.circles(self.source, itself, (across, up)) | {"colour": "ink", "links": []},
                ],
                "queries": list(self.cutouts().values())[-1:],
            }
            for across, up in PLANES
        ]
        offsets = maps.particles_in(self.particles, self.region)
        if offsets is not None and offsets.size:
            places = np.multiply(offsets, self.box)
            densities = [smoothed_density(places[a], places[b], self.width, CELLS, periodic=False) for a, b in PLANES]
            for figure, picture in zip(figures, pictures_of(densities), strict=True):
                figure |= maps.image_parts(picture, span, span, "Particles", unit)
        elif self.particles:
            many = "The particles are too many to draw here, but can be downloaded."
            figures[0]["notes"] = [many if offsets is None else "No particle lies in this cube."]
        return figures

    def cutouts(self) -> dict[str, str]:
        sources = {"Haloes in this cube": self.source, "Particles in this cube": self.particles}
        return {
            label: f"SELECT * FROM {source.name}\n{self.region.condition(source).strip()}"
            for label, source in sources.items()
            if source
        }


def members_query(kin: list[Halo], particles: Haloes) -> str:
    """Return the query for the particles that a finder gave to the halo, if a table links them."""
    candidates = [
        (links, onward, where(*halo.matching(key.columns, key.target_columns, "m.")))
        for halo in kin
        for links, key in halo.source.referrers()
        for onward in links.table.foreign_keys
        if key_target(links.catalog, links.table, onward) is particles.table
        and links.can_search(key.columns[-1])
        and not halo.by_position
    ]
    for links, onward, chosen in candidates:
        # Each level of a hierarchy may have a table of its own.
        if read_rows(links.catalog, f"SELECT TOP 1 1 AS found FROM {links.name} AS m{chosen}"):
            pairs = zip(map(as_listed, onward.columns), map(as_listed, onward.target_columns), strict=True)
            joined = " AND ".join(f"p.{theirs} = m.{ours}" for ours, theirs in pairs)
            return f"SELECT p.*\nFROM {links.name} AS m JOIN {particles.name} AS p ON {joined}\n{chosen.strip()}"
    return ""
