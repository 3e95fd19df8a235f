"""A halo's profiles and subhaloes."""

from dataclasses import dataclass

from tapservice.adql.names import as_listed
from tapservice.metadata import Column
from tapservice.web.explore.caveats import caveat_on
from tapservice.web.explore.halo.kin import Halo
from tapservice.web.explore.haloes import axis_label, column_with, labelled, literal, where
from tapservice.web.explore.maps import heaviest_first
from tapservice.web.explore.reading import Figure, halo_url, naming_columns, read_rows

MOST_SHELLS = 1000
LISTED_SUBHALOES = 10


def profile_figures(halo: Halo) -> dict[str, Figure]:
    """Return figures by their headings."""
    profiles = halo.source.profiles
    if not profiles or not profiles.shells.can_search(profiles.key.columns[-1]):
        return {}
    candidates = {
        "Density profile": profiles.density,
        "Circular velocity": column_with(profiles.shells.table, "phys.veloc.rotat"),
        "Radial velocity": profiles.radial_velocity,
    }
    drawn = {heading: column for heading, column in candidates.items() if column}
    radius = profiles.radius
    # A circular velocity belongs to the shell's outer edge, and the rest to its middle.
    edge = column_with(profiles.shells.table, "phys.size.radius") or radius
    names = ", ".join(dict.fromkeys(as_listed(column.name) for column in (radius, edge, *drawn.values())))
    chosen = where(*halo.matching(profiles.key.columns, profiles.key.target_columns)).strip()
    query = (
        f"SELECT TOP {MOST_SHELLS} {names}\nFROM {profiles.shells.name}\n{chosen}\nORDER BY {as_listed(radius.name)}"
    )
    rows = read_rows(halo.source.catalog, query)

    def figure(heading: str, x: Column, y: Column) -> Figure:
        scale, frame = halo.as_shown(y)
        values = {"x": [row[x.name] for row in rows], "y": [row[y.name] and row[y.name] * scale for row in rows]}
        return {
            "title": f"{heading} of {halo.table.name} {halo.id}",
            "x": {"label": axis_label(x), "log": True},
            "y": {"label": axis_label(y, frame), "log": y is profiles.density},
            "aspect": 0.9,
            "series": [{"mark": "line", "dotted": True, **values}],
            "queries": [query],
            "caveat": caveat_on([profiles.shells]),
        }

    return {
        heading: figure(heading, edge if column.ucd == "phys.veloc.rotat" else radius, column)
        for heading, column in drawn.items()
        if rows
    }


@dataclass(frozen=True)
class Subhaloes:
    table: str
    count: int
    headings: list[str]
    rows: list[tuple[str, int, list[float | None]]]  # page, id and the other values
    query: str


def subhaloes_of(halo: Halo) -> Subhaloes | None:
    source, table = halo.source, halo.table
    if halo.by_position or not {"host", "id"} <= table.roles.keys() or not source.can_search(table.roles["host"]):
        return None
    own, distinct = halo.value("id"), source.distinct()
    conditions = f"{source.role('host')} = {own}", source.at(halo.snapnum), f"NOT ({distinct})" if own == 0 else ""
    chosen = where(*conditions, f"{source.role('id')} <> {own}").strip()
    candidates = table.role("mass"), column_with(table, "phys.veloc.rotat;stat.max", "phys.veloc.dispersion")
    columns = {column.name: axis_label(column) for column in candidates if column}
    shown = [*map(as_listed, dict.fromkeys([*naming_columns(table), *columns]))]
    if halo.position:
        shown.append(f"sim_distance({source.position()}, {', '.join(map(literal, halo.position))}) AS separation")
        columns["separation"] = labelled("Distance", source.length_unit)
    query = f"{', '.join(shown)}\nFROM {source.name}\n{chosen}{heaviest_first(source)}"
    rows = read_rows(source.catalog, f"SELECT TOP {LISTED_SUBHALOES} COUNT(*) OVER () AS all_found, {query}")
    key = naming_columns(table)[0]
    listed = [(halo_url(table, row), row[key], [row[name] for name in columns]) for row in rows]
    count = rows[0]["all_found"] if rows else 0
    return Subhaloes(table.name, count, [key, *columns.values()], listed, f"SELECT {query}")
