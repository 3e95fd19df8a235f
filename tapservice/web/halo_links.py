"""Decides which rows have a halo page, builds its URL, and finds the result columns that link to one."""

from dataclasses import dataclass
from typing import Any

from django.urls import reverse

from tapservice.adql import CompiledQuery
from tapservice.catalog.listing import key_target
from tapservice.metadata import Catalog, Table, TableKind


@dataclass(frozen=True)
class HaloKey:
    """The columns that pick out one halo: /sim/SIM/TABLE/ID, with ?snapnum= where ids restart in each snapshot."""

    id: str
    snapshot: str | None = None


def halo_key(table: Table) -> HaloKey | None:
    if table.kind in (TableKind.PARTICLES, TableKind.PROFILES, TableKind.MEMBERS):
        return None
    if table.tree:
        return HaloKey(table.tree.node)
    name, snapshot = table.roles.get("id"), table.roles.get("snapshot")
    if not name or "mass" not in table.roles or not table.column(name).type.is_integer:
        return None
    if table.primary_key == (name,):
        return HaloKey(name)
    if set(table.primary_key) == {name, snapshot}:
        return HaloKey(name, snapshot if len(table.snapshots) > 1 else None)
    return None


def result_links(compiled: CompiledQuery, catalog: Catalog) -> dict[str, dict[str, str | None]]:
    """Map each result column of halo ids to the haloes' table and, if it is needed, the column of their snapshot."""
    links = {}
    for column, origin in zip(compiled.columns, compiled.origins, strict=True):
        target = origin and _linked_table(catalog, origin[0], origin[1].name)
        if not (target and catalog.simulation(target.schema) and (key := halo_key(target))):
            continue
        # Only the roles say that an id and a snapshot come from the same row, and not from two sides of a join.
        is_paired = column.name in (compiled.roles.get("id"), compiled.roles.get("host"))
        snapshot = compiled.roles.get("snapshot") if key.snapshot and is_paired else None
        if snapshot or not key.snapshot:
            links[column.name] = {"simulation": target.schema, "table": target.name, "snapshot": snapshot}
    return links


def _linked_table(catalog: Catalog, table: Table, name: str) -> Table | None:
    key = halo_key(table)
    if key and (name == key.id or (name == table.roles.get("host") and key.id == table.roles.get("id"))):
        return table
    for foreign_key in table.foreign_keys:
        target = key_target(catalog, table, foreign_key) if foreign_key.columns == (name,) else None
        if target and halo_key(target) == HaloKey(foreign_key.target_columns[0]):
            return target
    return None


def halo_url(table: Table, row: dict[str, Any]) -> str:
    """Return the page of a row that has the table's key columns, or "" if it has none."""
    if not (key := halo_key(table)):
        return ""
    path = reverse("web:halo", args=(table.schema, table.name, row[key.id]))
    return f"{path}?snapnum={row[key.snapshot]}" if key.snapshot else path


def identity_columns(table: Table) -> list[str]:
    """Return the columns that `halo_url` and a halo's tooltip need. The first identifies the halo."""
    key = halo_key(table)
    names = [key and key.id, *(table.roles.get(role) for role in ("id", "snapshot", "mass"))]
    return list(dict.fromkeys(name for name in names if name))
