"""Lists a halo's largest subhaloes."""

from dataclasses import dataclass

from tapservice.adql.names import as_listed
from tapservice.web.explore.halo.counterparts import HaloRow
from tapservice.web.explore.queries import rows_if_quick
from tapservice.web.explore.tables import literal, where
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


def subhaloes_of(halo: HaloRow) -> Subhaloes | None:
    source, table = halo.source, halo.table
    if halo.by_position or not {"host", "id"} <= table.roles.keys() or not source.can_search(table.roles["host"]):
        return None
    own = halo.value("id")
    hosted = f"{source.role('host')} = {own}"
    has_host = f"NOT ({source.distinct_condition()})" if own == 0 else ""  # a host of 0 may mean that there is none
    clause = where(hosted, source.at_snapshot(halo.snapnum), has_host, f"{source.role('id')} <> {own}").strip()
    candidates = table.role("mass"), source.column_with("phys.veloc.rotat;stat.max", "phys.veloc.dispersion")
    columns = {column.name: axis_label(column) for column in candidates if column}
    shown = [*map(as_listed, dict.fromkeys([*identity_columns(table), *columns]))]
    if halo.position:
        shown.append(f"sim_distance({source.position()}, {', '.join(map(literal, halo.position))}) AS separation")
        columns["separation"] = labelled("Distance", source.length_unit)
    query = f"{', '.join(shown)}\nFROM {source.name}\n{clause}{source.order_by_mass}"
    rows = rows_if_quick(source.catalog, f"SELECT TOP {LISTED_SUBHALOES} COUNT(*) OVER () AS all_found, {query}")
    if rows is None:
        return None
    key = identity_columns(table)[0]
    listed = [(halo_url(table, row), row[key], [row[name] for name in columns]) for row in rows]
    count = rows[0]["all_found"] if rows else 0
    return Subhaloes(table.name, count, [key, *columns.values()], listed, f"SELECT {query}")
