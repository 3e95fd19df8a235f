"""A stored table as batches again."""

from collections.abc import Iterator, Sequence
from contextlib import closing

import pyarrow as pa

from tapservice.catalog.copy_out import stream_batches
from tapservice.formats.rows import Rows
from tapservice.metadata import Table
from tapservice.store.session import Session, listed


def read_rows(table: Table, columns: Sequence[str] | None = None) -> Rows:
    """Stream all or the named columns in the stored order. The batches can be read once."""
    chosen = table.columns if columns is None else tuple(map(table.column, columns))
    sql = f"SELECT {listed([each.sql_name for each in chosen])} FROM {table.relation} AS stored"

    def batches() -> Iterator[pa.RecordBatch]:
        with closing(Session()) as session:
            # Each of these would give the rows in another order.
            session.run(
                "SET synchronize_seqscans = off; SET max_parallel_workers_per_gather = 0; "
                "SET enable_indexonlyscan = off"
            )
            yield from stream_batches(session.connection, sql, chosen)

    return Rows(chosen, batches())
