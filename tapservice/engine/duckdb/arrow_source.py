"""Gives DuckDB a stream that it can scan many times, and whose size it knows.

This is the one use of DuckDB's internals. It takes any stream from its public interface for a single row, and would
then build a join's hash table on the billion particles and not on the few haloes.
"""

from collections.abc import Callable, Iterator, Sequence

import pyarrow as pa
from duckdb._sources import ArrowScanSource

Reader = Callable[[Sequence[str]], Iterator[pa.RecordBatch]]  # gives the rows of the named columns


class CountedStream(ArrowScanSource):
    """DuckDB turns an error in a stream into text, so the error itself is added to `failures`."""

    schema_is_stable = True

    def __init__(self, schema: pa.Schema, row_count: int, read: Reader, failures: list[Exception]) -> None:
        super().__init__(read)
        self._schema, self._row_count, self._read, self._failures = schema, row_count, read, failures

    def rows(self) -> int:
        return self._row_count

    def stream(self, columns: Sequence[int] | None, filters: Sequence[object]) -> tuple[object, bool]:
        schema = pa.schema([self._schema.field(each) for each in columns]) if columns else self._schema
        return pa.RecordBatchReader.from_batches(schema, self._batches(schema)).__arrow_c_stream__(), bool(columns)

    def __arrow_c_schema__(self) -> object:
        return self._schema.__arrow_c_schema__()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self.stream(None, ())[0]

    def _batches(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        try:
            for batch in self._read(schema.names):
                yield batch if batch.schema.equals(schema) else batch.cast(schema)
        except Exception as error:
            self._failures.append(error)
            raise
