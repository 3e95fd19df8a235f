"""Builds maps of a region of the box: the density of particles or haloes, with circles for large haloes."""

import base64
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tapservice.adql.names import as_listed
from tapservice.formats.packing import to_numpy
from tapservice.web.explore.density import DensityImage
from tapservice.web.explore.queries import Figure, Row, query_table, rows_if_quick
from tapservice.web.explore.tables import ScienceTable, literal, where
from tapservice.web.halo_links import halo_url, identity_columns
from tapservice.web.units import labelled, number, pretty_unit

MAX_PARTICLES = 1_000_000
MAX_HALOES_READ = 200_000
OFFSETS = ("offset_x", "offset_y", "offset_z")


@dataclass(frozen=True)
class MapRegion:
    """A box within one snapshot. Lengths are fractions of the box size, as tables may differ in their units."""

    snapnum: int | None
    centre: tuple[float, ...]
    sides: tuple[float, ...]

    def condition(self, source: ScienceTable) -> str:
        side = source.table.box_size or 1
        corners = [(c + half * s) * side for half in (-0.5, 0.5) for c, s in zip(self.centre, self.sides, strict=True)]
        inside = f"sim_in_box({source.position()}, {', '.join(map(literal, corners))}) = 1"
        return where(source.at_snapshot(self.snapnum), inside)

    def offsets(self, source: ScienceTable) -> str:
        side = source.table.box_size or 1
        return ", ".join(
            f"sim_offset({source.role(axis)}, {literal(centre * side)}) AS {name}"
            for axis, centre, name in zip("xyz", self.centre, OFFSETS, strict=True)
        )

    def rows_read(self, source: ScienceTable) -> float:
        """Estimate the rows that a search reads, at the mean density. Key ranges cover a thin slab only coarsely."""
        return source.rows_per_snapshot * float(np.prod(np.maximum(self.sides, max(self.sides) / 8)))


def particles_in(particles: ScienceTable | None, region: MapRegion) -> NDArray | None:
    """Return the offsets of all particles, or None if there are too many: the first few would be one corner."""
    if not particles or region.rows_read(particles) > MAX_PARTICLES / 2:
        return None
    source = particles.name + region.condition(particles)
    offsets = _offsets(particles, f"SELECT TOP {MAX_PARTICLES + 1} {region.offsets(particles)} FROM {source}")
    return offsets if offsets.shape[1] <= MAX_PARTICLES else None


def haloes_in(haloes: ScienceTable, region: MapRegion, limit: int) -> NDArray:
    return _offsets(haloes, _largest_query(haloes, region, limit, region.offsets(haloes)))


def largest_haloes(haloes: ScienceTable, region: MapRegion, limit: int) -> list[Row] | None:
    """Return None if finding them would take too long."""
    shown = [*map(as_listed, identity_columns(haloes.table)), region.offsets(haloes)]
    radius = haloes.drawn_radius(region.snapnum)
    shown.append(f"{radius.adql() if radius else 0} AS drawn_radius")
    return rows_if_quick(haloes.catalog, _largest_query(haloes, region, limit, ", ".join(shown)))


def _offsets(source: ScienceTable, query: str) -> NDArray:
    """Return three rows of offsets from a region's centre, as fractions of the box size."""
    found = query_table(source.catalog, query)
    return np.array([to_numpy(found[name].combine_chunks(), np.nan) for name in OFFSETS]) / (source.table.box_size or 1)


def _largest_query(haloes: ScienceTable, region: MapRegion, limit: int, shown: str) -> str:
    """Search a small region by its spatial keys. For a large one, filter the whole box's most massive haloes."""
    source, order = haloes.name, haloes.order_by_mass
    if order and region.rows_read(haloes) > MAX_HALOES_READ:
        count = min(MAX_HALOES_READ, math.ceil(2 * limit / math.prod(region.sides)))
        source = f"({haloes.top_by_mass(region.snapnum, count)}) AS largest"
    return f"SELECT TOP {limit} {shown} FROM {source}{region.condition(haloes)}{order}"


def tooltip(haloes: ScienceTable, row: Row) -> str:
    table = haloes.table
    lines = [f"{table.name} {row[identity_columns(table)[0]]}" if "id" in table.roles else table.name]
    if mass := table.role("mass"):
        lines.append(f"{mass.name}: {number(row[mass.name]) or 'NULL'} {pretty_unit(mass.unit)}".strip())
    return "\n".join([*lines, haloes.epoch_label(row.get(table.roles.get("snapshot", "")))]).strip()


def circles(
    haloes: ScienceTable, rows: list[Row], axes: tuple[int, int], origin: tuple[float, ...] = (0, 0, 0)
) -> Figure:
    x, y = ([origin[axis] + row[OFFSETS[axis]] for row in rows] for axis in axes)
    return {
        "mark": "circles",
        "x": x,
        "y": y,
        "radii": [row["drawn_radius"] for row in rows],
        "links": [halo_url(haloes.table, row) for row in rows],
        "tips": [tooltip(haloes, row) for row in rows],
    }


def image_fields(image: DensityImage, x: list[float], y: list[float], what: str, unit: str) -> Figure:
    """Return the fields that add an image to a figure; frontend/src/plots/maps.ts unpacks it."""
    label = f"{what} per ({pretty_unit(unit)})²" if unit else f"{what} per unit area"
    return {
        "shade": {"label": label, "log": True, "range": [image.low, image.high]},
        "packed": {"levels": base64.b64encode(image.levels.tobytes()).decode(), "x": x, "y": y},
    }


def length_axis(name: str, unit: str, low: float, high: float) -> Figure:
    return {"label": labelled(name, unit), "range": [low, high]}
