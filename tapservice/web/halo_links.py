"""Builds the URLs of halo pages, for rows and for the columns of a result."""

from typing import Any

from django.urls import reverse

from tapservice.adql import CompiledQuery
from tapservice.engine.halo_ids import HaloKey, halo_key, halo_links
from tapservice.metadata import Catalog, Table
from tapservice.metadata.unsigned import as_written

__all__ = ["HaloKey", "halo_key", "halo_url", "identity_columns", "result_links"]


def result_links(compiled: CompiledQuery, catalog: Catalog) -> dict[str, dict[str, str | None]]:
    """Map each result column of halo ids to the haloes' table and, if it is needed, the column of their snapshot."""
    return {
        link.column: {"simulation": link.simulation, "table": link.table, "snapshot": link.snapshot}
        for link in halo_links(compiled, catalog)
    }


def halo_url(table: Table, row: dict[str, Any]) -> str:
    """Return the page of a row that has the table's key columns, or "" if it has none."""
    if not (key := halo_key(table)):
        return ""
    path = reverse("web:halo", args=(table.schema, table.name, as_written(table.column(key.id), row[key.id])))
    return f"{path}?snapnum={row[key.snapshot]}" if key.snapshot else path


def identity_columns(table: Table) -> list[str]:
    """Return the columns that `halo_url` and a halo's tooltip need. The first identifies the halo."""
    key = halo_key(table)
    names = [key and key.id, *(table.roles.get(role) for role in ("id", "snapshot", "mass"))]
    return list(dict.fromkeys(name for name in names if name))
