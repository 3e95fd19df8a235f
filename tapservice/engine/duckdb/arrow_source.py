"""Gives DuckDB a stream that it can scan many times, and tells it how many rows that has."""

from collections.abc import Callable, Iterable, Iterator

import duckdb
import pyarrow as pa


class Stream:
    """DuckDB turns an error in a stream into text, so the error itself is added to `failures`."""

    def __init__(
        self, schema: pa.Schema, read: Callable[[], Iterable[pa.RecordBatch]], failures: list[Exception]
    ) -> None:
        self.schema, self._read, self._failures = schema, read, failures

    def __arrow_c_schema__(self) -> object:
        return self.schema.__arrow_c_schema__()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return pa.RecordBatchReader.from_batches(self.schema, self._batches()).__arrow_c_stream__()

    def _batches(self) -> Iterator[pa.RecordBatch]:
        try:
            for batch in self._read():
                yield batch if batch.schema.equals(self.schema) else batch.cast(self.schema)
        except Exception as error:
            self._failures.append(error)
            raise


def register_counted(cursor: duckdb.DuckDBPyConnection, name: str, stream: Stream, row_count: int) -> None:
    """Register a stream that is to be joined.

    DuckDB takes any stream for a single row, and might build a hash table on the billion particles and not on the few
    haloes. So an empty stream is appended, crossed with as many numbers as there are rows, which it never generates.
    """
    cursor.register(f"{name}_rows", stream)
    cursor.register(f"{name}_none", Stream(stream.schema, list, []))
    # The CASE makes it expect many distinct values, and the LIMIT lets a filter reduce the count.
    values = "CASE WHEN range % 2 = 0 THEN COLUMNS(nothing.*) END"
    padding = f"(SELECT {values} FROM range({row_count}), {name}_none AS nothing LIMIT {row_count})"
    cursor.execute(f"CREATE OR REPLACE TEMP VIEW {name} AS FROM {name}_rows UNION ALL {padding}")
