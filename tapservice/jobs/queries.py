"""Turns a caller's request into its result, for sync queries and jobs alike."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa
from django.db import connection

from tapservice.accounts import mydb
from tapservice.accounts.callers import Caller
from tapservice.catalog.access import ANONYMOUS
from tapservice.catalog.visible import catalog_for
from tapservice.config import get_config
from tapservice.engine.execution import LiveResult, QueryPlan, TimeLimit, execute, plan_query
from tapservice.engine.executors import StaleCatalogError
from tapservice.engine.functions.computation import Report
from tapservice.engine.origin import data_origin
from tapservice.errors import LimitError
from tapservice.formats.rows import arrow_schema
from tapservice.jobs.cancellation import with_deadline
from tapservice.jobs.request import QueryRequest
from tapservice.jobs.uploads import Parts, uploaded_tables
from tapservice.metadata import Catalog, Column, DataType, Table
from tapservice.metadata.origin import DataOrigin

_SAVED_COLUMNS = (
    Column("table_name", DataType.TEXT, ucd="meta.id", description="The table that was saved", ascii=True),
    Column("row_count", DataType.BIGINT, ucd="meta.number", description="Its number of rows"),
)


@dataclass(frozen=True)
class SavedTable:
    """The table that SELECT ... INTO has created."""

    table_name: str
    row_count: int
    warnings: tuple[str, ...]
    engine: str = ""
    origin: DataOrigin | None = None

    def as_result(self, query: str) -> LiveResult:
        batch = pa.record_batch([[self.table_name], [self.row_count]], arrow_schema(_SAVED_COLUMNS))
        return LiveResult(
            _SAVED_COLUMNS,
            [batch],
            query,
            warnings=self.warnings,
            engine=self.engine,
            row_count=1,
            is_whole=True,
            origin=self.origin,
        )


def row_limit(request: QueryRequest) -> int | None:
    limits = [limit for limit in (request.max_rows, get_config().max_rows or None) if limit is not None]
    return min(limits, default=None)


@contextmanager
def open_result(
    request: QueryRequest,
    parts: Parts,
    caller: Caller,
    limit: TimeLimit,
    check_cancelled: Callable[[], None],
    record: Callable[[SavedTable], None] = lambda saved: None,
    report: Report = lambda fraction, step: None,
) -> Iterator[LiveResult]:
    """`record` is called in the transaction that registers the table of an INTO."""

    def start(catalog: Catalog) -> LiveResult:
        plan_with = partial(
            plan_query,
            request.query,
            catalog,
            language=request.language,
            variables=request.variables,
            engine=request.engine,
        )
        plan = plan_with(max_rows=row_limit(request))
        if into := plan.max_rows != 0 and plan.compiled.into:
            mydb.check_free(caller, into)
            # The row limit applies only to results that are sent. A table that it had cut would later seem complete.
            plan = plan_with(max_rows=None)
        origin = data_origin(
            plan,
            catalog,
            address=request.address,
            request_path="" if plan.compiled.into else request.sync_path(plan.text),
            protocol=request.protocol,
            public=lambda: catalog if caller.viewer == ANONYMOUS else catalog_for(ANONYMOUS, caller.version),
        )
        connection.close()  # back to the pool, which is far smaller than the number of threads that may be waiting
        result = stack.enter_context(execute(plan, limit, check_cancelled, report))
        check_intact()
        result.warnings += tuple(notes)
        result.origin = replace(origin, links=()) if into else origin
        return save(plan, result, into) if into else result

    def save(plan: QueryPlan, rows: LiveResult, name: str) -> LiveResult:
        def describe(table: Table) -> SavedTable:
            return SavedTable(table.qualified_name, table.row_count, rows.warnings, rows.engine, rows.origin)

        def confirm(table: Table) -> None:
            check_cancelled()
            record(describe(table))

        return describe(mydb.create(caller, name, rows, plan.compiled.layout, confirm)).as_result(plan.text)

    with ExitStack() as stack:
        notes: list[str] = []
        started = time.monotonic()
        late = LimitError(f"The uploads were not stored within the time limit of {limit.seconds:g} s. {limit.advice}")
        timed_check = with_deadline(check_cancelled, limit.seconds, late)
        uploads, check_intact = stack.enter_context(uploaded_tables(request, parts, caller, notes, timed_check))
        if uploads:
            limit = replace(limit, spent=time.monotonic() - started)
        try:
            # Uploads may have taken a while, so the catalogue is then read afresh.
            result = start(catalog_for(caller.viewer).with_tables(uploads) if uploads else caller.catalog())
        except StaleCatalogError:
            limit = replace(limit, spent=time.monotonic() - started)  # table functions may have run for long
            result = start(catalog_for(caller.viewer).with_tables(uploads))
        yield result
