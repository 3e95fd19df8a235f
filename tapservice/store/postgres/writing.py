"""The second pass: sorted rows go into new PostgreSQL tables, which are then indexed."""

import os
import socket
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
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
from tapservice.store import layout
from tapservice.store.distributions import Histogram
from tapservice.store.postgres import indexing, shards
from tapservice.store.postgres.session import Session, Workers, listed
from tapservice.store.sorted_input import SortedInput

# For fewer rows, a thread or another connection costs more than it saves.
PARALLEL_FROM_ROWS = 50_000
_SOCKET_BYTES = 4 << 20


def attach_sql(leaf: Partition, parent: str) -> str:
    return f"ALTER TABLE {parent} ATTACH PARTITION {leaf.relation} FOR VALUES IN ({listed(leaf.snapshots)})"


def plan_partitions(intake: SortedInput, relation: str) -> list[Partition]:
    counts = intake.snapshot_rows
    return [
        Partition(f"{relation}_p{number}", sum(counts[snapshot] for snapshot in group), group)
        for number, group in enumerate(layout.group_snapshots(counts))
    ]


def _column_definitions(table: Table) -> str:
    return listed([f"{each.sql_name} {each.sql_type}" for each in layout.physical_columns(table)])


def create_parent(session: Session, table: Table, leaves: Sequence[Partition]) -> None:
    snapshot = table.column(table.roles["snapshot"]).sql_name
    with session.transaction():
        session.run(
            f"CREATE TABLE {table.postgres.relation} ({_column_definitions(table)}) PARTITION BY LIST ({snapshot})"
        )
        for leaf in leaves:
            session.run(attach_sql(leaf, table.postgres.relation))


def write_leaves(
    session: Session, intake: SortedInput, table: Table, leaves: Sequence[Partition], *, logged: bool
) -> Table:
    """Fill and index the leaves, and return the table with the new rows counted into its distributions."""
    histograms = {
        each.name: Histogram(extent, each.distribution)
        for each in table.columns
        if (extent := intake.extents.get(each.name)) and (extent.count or each.distribution)
    }
    columns = tuple(layout.physical_columns(table))
    row_count = intake.table.row_count
    parallel = row_count >= PARALLEL_FROM_ROWS
    rows = _Dealer(intake.batches())
    builds: list[Future[None]] = []

    def counted(count: int, advance: Callable[[float], None]) -> Iterator[pa.RecordBatch]:
        for batch in rows.deal(count):
            for name, histogram in histograms.items():
                histogram.add(batch.column(name))
            yield batch.select([each.name for each in columns])
            advance(batch.num_rows)

    with indexing.naming_duplicates(session, table, leaves), Workers() as workers:
        with progress.step(f"Storing {table.qualified_name}", row_count) as advance:
            for leaf in leaves:
                chunks = pgcopy.encode(Rows(columns, counted(leaf.row_count, advance)))
                with closing(_read_ahead(chunks)) as prepared:
                    _fill(session.on(leaf.shard), table, leaf, prepared if parallel else chunks, logged)
                # These are built while the next leaf is being filled.
                for sql in indexing.index_statements(table, leaf.relation).values():
                    if parallel:
                        builds.append(workers.submit(sql, leaf.shard))
                    else:
                        session.on(leaf.shard).run(sql)
                for build in filter(Future.done, builds):
                    build.result()
        rows.close()
        with progress.step(f"Indexing {table.qualified_name}", len(builds)) as advance:
            for build in as_completed(builds):
                build.result()
                advance(1)
    _link_shards(session, table, [leaf for leaf in leaves if leaf.shard])
    found = {name: histogram.distribution() for name, histogram in histograms.items()}
    return replace(table, columns=tuple(replace(each, distribution=found.get(each.name)) for each in table.columns))


def _link_shards(session: Session, table: Table, leaves: Sequence[Partition]) -> None:
    for leaf in leaves:
        session.on(leaf.shard).run(f"ANALYZE {leaf.relation}")
        server = shards.server_name(leaf.shard)
        session.run(f"CREATE FOREIGN TABLE {leaf.relation} ({_column_definitions(table)}) SERVER {server}")
        # The planner takes bins of a float to be as many as its values, and would then fetch the rows to bin them.
        for column in table.columns:
            if column.type.is_float and column.name not in table.primary_key:
                session.run(f"ALTER FOREIGN TABLE {leaf.relation} ALTER {column.sql_name} SET (n_distinct = 100)")
    shards.check_reach(session, leaves)


def _fill(session: Session, table: Table, leaf: Partition, chunks: Iterator[bytes], logged: bool) -> None:
    definitions = _column_definitions(table)
    if leaf.snapshots:  # with this proof, attaching the leaf does not read it
        snapshot = table.column(table.roles["snapshot"]).sql_name
        definitions += f", CHECK ({snapshot} IS NOT NULL AND {snapshot} IN ({listed(leaf.snapshots)}))"
    _widen_socket(session)
    kind = "TABLE" if logged else "UNLOGGED TABLE"
    with session.transaction(), session.connection.cursor() as cursor, _as_file(chunks) as file:
        # The rows are frozen as they arrive and never change, so a vacuum would only hold locks.
        cursor.execute(f"CREATE {kind} {leaf.relation} ({definitions}) WITH (autovacuum_enabled = off)")
        cursor.copy_expert(f"COPY {leaf.relation} FROM STDIN (FORMAT binary, FREEZE)", file)
        if cursor.rowcount != leaf.row_count:
            raise RuntimeError(f"{cursor.rowcount} rows were stored in {leaf.relation}, not {leaf.row_count}.")


def _widen_socket(session: Session) -> None:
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
    with ThreadPoolExecutor(1) as maker:
        coming = [maker.submit(next, chunks, b"") for _ in range(depth)]
        while chunk := coming.pop(0).result():
            coming.append(maker.submit(next, chunks, b""))
            yield chunk


class _Dealer:
    """Cuts one stream of batches into consecutive parts."""

    def __init__(self, batches: Iterable[pa.RecordBatch]) -> None:
        self._batches = iter(batches)
        self._rest: pa.RecordBatch | None = None

    def deal(self, count: int) -> Iterator[pa.RecordBatch]:
        while count:
            batch = self._rest if self._rest else next(self._batches)
            part, self._rest = batch.slice(0, count), batch.slice(min(count, batch.num_rows))
            count -= part.num_rows
            yield part

    def close(self) -> None:
        """Let the stream end, which frees its memory and its files."""
        if self._rest or next(self._batches, None):
            raise RuntimeError("The sort gave more rows than it was given.")
