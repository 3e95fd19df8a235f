"""Defines the protocol that each engine implements, and chooses the engine for a query."""

from collections.abc import Callable, Generator, Iterable
from functools import cache
from typing import NamedTuple, Protocol

import pyarrow as pa
from django.utils.module_loading import import_string

from tapservice.adql import BoundQuery, CompiledQuery
from tapservice.adql.dialects import Dialect
from tapservice.errors import QueryError, UnavailableError

# In order of preference.
EXECUTORS = ["tapservice.engine.postgres.executor.PostgresExecutor", "tapservice.engine.duckdb.executor.DuckDBExecutor"]

# Each batch of a result, and whether it is the last. Only the last may be empty.
BatchStream = Generator[tuple[pa.RecordBatch, bool], None, None]


class ServerStatus(NamedTuple):
    kind: str  # such as "replica"
    name: str
    is_up: bool


class StaleCatalogError(UnavailableError):
    """A table was dropped or replaced after the query was compiled. Compile it again with a fresh catalogue."""

    retry_after = 1


class Executor(Protocol):
    """Runs queries on one engine. All threads of a process share one instance."""

    name: str  # as ENGINE spells it
    dialect: Dialect

    def can_serve(self, query: BoundQuery) -> bool:
        """Whether the engine can read the storage of each of the query's tables."""

    def run(self, query: CompiledQuery, deadline: float, check_cancelled: Callable[[], None]) -> BatchStream:
        """Yield the result, and release the query's resources before the last batch. Closing the stream cancels it.

        Call `check_cancelled` several times a second while waiting, and let its exception through. Raise TimeoutError
        once `time.monotonic()` passes the deadline, and a CosmotapError for any other failure.
        """

    def server_statuses(self) -> Iterable[ServerStatus]:
        """Report on the servers that the engine uses besides the main database."""


@cache
def executors() -> tuple[Executor, ...]:
    return tuple(import_string(path)() for path in EXECUTORS)


def choose_executor(query: BoundQuery, engine: str = "") -> Executor:
    for executor in executors():
        if (not engine or engine == executor.name) and executor.can_serve(query):
            return executor
    raise QueryError(f"No engine of this service can read {', '.join(each.qualified_name for each in query.tables)}.")


def server_statuses() -> list[ServerStatus]:
    return [status for executor in executors() for status in executor.server_statuses()]
