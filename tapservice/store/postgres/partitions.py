"""Copies sorted rows into new PostgreSQL tables, and indexes them."""

import os
import socket
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import chain
from types import SimpleNamespace
from typing import Any

import psycopg2
import pyarrow as pa

from tapservice import progress
from tapservice.formats import pgcopy
from tapservice.formats.rows import Rows
from tapservice.metadata import Partition, Table
from tapservice.store.distributions import TableHistograms
from tapservice.store.postgres import indexing, layout, shards
from tapservice.store.postgres.session import Session, StatementPool, comma_list
from tapservice.store.protocol import OrderedRows
from tapservice.store.sorted_input import BatchSplitter

# For fewer rows, a thread or another connection costs more than it saves.
PARALLEL_FROM_ROWS = 50_000
_SOCKET_BYTES = 4 << 20


def attach_sql(partition: Partition, parent: str) -> str:
    return (
        f"ALTER TABLE {parent} ATTACH PARTITION {partition.relation} FOR VALUES IN ({comma_list(partition.snapshots)})"
    )


def _column_definitions(table: Table) -> str:
    return comma_list([f"{each.sql_name} {each.sql_type}" for each in layout.physical_columns(table)])


def create_parent(session: Session, table: Table, partitions: Sequence[Partition]) -> None:
    parent, snapshot = table.postgres.relation, table.column(table.roles["snapshot"]).sql_name
    with session.transaction():
        session.run(f"CREATE TABLE {parent} ({_column_definitions(table)}) PARTITION BY LIST ({snapshot})")
        for partition in partitions:
            session.run(attach_sql(partition, parent))


def write(session: Session, table: Table, rows: OrderedRows, partitions: Sequence[Partition], *, logged: bool) -> Table:
    """Fill and index the partitions. Return the table with the new rows in its distributions and its storage."""
    remote = tuple(each for each in partitions if each.shard)
    storage = replace(table.postgres, remote_partitions=table.postgres.remote_partitions + remote)
    histograms = TableHistograms(table, rows.extents)
    columns = tuple(layout.physical_columns(table))
    row_count = rows.table.row_count
    parallel = row_count >= PARALLEL_FROM_ROWS
    splitter = BatchSplitter(histograms.counting(rows.batches()))
    builds: list[Future[None]] = []

    def take(count: int, advance: Callable[[float], None]) -> Iterator[pa.RecordBatch]:
        for batch in splitter.take(count):
            yield batch.select([each.name for each in columns])
            advance(batch.num_rows)

    with indexing.reporting_duplicates(session, table, partitions), closing(StatementPool()) as pool:
        with progress.step(f"Storing {table.qualified_name}", row_count) as advance:
            for partition in partitions:
                chunks = pgcopy.encode(Rows(columns, take(partition.row_count, advance)))
                with closing(_read_ahead(chunks)) as prepared:
                    _fill(session.on(partition.shard), table, partition, prepared if parallel else chunks, logged)
                # These are built while the next partition is being filled.
                for sql in indexing.index_statements(table, partition.relation).values():
                    if parallel:
                        builds.append(pool.submit(sql, partition.shard))
                    else:
                        session.on(partition.shard).run(sql)
                for build in filter(Future.done, builds):
                    build.result()
        splitter.close()
        with progress.step(f"Indexing {table.qualified_name}", len(builds)) as advance:
            for build in as_completed(builds):
                build.result()
                advance(1)
    _create_foreign_tables(session, table, remote)
    return replace(table if rows.is_copy else histograms.applied_to(table), storage=storage)


def _create_foreign_tables(session: Session, table: Table, partitions: Sequence[Partition]) -> None:
    for partition in partitions:
        session.on(partition.shard).run(f"ANALYZE {partition.relation}")
        server = shards.server_name(partition.shard)
        session.run(f"CREATE FOREIGN TABLE {partition.relation} ({_column_definitions(table)}) SERVER {server}")
        # Otherwise the planner expects as many bins of a float as it has values, and fetches the rows to bin them.
        for column in table.columns:
            if column.type.is_float and column.name not in table.primary_key:
                session.run(f"ALTER FOREIGN TABLE {partition.relation} ALTER {column.sql_name} SET (n_distinct = 100)")
    shards.check_readable(session, partitions)


def _fill(session: Session, table: Table, partition: Partition, chunks: Iterator[bytes], logged: bool) -> None:
    definitions = _column_definitions(table)
    if partition.snapshots:  # with this proof, attaching the partition does not read it
        snapshot = table.column(table.roles["snapshot"]).sql_name
        definitions += f", CHECK ({snapshot} IS NOT NULL AND {snapshot} IN ({comma_list(partition.snapshots)}))"
    _enlarge_socket_buffer(session)
    kind = "TABLE" if logged else "UNLOGGED TABLE"
    with session.transaction(), session.connection.cursor() as cursor, _as_file(chunks) as file:
        # The rows are frozen as they arrive and never change, so a vacuum would only hold locks.
        cursor.execute(f"CREATE {kind} {partition.relation} ({definitions}) WITH (autovacuum_enabled = off)")
        cursor.copy_expert(f"COPY {partition.relation} FROM STDIN (FORMAT binary, FREEZE)", file)
        if cursor.rowcount != partition.row_count:
            raise RuntimeError(f"{partition.relation} got {cursor.rowcount} rows, not {partition.row_count}.")


def _enlarge_socket_buffer(session: Session) -> None:
    """Let a whole chunk wait in a Unix socket, so that the server need not wake us for each piece. TCP tunes itself."""
    with socket.socket(fileno=os.dup(session.connection.fileno())) as copy:
        if copy.family == socket.AF_UNIX:
            copy.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BYTES)


@contextmanager
def _as_file(chunks: Iterator[bytes]) -> Iterator[Any]:
    """Give the chunks to psycopg2. It turns any failure of theirs into a database error, which is undone here."""
    failures: list[BaseException] = []

    # Unlike a function, a generator resumes inside its `try`, and so also catches a Ctrl-C that came between reads.
    def read() -> Generator[bytes, int | None, None]:
        try:
            for chunk in chain([b""], chunks, [b""]):  # noqa: UP028 (`yield from` would pass on the size)
                yield chunk
        except BaseException as error:
            failures.append(error)
            raise

    reader = read()
    next(reader)
    try:
        yield SimpleNamespace(read=reader.send)
    except psycopg2.Error:
        if failures:
            raise failures[0] from None
        raise


def _read_ahead(chunks: Iterator[bytes], depth: int = 4) -> Generator[bytes, None, None]:
    """Make the next few chunks in a thread while the server takes this one."""
    with ThreadPoolExecutor(1) as thread:
        pending = [thread.submit(next, chunks, b"") for _ in range(depth)]
        while chunk := pending.pop(0).result():
            pending.append(thread.submit(next, chunks, b""))
            yield chunk
