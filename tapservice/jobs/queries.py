"""From a caller's request to its result. Sync queries and jobs both come this way."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from django.db import connection

from tapservice.accounts.callers import Caller
from tapservice.config import get_config
from tapservice.engine.execution import LiveResult, TimeLimit, execute, plan_query
from tapservice.engine.failures import StaleCatalogError
from tapservice.errors import QueryError
from tapservice.jobs.request import QueryRequest
from tapservice.jobs.uploads import Parts, uploaded_tables
from tapservice.metadata import Table


def row_limit(request: QueryRequest) -> int | None:
    limits = [limit for limit in (request.max_rows, get_config().max_rows or None) if limit is not None]
    return min(limits, default=None)


@contextmanager
def open_result(
    request: QueryRequest, parts: Parts, caller: Caller, limit: TimeLimit, watch: Callable[[], None]
) -> Iterator[LiveResult]:
    def start(uploads: tuple[Table, ...]) -> LiveResult:
        plan = plan_query(
            request.query,
            caller.catalog().with_tables(uploads),
            language=request.language,
            max_rows=row_limit(request),
            variables=request.variables,
        )
        if plan.compiled.into:
            raise QueryError("INTO needs an account: sign in first.")
        connection.close()  # back to the pool, which is far smaller than the number of threads that may be waiting
        return stack.enter_context(execute(plan, limit, watch))

    with ExitStack() as stack:
        uploads = stack.enter_context(uploaded_tables(request.uploads, parts, caller))
        try:
            result = start(uploads)
        except StaleCatalogError:
            result = start(uploads)
        yield result
