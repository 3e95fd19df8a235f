"""Running one query."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass

import psycopg2
import psycopg2.errors
import pyarrow as pa

from tapservice.adql import CompiledQuery, compile_query
from tapservice.adql.variables import with_values
from tapservice.db.copy_out import CopyStream
from tapservice.engine.params import simulation_params
from tapservice.engine.postgres.connections import PRIMARY, Server, Slot
from tapservice.engine.postgres.errors import translate
from tapservice.engine.postgres.replicas import replica_for
from tapservice.errors import LimitError, UnavailableError
from tapservice.formats.rows import Result
from tapservice.metadata import Catalog, Param, Table
from tapservice.monitoring import counters

SHORT_SECONDS = 2.0
LONGEST_TIMEOUT_MS = 2**31 - 1


@dataclass(frozen=True)
class QueryPlan:
    """A query that is ready to run."""

    text: str  # with the values that its variables were given
    compiled: CompiledQuery
    params: tuple[Param, ...]
    max_rows: int | None

    @property
    def layout(self) -> Table:
        """The roles, box and keys that the result would have as a table."""
        return self.compiled.layout


@dataclass(frozen=True)
class TimeLimit:
    seconds: float
    advice: str = ""

    def error(self) -> LimitError:
        return LimitError(f"The query ran past its time limit of {self.seconds:g} s. {self.advice}".strip())


@dataclass
class LiveResult(Result):
    plan: QueryPlan | None = None
    row_count: int = 0  # so far
    is_whole: bool = False  # every row has arrived, so reading `batches` cannot fail


def plan_query(
    text: str,
    catalog: Catalog,
    *,
    language: str = "ADQL",
    max_rows: int | None = None,
    variables: Mapping[str, str] | None = None,
) -> QueryPlan:
    # One more row than wanted tells whether the limit cut anything.
    fetched = max_rows and max_rows + 1
    compiled = compile_query(text, catalog, language=language, max_rows=fetched, variables=variables)
    params = simulation_params(compiled, catalog)
    if language.lower() == "postgresql":  # LOG means something else there, so the text alone does not tell the rows
        params += (Param("query_language", "PostgreSQL", ucd="meta.note", description="The LANG of the query"),)
    return QueryPlan(with_values(text, variables or {}, compiled.variables), compiled, params, max_rows)


@contextmanager
def execute(plan: QueryPlan, limit: TimeLimit, watch: Callable[[], None] = lambda: None) -> Iterator[LiveResult]:
    """Yield the result once its first batch is in, so that most failures come before anything is sent.

    `watch` is called several times a second while rows are awaited; if it raises, the query is cancelled.
    """
    warnings = tuple(warning.message for warning in plan.compiled.warnings)
    result = LiveResult(tuple(plan.compiled.columns), (), plan.text, plan.params, warnings, plan=plan)
    if plan.max_rows == 0:
        result.overflowed = result.is_whole = True
        yield result
        return
    started = time.monotonic()

    def begin_on(server: Server) -> ExitStack:
        """Fetch the first batch, and return what must stay open for the rest."""
        counters.count("queries_total", server=server.kind)
        result.row_count = 0
        with ExitStack() as held:
            slot = held.enter_context(server.slot())
            run = held.enter_context(closing(_Run(plan, limit, started, watch, slot, result)))
            first = run.next_batch()
            if result.is_whole:  # the connection is free for others while a short result is written
                result.batches = [first] if first.num_rows else []
                return ExitStack()
            slot.become_long()
            result.batches = run.batches_from(first)
            return held.pop_all()

    replica = replica_for(plan.compiled.tables)
    try:
        resources = begin_on(replica or PRIMARY)
    except UnavailableError:  # the replica has died, is busy, or cancelled the query to replay the primary's log
        if not replica:
            raise
        counters.count("replica_retries_total")
        resources = begin_on(PRIMARY)
    with resources:
        yield result


@contextmanager
def run_query(
    text: str, catalog: Catalog, *, seconds: float, max_rows: int | None = None, language: str = "ADQL"
) -> Iterator[LiveResult]:
    with execute(plan_query(text, catalog, language=language, max_rows=max_rows), TimeLimit(seconds)) as result:
        yield result


class _Run:
    def __init__(
        self,
        plan: QueryPlan,
        limit: TimeLimit,
        started: float,
        watch: Callable[[], None],
        slot: Slot,
        result: LiveResult,
    ) -> None:
        self._plan, self._limit, self._caller_watch, self._slot, self._result = plan, limit, watch, slot, result
        self._started = time.monotonic()
        self._deadline = started + limit.seconds
        left_ms = max((self._deadline - self._started) * 1000, 1)
        timeout = 0 if left_ms > LONGEST_TIMEOUT_MS else math.ceil(left_ms)
        self._stream = CopyStream(
            slot.connection,
            plan.compiled.sql,
            plan.compiled.columns,
            preamble=f"SET LOCAL statement_timeout = {timeout}; ",
            deadline=self._deadline,
            watch=self._watch,
        )

    def batches_from(self, first: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
        yield first
        while not self._result.is_whole:
            if (batch := self.next_batch()).num_rows:
                yield batch

    def next_batch(self) -> pa.RecordBatch:
        try:
            batch = self._stream.next_batch()
        except TimeoutError:
            raise self._limit.error() from None
        except psycopg2.Error as error:
            if isinstance(error, psycopg2.errors.QueryCanceled) and time.monotonic() >= self._deadline:
                raise self._limit.error() from None
            raise translate(error, self._plan.compiled) from error
        result, max_rows = self._result, self._plan.max_rows
        if max_rows is not None and result.row_count + batch.num_rows > max_rows:
            batch = batch.slice(0, max_rows - result.row_count)
            result.overflowed = True
        result.row_count += batch.num_rows
        counters.count("query_rows_total", batch.num_rows)
        result.is_whole = self._stream.finished
        return batch

    def close(self) -> None:
        self._stream.close()

    def _watch(self) -> None:
        self._caller_watch()
        if time.monotonic() - self._started > SHORT_SECONDS:
            self._slot.become_long()
