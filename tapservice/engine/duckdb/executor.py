"""Runs a query on DuckDB."""

import threading
import time
from collections.abc import Callable
from functools import cache
from typing import Any

import pyarrow as pa

from tapservice.adql import BoundQuery, CompiledQuery
from tapservice.adql.dialects.duckdb import DUCKDB
from tapservice.adql.dialects.postgres.storage import table_sql
from tapservice.adql.scans import Scan
from tapservice.db.copy_out import stream_batches
from tapservice.engine.executors import BatchStream, Executor, ServerStatus
from tapservice.formats.rows import arrow_schema
from tapservice.store.parquet import reading


class DuckDBExecutor(Executor):
    name = "duckdb"
    dialect = DUCKDB

    def can_serve(self, query: BoundQuery) -> bool:
        return all(table.storage for table in query.tables)

    def run(self, query: CompiledQuery, deadline: float, check_cancelled: Callable[[], None]) -> BatchStream:
        import duckdb

        from tapservice.engine.duckdb.errors import query_fault

        schema = arrow_schema(query.columns)
        with _session().cursor() as cursor:
            for scan in query.scans:
                cursor.register(scan.name, _rows(scan))
            timer = threading.Timer(deadline - time.monotonic(), cursor.interrupt)
            timer.start()
            try:
                rows = cursor.sql(query.sql).to_arrow_table()
            except duckdb.InterruptException:
                raise TimeoutError from None
            except duckdb.Error as error:
                raise query_fault(error) or error from None
            finally:
                timer.cancel()
        for batch in rows.rename_columns(schema.names).cast(schema).to_batches():
            yield batch, False
        yield pa.RecordBatch.from_pylist([], schema), True

    def server_statuses(self) -> list[ServerStatus]:
        return []


@cache
def _session() -> Any:
    from tapservice.engine.duckdb.session import open_session

    return open_session()


def _rows(scan: Scan) -> pa.Table:
    from contextlib import closing

    from tapservice.db.connections import connect

    names = [each.sql_name for each in scan.columns]
    if storage := scan.table.in_parquet:
        groups = reading.select_row_groups(reading.locate(scan.table.qualified_name, storage), scan.row_filter)
        batches = list(groups.read(names))
    else:
        with closing(connect()) as connection:
            sql = f"SELECT {', '.join(names)} FROM {table_sql(scan.table)} AS stored"
            batches = list(stream_batches(connection, sql, scan.columns))
    schema = pa.schema([field.with_name(name) for field, name in zip(arrow_schema(scan.columns), names, strict=True)])
    return pa.Table.from_batches([batch.rename_columns(names) for batch in batches], schema)
