"""Implements the store protocol. Parts that need Arrow are imported on demand, so that small commands start quickly."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import groupby
from typing import TYPE_CHECKING

from django.db import ProgrammingError
from psycopg2.errors import UndefinedTable

from tapservice.adql.dialects.postgres.storage import table_sql
from tapservice.db import orm
from tapservice.errors import InputError
from tapservice.metadata import Column, Simulation, Table
from tapservice.store.draft import MissingRowsError
from tapservice.store.postgres import cleanup, layout, shards
from tapservice.store.postgres.session import Session, comma_list, translate_errors
from tapservice.store.protocol import RowSelection

if TYPE_CHECKING:
    import pyarrow as pa

    from tapservice.store.postgres.writer import PostgresWriter

MAX_COLUMNS = 1600


class PostgresStore:
    estimate_bytes = staticmethod(layout.estimate_bytes)

    def open_writer(self, *, temporary: bool) -> "PostgresWriter":
        from tapservice.store.postgres.writer import PostgresWriter

        return PostgresWriter(temporary)

    def open_selection(self, simulation: Simulation) -> RowSelection:
        from tapservice.store.postgres.selection import PostgresSelection

        return PostgresSelection(simulation)

    def check_table(self, table: Table) -> None:
        if (count := len(layout.physical_columns(table))) > MAX_COLUMNS:
            raise InputError(
                f"{table.qualified_name} has {count} columns, but PostgreSQL stores at most {MAX_COLUMNS}. "
                "Leave some out."
            )

    def read(self, table: Table, columns: Sequence[Column]) -> Iterator["pa.RecordBatch"]:
        from tapservice.db.copy_out import stream_batches

        with closing(Session()) as session:
            for shard, relation in _sources(table):
                # Each of these would give the rows in another order.
                session.on(shard).run(
                    "SET synchronize_seqscans = off; SET max_parallel_workers_per_gather = 0; "
                    "SET enable_indexonlyscan = off; SET enable_indexscan = off; SET enable_async_append = off"
                )
                sql = f"SELECT {comma_list(each.sql_name for each in columns)} FROM {relation} AS stored"
                with translate_errors(table, on_shard=bool(shard)):
                    yield from stream_batches(session.on(shard).connection, sql, columns)

    def pin(self, table: Table) -> bool:
        try:
            # Not its partitions: that would leave a transaction idle on each shard, for as long as this one lasts.
            orm.run(f"LOCK TABLE ONLY {table.postgres.relation} IN ACCESS SHARE MODE")
        except ProgrammingError as error:
            if not isinstance(error.__cause__, UndefinedTable):
                raise
            raise MissingRowsError(
                f"The rows of {table.qualified_name} are gone. Load it again, or drop it. A release needs a backup."
            ) from None
        return orm.run("SELECT relkind FROM pg_class WHERE oid = %s::regclass", table.postgres.relation) == [("p",)]

    def prepare_discard(self, table: Table) -> None:
        """A sweep drops any relation that the catalogue does not name."""

    def discard(self, tables: Sequence[Table]) -> None:
        with closing(Session()) as session:
            cleanup.drop_unused(session, [each.postgres.relation for each in tables])
            if any(each.shards for each in tables):
                shards.sweep(session)

    def sweep(self, grace_seconds: float) -> list[str]:
        with closing(Session()) as session:
            return cleanup.drop_unused(session, cleanup.all_relations(session), grace_seconds) + shards.sweep(session)


def _sources(table: Table) -> Iterator[tuple[str, str]]:
    """Yield a server and a relation for each run of snapshots. Shards are read directly, which keeps their order."""
    if not table.shards or table.is_view:  # only the primary can run a view's subquery
        yield "", table_sql(table)
        return
    storage, snapshot = table.postgres, table.column(table.roles["snapshot"]).sql_name
    remote = {number: (each.shard, each.relation) for each in storage.remote_partitions for number in each.snapshots}
    for (shard, relation), numbers in groupby(table.snapshots, lambda each: remote.get(each, ("", storage.relation))):
        yield shard, f"(SELECT * FROM {relation} AS whole WHERE {snapshot} IN ({comma_list(numbers)}))"
