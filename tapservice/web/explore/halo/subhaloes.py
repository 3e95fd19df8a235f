"""Lists a halo's largest subhaloes."""

from collections.abc import Sequence
from dataclasses import dataclass

from tapservice.adql.names import as_listed
from tapservice.metadata.unsigned import as_written, digits_column
from tapservice.web.explore.halo.counterparts import HaloRow
from tapservice.web.explore.halo.lookups import Match, conditions_for, have_rows, will_search
from tapservice.web.explore.queries import rows_if_quick
from tapservice.web.explore.tables import ScienceTable, literal, where
from tapservice.web.halo_links import halo_url, identity_columns
from tapservice.web.units import axis_label, labelled

LISTED_SUBHALOES = 10


@dataclass(frozen=True)
class Subhaloes:
    table: str
    count: int
    headings: list[str]
    rows: list[tuple[str, int, list[float | None]]]  # URL, id and the other values
    query: str


def lists_subhaloes(source: ScienceTable) -> bool:
    return {"host", "id"} <= source.table.roles.keys() and will_search(source, source.table.roles["host"])


def _hosted_by(halo: HaloRow) -> Match:
    roles = halo.table.roles
    epoch = {roles["snapshot"]: halo.snapnum} if halo.source.at_snapshot(halo.snapnum) else {}
    return {roles["host"]: halo.value("id"), **epoch}


def have_subhaloes(haloes: Sequence[HaloRow]) -> list[bool]:
    source = haloes[0].source
    is_subhalo = f"NOT ({source.distinct_condition()})", f"{source.role('id')} <> {source.role('host')}"
    return have_rows(source, list(map(_hosted_by, haloes)), *is_subhalo)


def subhaloes_query(halo: HaloRow, selected: str = "*") -> str:
    source, own = halo.source, halo.value("id")
    has_host = f"NOT ({source.distinct_condition()})" if own == 0 else ""  # a host of 0 may mean that there is none
    clause = where(*conditions_for(_hosted_by(halo)), has_host, f"{source.role('id')} <> {own}").strip()
    return f"SELECT {selected}\nFROM {source.name}\n{clause}{source.order_by_mass}"


def subhaloes_of(halo: HaloRow) -> Subhaloes | None:
    source, table = halo.source, halo.table
    if halo.by_position or not lists_subhaloes(source):
        return None
    candidates = table.role("mass"), source.column_with("phys.veloc.rotat;stat.max", "phys.veloc.dispersion")
    columns = {column.name: axis_label(column) for column in candidates if column}
    shown = [*map(as_listed, dict.fromkeys([*identity_columns(table), *columns]))]
    if halo.position:
        shown.append(f"sim_distance({source.position()}, {', '.join(map(literal, halo.position))}) AS separation")
        columns["separation"] = labelled("Distance", source.length_unit)
    largest = f"TOP {LISTED_SUBHALOES} COUNT(*) OVER () AS all_found, {', '.join(shown)}"
    rows = rows_if_quick(source.catalog, subhaloes_query(halo, largest))
    if rows is None:
        return None
    key = table.column(identity_columns(table)[0])
    listed = [(halo_url(table, row), as_written(key, row[key.name]), [row[name] for name in columns]) for row in rows]
    headings = [(digits_column(table.columns, key) or key).name, *columns.values()]
    count = rows[0]["all_found"] if rows else 0
    return Subhaloes(table.name, count, headings, listed, subhaloes_query(halo, ", ".join(shown)))
