"""From a caller's request to its result. Sync queries and jobs both come this way."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial

import pyarrow as pa
from django.db import connection

from tapservice.accounts import mydb
from tapservice.accounts.callers import Caller
from tapservice.catalog.visible import catalog_for
from tapservice.config import get_config
from tapservice.engine.execution import LiveResult, QueryPlan, TimeLimit, execute, plan_query
from tapservice.engine.postgres.errors import StaleCatalogError
from tapservice.errors import LimitError
from tapservice.formats.rows import arrow_schema
from tapservice.jobs.request import QueryRequest
from tapservice.jobs.uploads import Parts, uploaded_tables
from tapservice.jobs.watching import with_deadline
from tapservice.metadata import Catalog, Column, DataType, Table

_SAVED_COLUMNS = (
    Column("table_name", DataType.TEXT, ucd="meta.id", description="The table that was saved", ascii=True),
    Column("row_count", DataType.BIGINT, ucd="meta.number", description="Its number of rows"),
)


@dataclass(frozen=True)
class Saved:
    """What SELECT ... INTO has done."""

    table_name: str
    row_count: int
    warnings: tuple[str, ...]

    def as_result(self, query: str) -> LiveResult:
        batch = pa.record_batch([[self.table_name], [self.row_count]], arrow_schema(_SAVED_COLUMNS))
        return LiveResult(_SAVED_COLUMNS, [batch], query, warnings=self.warnings, row_count=1, is_whole=True)


@dataclass(frozen=True, kw_only=True)
class _TimeLeft(TimeLimit):
    whole: TimeLimit

    def error(self) -> LimitError:
        return self.whole.error()


def row_limit(request: QueryRequest) -> int | None:
    limits = [limit for limit in (request.max_rows, get_config().max_rows or None) if limit is not None]
    return min(limits, default=None)


@contextmanager
def open_result(
    request: QueryRequest,
    parts: Parts,
    caller: Caller,
    limit: TimeLimit,
    watch: Callable[[], None],
    record: Callable[[Saved], None] = lambda saved: None,
) -> Iterator[LiveResult]:
    """`record` is called in the transaction that enters the table of an INTO."""

    def start(catalog: Catalog) -> LiveResult:
        plan_with = partial(plan_query, request.query, catalog, language=request.language, variables=request.variables)
        plan = plan_with(max_rows=row_limit(request))
        if plan.compiled.into and plan.max_rows != 0:
            # A row limit is for what is sent. A table that it had cut would look whole ever after.
            return save(plan_with(max_rows=None), plan.compiled.into)
        return stack.enter_context(run(plan))

    @contextmanager
    def run(plan: QueryPlan) -> Iterator[LiveResult]:
        connection.close()  # back to the pool, which is far smaller than the number of threads that may be waiting
        with execute(plan, limit, watch) as result:
            check_uploads()
            result.warnings += tuple(notes)
            yield result

    def save(plan: QueryPlan, name: str) -> LiveResult:
        def describe(table: Table) -> Saved:
            return Saved(table.qualified_name, table.row_count, rows.warnings)

        def confirm(table: Table) -> None:
            watch()
            record(describe(table))

        mydb.check_free(caller, name)
        with run(plan) as rows:
            return describe(mydb.create(caller, name, rows, plan.layout, confirm)).as_result(plan.text)

    with ExitStack() as stack:
        notes: list[str] = []
        deadline = time.monotonic() + limit.seconds
        late = LimitError(f"The uploads were not stored within the time limit of {limit.seconds:g} s. {limit.advice}")
        timed = with_deadline(watch, limit.seconds, late)
        uploads, check_uploads = stack.enter_context(uploaded_tables(request, parts, caller, notes, timed))
        if uploads:
            limit = _TimeLeft(deadline - time.monotonic(), whole=limit)
        try:
            # Uploads may have taken a while, so the catalogue is then read afresh.
            result = start(catalog_for(caller.viewer).with_tables(uploads) if uploads else caller.catalog())
        except StaleCatalogError:
            result = start(catalog_for(caller.viewer).with_tables(uploads))
        yield result
