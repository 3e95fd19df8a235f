"""Runs and caches the pages' own short queries. Pages read rows only here, through the same engine as TAP."""

import hashlib
import math
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import pyarrow as pa
from django.core.cache.backends.locmem import LocMemCache

from tapservice.engine.execution import QueryPlan, TimeLimit, execute, plan_query
from tapservice.errors import LimitError
from tapservice.formats.rows import arrow_schema
from tapservice.metadata import Catalog
from tapservice.web.explore.tables import ScienceTable

PAGE_SECONDS = 8.0
MOST_SCANNED_ROWS = 50_000_000  # of Parquet, for one query of a page: about a second

Row = dict[str, Any]
Figure = dict[str, Any]  # as frontend/src/plots/figure.ts defines it
Value = TypeVar("Value")

_cache = LocMemCache("explore", {"TIMEOUT": None, "OPTIONS": {"MAX_ENTRIES": 100}})


class LongScanError(LimitError):
    """A page would have to scan a large table. It should leave out the part that needs that, if it can."""


def is_quick(catalog: Catalog, query: str) -> bool:
    return not _long_scan(plan_query(query, catalog))


def _long_scan(plan: QueryPlan) -> str:
    """Name a table in Parquet of which too much would be read. Its files serve fewer searches than indexes do."""
    if all(table.in_postgres or table.row_count <= MOST_SCANNED_ROWS for table in plan.compiled.tables):
        return ""
    reads = plan.executor.explain(plan.compiled, plan.workload(), time.monotonic() + PAGE_SECONDS)
    return next((each.read.table.qualified_name for each in reads if each.rows > MOST_SCANNED_ROWS), "")


def query_table(catalog: Catalog, query: str) -> pa.Table:
    """Run a query, which must limit its own rows, and return its whole result."""
    if name := _long_scan(plan := plan_query(query, catalog)):
        raise LongScanError(f"This page would have to read much of {name}, which is too large. Write a query instead.")
    with execute(plan, TimeLimit(PAGE_SECONDS)) as result:
        return pa.Table.from_batches(result.batches, arrow_schema(result.columns))


def query_rows(catalog: Catalog, query: str) -> list[Row]:
    """Return rows with None for each value that is not finite, which JSON could not carry."""
    return [
        {name: None if isinstance(value, float) and not math.isfinite(value) else value for name, value in row.items()}
        for row in query_table(catalog, query).to_pylist()
    ]


def rows_if_quick(catalog: Catalog, query: str) -> list[Row] | None:
    """For a part of a page that can be left out."""
    try:
        return query_rows(catalog, query)
    except LongScanError:
        return None


def cached(sources: list[ScienceTable | None], arguments: object, compute: Callable[[], Value]) -> Value:
    """Cache a value until its tables change. They are part of the key, so only a caller who sees them gets it."""
    versions = [each and (each.table, each.simulation.hubble, each.redshifts) for each in sources]
    return cast(Value, _cache.get_or_set(hashlib.sha256(repr((versions, arguments)).encode()).hexdigest(), compute))
