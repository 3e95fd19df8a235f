"""Runs a query as a COPY on a replica, or else on the primary."""

import math
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import cache

import psycopg2.errors

from tapservice.adql import BoundQuery, CompiledQuery
from tapservice.adql.dialects.postgres import POSTGRES
from tapservice.adql.workload.model import Workload
from tapservice.db.copy_out import CopyStream
from tapservice.engine.estimates import Cost, PlannedRead
from tapservice.engine.executors import BatchStream, Executor, ServerStatus
from tapservice.engine.postgres import costs, plans
from tapservice.engine.postgres.connections import PRIMARY, QueryServer
from tapservice.engine.postgres.errors import translate_error
from tapservice.engine.postgres.replicas import choose_replica, replicas
from tapservice.errors import UnavailableError
from tapservice.metadata import InlineRows
from tapservice.monitoring import counters

SHORT_QUERY_SECONDS = 2.0
MAX_TIMEOUT_MS = 2**31 - 1


class PostgresExecutor(Executor):
    name = "postgres"
    dialect = POSTGRES

    def can_serve(self, query: BoundQuery) -> bool:
        return all(table.in_postgres or isinstance(table.storage, InlineRows) for table in query.tables)

    def refusal(self, query: BoundQuery) -> str:
        for table in query.tables:
            if table.in_parquet and not table.in_postgres:
                return (
                    f"The engine postgres cannot read {table.qualified_name}, which lies only in Parquet. "
                    "Use duckdb, or leave the choice to the service. "
                    f"The operator can put it in PostgreSQL too, with `cosmotap store {table.stored_name} both`."
                )
        return super().refusal(query)

    def cost(self, workload: Workload) -> Cost:
        return costs.cost(workload)

    def explain(self, query: CompiledQuery, workload: Workload, deadline: float) -> list[PlannedRead]:
        with PRIMARY.pool.borrow(PRIMARY.connect) as connection, connection.cursor() as cursor:
            try:
                return plans.planned_reads(cursor, _timeout_preamble(deadline), query, workload)
            except psycopg2.Error as error:
                raise _failure(error, query, deadline) from error

    def run(self, query: CompiledQuery, deadline: float, check_cancelled: Callable[[], None]) -> BatchStream:
        if replica := choose_replica(query.tables):
            with closing(_run_on(replica, query, deadline, check_cancelled)) as stream:
                try:
                    first = next(stream)
                except UnavailableError:  # it has died, is busy, or cancelled the query to replay the primary's log
                    counters.count("replica_retries_total")
                else:
                    yield first
                    yield from stream
                    return
        yield from _run_on(PRIMARY, query, deadline, check_cancelled)

    def server_statuses(self) -> list[ServerStatus]:
        return [ServerStatus(replica.kind, str(replica.number), replica.is_up) for replica in replicas()]


def _run_on(
    server: QueryServer, query: CompiledQuery, deadline: float, check_cancelled: Callable[[], None]
) -> BatchStream:
    """A query that is slow, or has more than one batch, also needs one of the server's slots for long queries."""

    @cache  # so that it takes only one
    def take_long_slot() -> None:
        long_slot.enter_context(server.long_slots.held())

    def on_wait() -> None:
        check_cancelled()
        if time.monotonic() - started > SHORT_QUERY_SECONDS:
            take_long_slot()

    counters.count("queries_total", server=server.kind)
    with ExitStack() as long_slot, server.pool.borrow(server.connect) as connection:
        started = time.monotonic()
        preamble = _timeout_preamble(deadline)
        stream = CopyStream(connection, query.sql, query.columns, preamble=preamble, deadline=deadline, on_wait=on_wait)
        try:
            batch = stream.next_batch()
            while not stream.finished:
                take_long_slot()
                yield batch, False
                batch = stream.next_batch()
        except psycopg2.Error as error:
            raise _failure(error, query, deadline) from error
        finally:
            stream.close()
    yield batch, True


def _timeout_preamble(deadline: float) -> str:
    left_ms = max((deadline - time.monotonic()) * 1000, 1)
    return f"SET LOCAL statement_timeout = {0 if left_ms > MAX_TIMEOUT_MS else math.ceil(left_ms)}; "


def _failure(error: psycopg2.Error, query: CompiledQuery, deadline: float) -> Exception:
    is_late = isinstance(error, psycopg2.errors.QueryCanceled) and time.monotonic() >= deadline
    return TimeoutError() if is_late else translate_error(error, query)
