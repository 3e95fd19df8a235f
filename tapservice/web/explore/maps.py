"""Maps of a region of the box: the density of its particles or haloes, with a circle round each large halo."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tapservice.adql.names import as_listed
from tapservice.formats.packing import to_numpy
from tapservice.web.explore.haloes import Haloes, labelled, literal, where
from tapservice.web.explore.pictures import Picture
from tapservice.web.explore.reading import Figure, Row, halo_url, naming_columns, read, read_rows
from tapservice.web.templatetags.pages import number
from tapservice.web.units import pretty_unit

MOST_PARTICLES = 1_000_000
MOST_HALOES_READ = 200_000
OFFSETS = ("offset_x", "offset_y", "offset_z")


@dataclass(frozen=True)
class Region:
    """A box within one snapshot. Lengths are shares of the simulation's side, as tables may differ in their units."""

    snapnum: int | None
    centre: tuple[float, ...]
    sides: tuple[float, ...]

    def condition(self, source: Haloes) -> str:
        side = source.table.box_size or 1
        corners = [(c + half * s) * side for half in (-0.5, 0.5) for c, s in zip(self.centre, self.sides, strict=True)]
        return where(
            source.at(self.snapnum), f"sim_in_box({source.position()}, {', '.join(map(literal, corners))}) = 1"
        )

    def offsets(self, source: Haloes) -> str:
        side = source.table.box_size or 1
        return ", ".join(
            f"sim_offset({source.role(axis)}, {literal(centre * side)}) AS {name}"
            for axis, centre, name in zip("xyz", self.centre, OFFSETS, strict=True)
        )

    def rows_read(self, source: Haloes) -> float:
        """Estimate what a search reads at the mean density. Ranges of keys cover a thin slab only coarsely."""
        return source.rows_per_snapshot * float(np.prod(np.maximum(self.sides, max(self.sides) / 8)))


def heaviest_first(haloes: Haloes) -> str:
    return f" ORDER BY {haloes.role('mass')} DESC" if "mass" in haloes.table.roles else ""


def top_by_mass(haloes: Haloes, snapnum: int | None, count: int) -> str:
    # With no NULL left to sort, the order can be read from the index.
    chosen = where(haloes.at(snapnum), f"{haloes.role('mass')} > 0")
    return f"SELECT TOP {count} * FROM {haloes.name}{chosen}{heaviest_first(haloes)}"


def particles_in(particles: Haloes | None, region: Region) -> NDArray | None:
    """Return the offsets of all particles, or None if there are too many: the first few would be one corner."""
    if not particles or region.rows_read(particles) > MOST_PARTICLES / 2:
        return None
    source = particles.name + region.condition(particles)
    offsets = _offsets(particles, f"SELECT TOP {MOST_PARTICLES + 1} {region.offsets(particles)} FROM {source}")
    return offsets if offsets.shape[1] <= MOST_PARTICLES else None


def halo_offsets(haloes: Haloes, region: Region, limit: int) -> NDArray:
    return _offsets(haloes, _largest_query(haloes, region, limit, region.offsets(haloes)))


def largest_haloes(haloes: Haloes, region: Region, limit: int) -> list[Row]:
    shown = [*map(as_listed, naming_columns(haloes.table)), region.offsets(haloes)]
    radius = haloes.drawn_radius(region.snapnum)
    shown.append(f"{radius.sql() if radius else 0} AS drawn_radius")
    return read_rows(haloes.catalog, _largest_query(haloes, region, limit, ", ".join(shown)))


def _offsets(source: Haloes, query: str) -> NDArray:
    """Return three rows of offsets from a region's centre, as shares of the simulation's side."""
    found = read(source.catalog, query)
    return np.array([to_numpy(found[name].combine_chunks(), np.nan) for name in OFFSETS]) / (source.table.box_size or 1)


def _largest_query(haloes: Haloes, region: Region, limit: int, shown: str) -> str:
    """Search a small region by its keys. Of a large one, take what it holds of the whole box's largest haloes."""
    source, order = haloes.name, heaviest_first(haloes)
    if order and region.rows_read(haloes) > MOST_HALOES_READ:
        count = min(MOST_HALOES_READ, math.ceil(2 * limit / math.prod(region.sides)))
        source = f"({top_by_mass(haloes, region.snapnum, count)}) AS largest"
    return f"SELECT TOP {limit} {shown} FROM {source}{region.condition(haloes)}{order}"


def caption(haloes: Haloes, row: Row) -> str:
    table = haloes.table
    lines = [f"{table.name} {row[naming_columns(table)[0]]}" if "id" in table.roles else table.name]
    if mass := table.role("mass"):
        lines.append(f"{mass.name}: {number(row[mass.name]) or 'NULL'} {pretty_unit(mass.unit)}".strip())
    return "\n".join([*lines, haloes.epoch(row.get(table.roles.get("snapshot", "")))]).strip()


def circles(haloes: Haloes, rows: list[Row], axes: tuple[int, int], origin: tuple[float, ...] = (0, 0, 0)) -> Figure:
    x, y = ([origin[axis] + row[OFFSETS[axis]] for row in rows] for axis in axes)
    return {
        "mark": "circles",
        "x": x,
        "y": y,
        "radii": [row["drawn_radius"] for row in rows],
        "links": [halo_url(haloes.table, row) for row in rows],
        "tips": [caption(haloes, row) for row in rows],
    }


def image_parts(picture: Picture, x: list[float], y: list[float], what: str, unit: str) -> Figure:
    """Return what a figure needs to show a picture; frontend/src/plots/maps.ts unpacks it."""
    label = f"{what} per ({pretty_unit(unit)})²" if unit else f"{what} per unit area"
    return {
        "shade": {"label": label, "log": True, "range": [picture.low, picture.high]},
        "packed": {"levels": picture.base64, "x": x, "y": y},
    }


def length_axis(name: str, unit: str, low: float, high: float) -> Figure:
    return {"label": labelled(name, unit), "range": [low, high]}
