"""Plots a halo's density and velocity profiles."""

from collections.abc import Sequence

from tapservice.adql.names import as_listed
from tapservice.metadata import Column
from tapservice.web.explore.data_warnings import footnote_for
from tapservice.web.explore.halo.counterparts import HaloRow
from tapservice.web.explore.halo.lookups import conditions_for, have_rows, will_search
from tapservice.web.explore.queries import Figure, rows_if_quick
from tapservice.web.explore.tables import ProfileTable, ScienceTable, where
from tapservice.web.units import axis_label

MAX_SHELLS = 1000


def profiles_of(source: ScienceTable) -> ProfileTable | None:
    profiles = source.profiles
    return profiles if profiles and will_search(profiles.shells, profiles.key.columns[-1]) else None


def have_profiles(haloes: Sequence[HaloRow], profiles: ProfileTable) -> list[bool]:
    key = profiles.key
    return have_rows(profiles.shells, [halo.match(key.columns, key.target_columns) for halo in haloes])


def profile_query(halo: HaloRow, profiles: ProfileTable, selected: str = "*") -> str:
    clause = where(*conditions_for(halo.match(profiles.key.columns, profiles.key.target_columns))).strip()
    return f"SELECT {selected}\nFROM {profiles.shells.name}\n{clause}\nORDER BY {as_listed(profiles.radius.name)}"


def profile_figures(halo: HaloRow) -> dict[str, Figure]:
    """Return the halo's profiles as figures, by their headings."""
    if not (profiles := profiles_of(halo.source)):
        return {}
    candidates = {
        "Density profile": profiles.density,
        "Circular velocity": profiles.shells.column_with("phys.veloc.rotat"),
        "Radial velocity": profiles.radial_velocity,
    }
    drawn = {heading: column for heading, column in candidates.items() if column}
    radius = profiles.radius
    # A circular velocity belongs to the shell's outer edge, and the rest to its middle.
    edge = profiles.shells.column_with("phys.size.radius") or radius
    names = ", ".join(dict.fromkeys(as_listed(column.name) for column in (radius, edge, *drawn.values())))
    query = profile_query(halo, profiles, f"TOP {MAX_SHELLS} {names}")
    rows = rows_if_quick(halo.source.catalog, query) or []
    # AHF gives a negative radius to the inner shells, in which the profile has not converged.
    inner = sum((row[edge.name] or 0) < 0 for row in rows)
    caveat = f"The innermost {inner} of {len(rows)} shells have not converged." if inner else ""
    rows = sorted(rows, key=lambda row: abs(row[radius.name] or 0))

    def figure(heading: str, x: Column, y: Column) -> Figure:
        scale, frame = halo.display_scale(y)
        values = {
            "x": [row[x.name] and abs(row[x.name]) for row in rows],
            "y": [row[y.name] and row[y.name] * scale for row in rows],
        }
        return {
            "title": f"{heading} of {halo.table.name} {halo.label}",
            "x": {"label": axis_label(x), "log": True},
            "y": {"label": axis_label(y, frame), "log": y is profiles.density},
            "aspect": 0.9,
            "series": [{"mark": "line", "dotted": True, **values}],
            "queries": [query],
            "footnote": f"{footnote_for([profiles.shells])} {caveat}".strip(),
        }

    return {
        heading: figure(heading, edge if column.ucd == "phys.veloc.rotat" else radius, column)
        for heading, column in drawn.items()
        if rows
    }
