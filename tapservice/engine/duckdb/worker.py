"""Runs the fork server whose children each hold one DuckDB session, and run one query at a time on it."""

import errno
import gc
import logging
import os
import traceback
from collections.abc import Iterable, Iterator
from contextlib import closing
from logging.handlers import QueueHandler
from pathlib import Path
from queue import SimpleQueue

import duckdb
import pyarrow as pa
import pyarrow.parquet

from tapservice.engine.duckdb.errors import query_fault
from tapservice.engine.duckdb.messages import SessionLimits, Shortage, Task
from tapservice.engine.duckdb.pruning import register_scans
from tapservice.engine.duckdb.session import open_session
from tapservice.engine.duckdb.streams import WorkerStreams
from tapservice.errors import CosmotapError
from tapservice.formats.rows import sliced
from tapservice.utils.channel import Channel
from tapservice.utils.pooled_process import serve_tasks

BATCH_BYTES = 2**21
_VECTOR_ROWS = 2048  # DuckDB makes so many rows at a time
_NO_ROOM = tuple(map(os.strerror, (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)))


class Worker:
    def __init__(self, parent: Channel, spill_folder: Path, limits: SessionLimits) -> None:
        self._parent, self._spill_folder = parent, spill_folder
        self._log: SimpleQueue[logging.LogRecord] = SimpleQueue()
        logging.root.addHandler(QueueHandler(self._log))
        self._open(limits)
        # The first query loads much that the later ones find ready.
        with self._session.cursor() as cursor:
            cursor.register("nothing", pa.table({"n": [0]}))
            cursor.sql("SELECT COUNT(*) FROM nothing GROUP BY n + 1").to_arrow_reader().read_all()

    def __call__(self, task: Task) -> None:
        if task.limits != self._limits:
            self._session.close()
            self._open(task.limits)
        # What a query registers or creates belongs to its cursor, and goes with that.
        with self._session.cursor() as cursor:
            streams = WorkerStreams(cursor, task.inputs, self._parent)
            try:
                register_scans(cursor, task.reading, streams)
                with closing(cursor.sql(task.sql).to_arrow_reader(_batch_rows(task.schema))) as reader:
                    for batch, is_last in _even_batches(reader, task.schema):
                        if streams.failures:
                            raise streams.failures[0]
                        self._parent.send_batch(batch, is_last)
            except Exception as error:
                while not self._log.empty():
                    self._parent.send(self._log.get())
                self._parent.send(_explain(streams.failures[0] if streams.failures else error))
        if streams.failures:  # their tracebacks would keep the table's files from being deleted
            del streams
            gc.collect()

    def _open(self, limits: SessionLimits) -> None:
        self._session, self._limits = open_session(limits, self._spill_folder), limits


def _batch_rows(schema: pa.Schema) -> int:
    if not all(map(pa.types.is_primitive, schema.types)):
        return _VECTOR_ROWS  # text and arrays may be of any length
    return (BATCH_BYTES * 8 // max(sum(each.bit_width for each in schema.types), 64) // _VECTOR_ROWS + 1) * _VECTOR_ROWS


def _even_batches(batches: Iterable[pa.RecordBatch], schema: pa.Schema) -> Iterator[tuple[pa.RecordBatch, bool]]:
    """Give the rows with the schema's types, in batches of about BATCH_BYTES, and say which is the last."""

    def joined() -> pa.RecordBatch:
        if not pending:
            return pa.RecordBatch.from_pylist([], schema)
        batch = pending[0] if len(pending) == 1 else pa.concat_batches(pending)
        return batch if batch.schema.types == schema.types else batch.rename_columns(schema.names).cast(schema)

    pending: list[pa.RecordBatch] = []
    size = 0.0
    for batch in batches:
        row_bytes = max(batch.get_total_buffer_size(), 1) / max(len(batch), 1)
        for piece in sliced([batch], int(2 * BATCH_BYTES / row_bytes) + 1):
            if size >= BATCH_BYTES:
                yield joined(), False
                pending, size = [], 0
            pending.append(piece)
            size += len(piece) * row_bytes
    yield joined(), True


def _explain(error: Exception) -> Exception | Shortage:
    """Go by the text, since an error that comes after the first rows is an OSError whatever its cause."""
    if isinstance(error, CosmotapError):
        return error
    text = str(error)
    if isinstance(error, MemoryError) or text.startswith("Out of Memory"):
        return Shortage.SPILL if "failed to offload" in text else Shortage.MEMORY
    if text.startswith("IO Error") and any(each in text for each in _NO_ROOM):
        return Shortage.DISK
    is_duckdbs = isinstance(error, duckdb.Error | OSError | pa.ArrowException)
    return (is_duckdbs and query_fault(error)) or RuntimeError(
        "".join(traceback.format_exception(error, limit=-8))[:8000]
    )


if __name__ == "__main__":
    pa.array([0])  # the first one imports more
    serve_tasks(Worker)
