"""Projects the cube around a halo along each axis, and writes the queries that download it."""

import numpy as np

from tapservice.adql.names import as_listed
from tapservice.catalog.listing import key_target
from tapservice.web.explore import maps
from tapservice.web.explore.data_warnings import footnote_for
from tapservice.web.explore.density import images_of, smoothed_density
from tapservice.web.explore.halo.counterparts import HaloRow
from tapservice.web.explore.queries import Figure, cached, rows_if_quick
from tapservice.web.explore.tables import ScienceTable, particle_table, where
from tapservice.web.halo_links import identity_columns

CELLS = 256
MAX_CIRCLES = 100
PLANES = ((0, 1), (0, 2), (1, 2))


class HaloCube:
    def __init__(self, halo: HaloRow, position: tuple[float, ...]) -> None:
        self.halo, self.source = halo, halo.source
        self.particles = particle_table(self.source.catalog, self.source.simulation, halo.snapnum)
        self.box = halo.table.box_size or 1
        radii = 6 if self.particles else 30
        fraction = min(0.5, radii * halo.radius / self.box or 0.05)
        self.width = fraction * self.box
        self.region = maps.MapRegion(halo.snapnum, tuple(each / self.box for each in position), (fraction,) * 3)

    def projections(self) -> list[Figure]:
        sources = [self.source, self.particles]
        figures = cached(sources, (self.halo.url, self.region), self._projections)
        return [figure | {"footnote": footnote_for(sources)} for figure in figures]

    def _projections(self) -> list[Figure]:
        halo, unit, span = self.halo, self.source.length_unit, [-self.width / 2, self.width / 2]
        key = identity_columns(halo.table)[0]
        rows = maps.largest_haloes(self.source, self.region, MAX_CIRCLES)
        others = [row for row in rows or () if row[key] != halo.id]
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
                "queries": list(self.queries().values())[-1:],
            }
            for across, up in PLANES
        ]
        offsets = maps.particles_in(self.particles, self.region)
        if offsets is not None and offsets.size:
            points = np.multiply(offsets, self.box)
            densities = [smoothed_density(points[a], points[b], self.width, CELLS, periodic=False) for a, b in PLANES]
            for figure, image in zip(figures, images_of(densities), strict=True):
                figure |= maps.image_fields(image, span, span, "Particles", unit)
        elif self.particles:
            many = "The particles are too many to draw here, but can be downloaded."
            figures[0]["notes"] = [many if offsets is None else "No particle lies in this cube."]
        if rows is None:
            figures[-1]["notes"] = [f"Its neighbours are not drawn, since {halo.table.name} is too large to search."]
        return figures

    def queries(self) -> dict[str, str]:
        sources = {"Haloes in this cube": self.source, "Particles in this cube": self.particles}
        return {
            label: f"SELECT * FROM {source.name}\n{self.region.condition(source).strip()}"
            for label, source in sources.items()
            if source
        }


def members_query(counterparts: list[HaloRow], particles: ScienceTable) -> str:
    """Return the query for the particles that the halo finder assigned to the halo, if a table lists them."""
    candidates = [
        (members, particle_key, where(*halo.matching(key.columns, key.target_columns, "m.")))
        for halo in counterparts
        for members, key in halo.source.referencing_tables()
        for particle_key in members.table.foreign_keys
        if key_target(members.catalog, members.table, particle_key) is particles.table
        and members.can_search(key.columns[-1])
        and not halo.by_position
    ]
    for members, particle_key, clause in candidates:
        # Each level of a hierarchy may have a table of its own.
        if rows_if_quick(members.catalog, f"SELECT TOP 1 1 AS found FROM {members.name} AS m{clause}"):
            pairs = zip(map(as_listed, particle_key.columns), map(as_listed, particle_key.target_columns), strict=True)
            joined = " AND ".join(f"p.{theirs} = m.{ours}" for ours, theirs in pairs)
            return f"SELECT p.*\nFROM {members.name} AS m JOIN {particles.name} AS p ON {joined}\n{clause.strip()}"
    return ""
