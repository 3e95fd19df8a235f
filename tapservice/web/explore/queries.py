"""Runs and caches the pages' own short queries. Pages read rows only here, through the same engine as TAP."""

import hashlib
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import pyarrow as pa
from django.core.cache.backends.locmem import LocMemCache

from tapservice.engine.execution import run_query
from tapservice.formats.rows import arrow_schema
from tapservice.metadata import Catalog
from tapservice.web.explore.tables import ScienceTable

PAGE_SECONDS = 8.0

Row = dict[str, Any]
Figure = dict[str, Any]  # as frontend/src/plots/figure.ts defines it
Value = TypeVar("Value")

_cache = LocMemCache("explore", {"TIMEOUT": None, "OPTIONS": {"MAX_ENTRIES": 100}})


def query_table(catalog: Catalog, query: str) -> pa.Table:
    """Run a query, which must limit its own rows, and return its whole result."""
    with run_query(query, catalog, seconds=PAGE_SECONDS) as result:
        return pa.Table.from_batches(result.batches, arrow_schema(result.columns))


def query_rows(catalog: Catalog, query: str) -> list[Row]:
    """Return rows with None for each value that is not finite, which JSON could not carry."""
    return [
        {name: None if isinstance(value, float) and not math.isfinite(value) else value for name, value in row.items()}
        for row in query_table(catalog, query).to_pylist()
    ]


def cached(sources: list[ScienceTable | None], arguments: object, compute: Callable[[], Value]) -> Value:
    """Cache a value until its tables change. They are part of the key, so only a caller who sees them gets it."""
    versions = [each and (each.table, each.simulation.hubble, each.redshifts) for each in sources]
    return cast(Value, _cache.get_or_set(hashlib.sha256(repr((versions, arguments)).encode()).hexdigest(), compute))
