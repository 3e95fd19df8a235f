"""Projects the cube around a halo along each axis, and writes the queries that download it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tapservice.adql.names import as_listed
from tapservice.catalog.listing import key_target
from tapservice.metadata import ForeignKey
from tapservice.web.explore import maps
from tapservice.web.explore.data_warnings import footnote_for
from tapservice.web.explore.density import images_of, smoothed_density
from tapservice.web.explore.halo.counterparts import HaloRow, by_table
from tapservice.web.explore.halo.lookups import conditions_for, have_rows, will_search
from tapservice.web.explore.queries import Figure, cached
from tapservice.web.explore.tables import ScienceTable, literal, particle_table, where
from tapservice.web.halo_links import identity_columns

CELLS = 256
MAX_CIRCLES = 100
PLANES = ((0, 1), (0, 2), (1, 2))


def _origin_shift(halo: HaloRow, other: ScienceTable) -> float:
    """In boxes. Tipsy's box is centred on the origin, and these finders move its corner there as they read it."""
    is_moved = halo.table.source_format.startswith(("ahf", "rockstar", "consistent-trees"))
    return -0.5 if is_moved and other.table.source_format == "tipsy" else 0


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
                "title": f"{halo.table.name} {halo.label} in {'xyz'[across]} and {'xyz'[up]}",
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
        offsets = maps.particles_in(self.particles, self._region_in(self.particles)) if self.particles else None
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
        return {label: self.query(source) for label, source in sources.items() if source}

    def query(self, source: ScienceTable) -> str:
        return f"SELECT * FROM {source.name}\n{self._region_in(source).condition(source).strip()}"

    def _region_in(self, source: ScienceTable) -> maps.MapRegion:
        shift = _origin_shift(self.halo, source)
        return replace(self.region, centre=tuple(each + shift for each in self.region.centre))


def sphere_query(halo: HaloRow, position: tuple[float, ...], particles: ScienceTable) -> str:
    """Return the query for the particles within the halo's radius. The two tables may differ in their units."""
    scale = (particles.table.box_size or 1) / (halo.table.box_size or 1)
    shift = _origin_shift(halo, particles) * (particles.table.box_size or 1)
    sphere = ", ".join(map(literal, (*(each * scale + shift for each in position), halo.radius * scale)))
    clause = where(particles.at_snapshot(halo.snapnum), f"sim_in_sphere({particles.position()}, {sphere}) = 1")
    return f"SELECT * FROM {particles.name}\n{clause.strip()}"


@dataclass(frozen=True)
class Membership:
    """A table that lists the particles of each halo."""

    members: ScienceTable
    halo_key: ForeignKey
    particles: ScienceTable
    particle_key: ForeignKey

    def query(self, halo: HaloRow) -> str:
        key = self.particle_key
        pairs = zip(map(as_listed, key.columns), map(as_listed, key.target_columns), strict=True)
        joined = " AND ".join(f"p.{theirs} = m.{ours}" for ours, theirs in pairs)
        clause = where(*conditions_for(halo.match(self.halo_key.columns, self.halo_key.target_columns), "m.")).strip()
        return f"SELECT p.*\nFROM {self.members.name} AS m JOIN {self.particles.name} AS p ON {joined}\n{clause}"

    def lists(self, haloes: Sequence[HaloRow]) -> list[bool]:
        matches = [halo.match(self.halo_key.columns, self.halo_key.target_columns) for halo in haloes]
        if self.members.table.in_postgres:  # its index stops at the first of a halo's many members
            return [have_rows(self.members, [match])[0] for match in matches]
        return have_rows(self.members, matches)


def _memberships(source: ScienceTable, particles: ScienceTable) -> list[Membership]:
    return [
        Membership(members, key, particles, particle_key)
        for members, key in source.referencing_tables()
        for particle_key in members.table.foreign_keys
        if key_target(members.catalog, members.table, particle_key) is particles.table
        and not members.table.is_view
        and will_search(members, key.columns[-1])
    ]


def members_queries(chains: Sequence[list[HaloRow]], particles: ScienceTable) -> list[str]:
    """Return the query for the particles that the finder assigned to each halo, or "" if no table lists them."""
    queries = [""] * len(chains)
    for haloes in by_table(chains):
        # Each level of a hierarchy may have a table of its own.
        for membership in _memberships(next(iter(haloes.values())).source, particles):
            left = {place: halo for place, halo in haloes.items() if not queries[place]}
            for (place, halo), is_listed in zip(left.items(), membership.lists(list(left.values())), strict=True):
                queries[place] = membership.query(halo) if is_listed else ""
    return queries
