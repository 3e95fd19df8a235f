"""A stored table as batches again."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import groupby

import pyarrow as pa
from psycopg2.errors import UndefinedTable

from tapservice.adql.dialects.postgres.storage import table_sql
from tapservice.db.copy_out import stream_batches
from tapservice.formats.rows import Rows
from tapservice.metadata import Table
from tapservice.store.postgres.session import Session, listed, lost_on_shard


def read_rows(table: Table, columns: Sequence[str] | None = None) -> Rows:
    """Stream all or the named columns in the stored order. The batches can be read once."""
    chosen = table.columns if columns is None else tuple(map(table.column, columns))
    names = listed([each.sql_name for each in chosen])

    def batches() -> Iterator[pa.RecordBatch]:
        with closing(Session()) as session:
            for shard, relation in _parts(table):
                # Each of these would give the rows in another order.
                session.on(shard).run(
                    "SET synchronize_seqscans = off; SET max_parallel_workers_per_gather = 0; "
                    "SET enable_indexonlyscan = off; SET enable_indexscan = off; SET enable_async_append = off"
                )
                sql = f"SELECT {names} FROM {relation} AS stored"
                try:
                    yield from stream_batches(session.on(shard).connection, sql, chosen)
                except UndefinedTable as error:
                    if shard:
                        raise lost_on_shard(table, error) from None
                    raise

    return Rows(chosen, batches())


def _parts(table: Table) -> Iterator[tuple[str, str]]:
    """Yield a server and a relation for each run of snapshots. Shards are read directly, which keeps their order."""
    if not table.shards or table.is_view:  # only the primary can run a view's subquery
        yield "", table_sql(table)
        return
    snapshot = table.column(table.roles["snapshot"]).sql_name
    places = {
        number: (leaf.shard, leaf.relation) for leaf in table.postgres.remote_partitions for number in leaf.snapshots
    }
    for (shard, relation), numbers in groupby(
        table.snapshots, lambda number: places.get(number, ("", table.postgres.relation))
    ):
        yield shard, f"(SELECT * FROM {relation} AS whole WHERE {snapshot} IN ({listed(list(numbers))}))"
