"""The short queries that pages make for themselves, through the same engine as TAP."""

import hashlib
import math
from collections.abc import Callable
from typing import Any, TypeVar

import pyarrow as pa
from django.core.cache.backends.locmem import LocMemCache
from django.urls import reverse

from tapservice.engine.execution import run_query
from tapservice.formats.rows import arrow_schema
from tapservice.metadata import Catalog, Table
from tapservice.web.explore.haloes import Haloes
from tapservice.web.halo_links import halo_key

PAGE_SECONDS = 8.0

Row = dict[str, Any]
Figure = dict[str, Any]  # as frontend/src/plots/figure.ts defines it
Value = TypeVar("Value")

_cache = LocMemCache("explore", {"TIMEOUT": None, "OPTIONS": {"MAX_ENTRIES": 100}})


def read(catalog: Catalog, query: str) -> pa.Table:
    """The query must bound its own rows."""
    with run_query(query, catalog, seconds=PAGE_SECONDS) as result:
        return pa.Table.from_batches(result.batches, arrow_schema(result.columns))


def read_rows(catalog: Catalog, query: str) -> list[Row]:
    """Return rows with None for each value that is not finite, which JSON could not carry."""
    return [
        {name: None if isinstance(value, float) and not math.isfinite(value) else value for name, value in row.items()}
        for row in read(catalog, query).to_pylist()
    ]


def cached(sources: list[Haloes | None], question: object, answer: Callable[[], Value]) -> Value:
    """Remember an answer while its tables stay as they are. They are in the key, so only who sees them gets it."""
    versions = [each and (each.table, each.simulation.hubble, each.redshifts) for each in sources]
    key = hashlib.sha256(repr((versions, question)).encode()).hexdigest()
    value: Value | None = _cache.get(key)
    if value is None:
        _cache.set(key, value := answer())
    return value


def halo_url(table: Table, row: Row) -> str:
    """Return the page of a row that has the table's key columns, or "" if it has none."""
    if not (key := halo_key(table)):
        return ""
    path = reverse("web:halo", args=(table.schema, table.name, row[key.id]))
    return f"{path}?snapnum={row[key.snapshot]}" if key.snapshot else path


def naming_columns(table: Table) -> list[str]:
    """Return the columns that `halo_url` and a halo's caption need."""
    key = halo_key(table)
    names = [key and key.id, *(table.roles.get(role) for role in ("id", "snapshot", "mass"))]
    return list(dict.fromkeys(name for name in names if name))
