"""Connects the store to PostgreSQL, and names the relations and locks of each load."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager, suppress
from typing import Any

import psycopg2
from psycopg2 import errors
from psycopg2.extensions import connection as Connection

from tapservice.config import get_config
from tapservice.db.connections import DATA_SCHEMA, connect, open_connection
from tapservice.db.errors import DatabaseUnreachableError, is_from_shard
from tapservice.errors import CosmotapError, InputError, LimitError
from tapservice.metadata import Partition, Table
from tapservice.store.layout import SKY_KEY

_MAX_CONNECTIONS = 8


class Session:
    """A connection on which each statement commits by itself, outside `transaction()`."""

    def __init__(self, shard: str = "") -> None:
        self.connection = _connect_shard(shard) if shard else connect(autocommit=True)
        self._shards: dict[str, Session] = {}
        # Nothing written here counts until it is published, and that commit flushes the log: the primary's alone.
        unflushed = "" if shard else "SET synchronous_commit = off;"
        # A session holds its load's locks, and may be idle for hours while the files are read.
        unlimited = "SET statement_timeout = 0; SET idle_session_timeout = 0;"
        self.run(f"{unflushed} {unlimited} SET client_connection_check_interval = '1s'")

    def on(self, shard: str) -> "Session":
        """Return a session on a shard, which ends with this one; or for no shard, this one."""
        if shard and (shard not in self._shards or self._shards[shard].connection.closed):
            self._shards[shard] = Session(shard)
        return self._shards[shard] if shard else self

    def run(self, sql: str, *values: Any) -> list[tuple]:
        with self.connection.cursor() as cursor:
            cursor.execute(sql, values or None)
            return cursor.fetchall() if cursor.description else []

    def value(self, sql: str, *values: Any) -> Any:
        return self.run(sql, *values)[0][0]

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self.run("BEGIN")
        try:
            yield
        except BaseException:
            with suppress(psycopg2.Error):
                self.run("ROLLBACK")
            raise
        self.run("COMMIT")

    def wait_for_lock(self, key: int) -> None:
        """Take an advisory lock. It waits a short while at a time, since Ctrl-C cannot interrupt a statement."""
        while True:
            with suppress(errors.LockNotAvailable), self.transaction():
                self.run("SET LOCAL lock_timeout = '1500ms'; SELECT pg_advisory_lock(%s)", key)
                return

    def partitions(self, table: Table) -> list[Partition]:
        """Return what holds a table's rows: its partitions, or else itself. Only remote ones come with their counts."""
        remote = {each.relation: each for each in table.postgres.remote_partitions}
        sql = "SELECT inhrelid::regclass::text FROM pg_inherits WHERE inhparent = %s::regclass ORDER BY inhrelid"
        names = [name for (name,) in self.run(sql, table.postgres.relation)] or [table.postgres.relation]
        return [remote.get(name) or Partition(name, 0) for name in names]

    def size_of(self, partitions: Sequence[Partition]) -> int:
        sql = "SELECT sum(pg_total_relation_size(name)) FROM unnest(%s::regclass[]) AS name"
        return sum(int(self.on(shard).value(sql, names)) for shard, names in by_shard(partitions).items())

    def close(self) -> None:
        for session in (*self._shards.values(), self):
            session.connection.close()


def _connect_shard(name: str) -> Connection:
    if (url := get_config().shards.get(name)) is None:
        raise CosmotapError(f"The table has rows on the shard {name}, which the setting shard_urls lacks. Add it.")
    try:
        return open_connection(url, {"search_path": "pg_catalog"}, autocommit=True)
    except DatabaseUnreachableError as error:
        raise CosmotapError(
            f"The shard {name} cannot be reached: {error.reason}\nStart it, or correct the setting shard_urls."
        ) from None


class StatementPool:
    """Runs statements side by side, each on a connection of its own. Closing it cancels those unfinished."""

    def __init__(self) -> None:
        cores = len(os.sched_getaffinity(0))
        self._count = min(max(cores, 2), _MAX_CONNECTIONS)
        # A table has about four indexes. PostgreSQL's parallel workers cost time unless cores are left for them.
        self._parallel_workers = max(cores // 4 - 1, 0)
        self._pool = ThreadPoolExecutor(self._count)
        self._futures: list[Future[None]] = []
        self._busy: set[Session] = set()

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
        # A request to cancel that arrives before its statement is lost, so repeat it.
        while running := [future for future in self._futures if not future.done()]:
            for session in self._busy.copy():
                with suppress(psycopg2.Error):
                    session.connection.cancel()
            wait(running, timeout=0.1)

    def submit(self, sql: str, shard: str) -> Future[None]:
        self._futures.append(self._pool.submit(self._run, sql, shard))
        return self._futures[-1]

    def _run(self, sql: str, shard: str) -> None:
        with closing(Session(shard)) as session:
            self._busy.add(session)
            try:
                session.run(f"SET maintenance_work_mem = '{max(get_config().memory_mb // (2 * self._count), 4)}MB'")
                session.run(f"SET max_parallel_maintenance_workers = {self._parallel_workers}")
                session.run(sql)
            finally:
                self._busy.remove(session)


def lock_key(*names: str) -> int:
    """Return the number of the advisory lock on a name."""
    digest = hashlib.sha256("\0".join(["cosmotap", *names]).lower().encode(errors="replace")).digest()
    return int.from_bytes(digest[:8], signed=True)


def relation_name(load: str, number: int) -> str:
    """Name a relation after the load that makes it, which holds `lock_key(load)` for as long as it lives."""
    return f"{DATA_SCHEMA}.t{load}_{number}"


def load_of(relation: str) -> str:
    return relation.removeprefix(f"{DATA_SCHEMA}.t").partition("_")[0]


def unqualified(relation: str) -> str:
    return relation.removeprefix(f"{DATA_SCHEMA}.")


def by_shard(partitions: Sequence[Partition]) -> dict[str, list[str]]:
    """Return the partitions' names by shard. The primary's are under the empty name."""
    shards = dict.fromkeys(each.shard for each in partitions)
    return {shard: [each.relation for each in partitions if each.shard == shard] for shard in shards}


def comma_list(values: Iterable[object]) -> str:
    return ", ".join(map(str, values))


def column_list(table: Table, names: Iterable[str], alias: str = "") -> str:
    return comma_list(alias + (SKY_KEY if name == SKY_KEY.name else table.column(name)).sql_name for name in names)


@contextmanager
def translate_errors(table: Table, *, on_shard: bool = False) -> Iterator[None]:
    """Turn those errors of PostgreSQL's that the data or the disk can cause into messages for the user."""
    title = table.qualified_name
    try:
        yield
    except errors.DiskFull:
        raise LimitError(
            f"The database's disk filled up while {title} was being stored. Nothing that is published has changed. "
            "Free some space, and run this again."
        ) from None
    except errors.ProgramLimitExceeded as error:
        reason = error.diag.message_primary or ""
        if reason.startswith("index row"):
            raise InputError(f"{title} has a value too long to be indexed. Leave its column unindexed.") from None
        raise InputError(f"{title} is too wide for PostgreSQL ({reason}). Leave out some columns.") from None
    except errors.TooManyColumns as error:
        raise InputError(f"{title} cannot be stored: PostgreSQL {error.diag.message_primary}.") from None
    except errors.UndefinedTable as error:
        if not (on_shard or is_from_shard(error)):
            raise InputError(f"{title} was dropped while it was being worked on. Run this again.") from None
        named = [each.shard for each in table.postgres.remote_partitions if f'"{each.relation}"' in str(error)]
        raise CosmotapError(
            f"{f'The shard {named[0]}' if named else 'A shard'} no longer has its rows of {title}. "
            "Check shard_urls, or load the table again with --replace, or drop it."
        ) from None
    except errors.CharacterNotInRepertoire:
        raise InputError(f"{title} holds text that is not valid UTF-8. Convert it, and load it again.") from None
