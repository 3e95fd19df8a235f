"""From a caller's request to its result. Sync queries and jobs both come this way."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import pyarrow as pa
from django.db import connection

from tapservice.accounts import mydb
from tapservice.accounts.callers import Caller
from tapservice.catalog.visible import catalog_for
from tapservice.config import get_config
from tapservice.engine.execution import LiveResult, Plan, TimeLimit, execute, plan_query
from tapservice.engine.failures import StaleCatalogError
from tapservice.formats.rows import arrow_schema
from tapservice.jobs.request import QueryRequest
from tapservice.jobs.uploads import Parts, uploaded_tables
from tapservice.metadata import Catalog, Column, DataType

_SAVED_COLUMNS = (
    Column("table_name", DataType.TEXT, ucd="meta.id", description="The table that was saved", ascii=True),
    Column("row_count", DataType.BIGINT, ucd="meta.number", description="Its number of rows"),
)


def row_limit(request: QueryRequest) -> int | None:
    limits = [limit for limit in (request.max_rows, get_config().max_rows or None) if limit is not None]
    return min(limits, default=None)


@contextmanager
def open_result(
    request: QueryRequest, parts: Parts, caller: Caller, limit: TimeLimit, watch: Callable[[], None]
) -> Iterator[LiveResult]:
    def start(catalog: Catalog) -> LiveResult:
        plan_with = partial(plan_query, request.query, catalog, language=request.language, variables=request.variables)
        plan = plan_with(max_rows=row_limit(request))
        if plan.compiled.into and plan.max_rows != 0:
            # A row limit is for what is sent. A table that it had cut would look whole ever after.
            return _save(plan_with(max_rows=None), plan.compiled.into, caller, limit, watch)
        connection.close()  # back to the pool, which is far smaller than the number of threads that may be waiting
        return stack.enter_context(execute(plan, limit, watch))

    with ExitStack() as stack:
        notes: list[str] = []
        uploads = stack.enter_context(uploaded_tables(request, parts, caller, notes, watch))
        try:
            # Uploads may have taken a while, so the catalogue is then read afresh.
            result = start(catalog_for(caller.viewer).with_tables(uploads) if uploads else caller.catalog())
        except StaleCatalogError:
            result = start(catalog_for(caller.viewer).with_tables(uploads))
        result.warnings += tuple(notes)
        yield result


def _save(plan: Plan, name: str, caller: Caller, limit: TimeLimit, watch: Callable[[], None]) -> LiveResult:
    """Run SELECT ... INTO, whose own result is one row about the new table."""
    mydb.check_free(caller, name)
    connection.close()
    with execute(plan, limit, watch) as rows:
        table = mydb.create(caller, name, rows, plan.layout, watch)
    batch = pa.record_batch([[table.qualified_name], [table.row_count]], arrow_schema(_SAVED_COLUMNS))
    return LiveResult(_SAVED_COLUMNS, [batch], plan.text, warnings=rows.warnings, row_count=1, is_whole=True)
