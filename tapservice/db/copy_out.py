"""Streams the rows of a SELECT out of PostgreSQL as Arrow batches, in bounded memory."""

import queue
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from types import SimpleNamespace

import psycopg2
import pyarrow as pa
from psycopg2.extensions import connection as Connection

from tapservice.formats import pgcopy
from tapservice.metadata import Column
from tapservice.utils.threads import run_in_background

# Queueing single rows costs 20 times as much as queueing batches.
BATCH_BYTES = 1_500_000
ROW_OVERHEAD_BYTES = 40
POLL_SECONDS = 0.2


class CopyStream:
    """Runs a COPY in a thread, two batches ahead of its reader at most.

    `on_wait` is called every POLL_SECONDS or so, and may raise to end the stream. If the stream is closed before the
    server has finished, so is the connection: nothing else frees a backend that is blocked on writing.
    """

    def __init__(
        self,
        connection: Connection,
        sql: str,
        columns: Sequence[Column],
        *,
        preamble: str = "",
        deadline: float = float("inf"),
        on_wait: Callable[[], None] = lambda: None,
    ) -> None:
        self._connection = connection
        self._columns = columns
        self._deadline = deadline
        self._on_wait = on_wait
        self._next_call = time.monotonic() + POLL_SECONDS
        self._queue: queue.Queue[tuple[list[bytes], bool]] = queue.Queue(maxsize=2)
        self._closing = False
        self._failure: BaseException | None = None
        self._copy_ended = False
        self.finished = False  # the last batch has been handed out
        self._thread_done = threading.Event()
        run_in_background(lambda: self._copy(f"{preamble}COPY ({sql}) TO STDOUT (FORMAT binary)"))

    def next_batch(self) -> pa.RecordBatch:
        """Return the next batch, which may be empty if it is the last. Raises TimeoutError past the deadline."""
        while True:
            if (now := time.monotonic()) >= self._next_call:
                self._next_call = now + POLL_SECONDS
                self._on_wait()
            try:
                messages, last = self._queue.get(timeout=0 if self._failure else POLL_SECONDS)
            except queue.Empty:
                messages, last = [], False
            if self._failure is not None:
                raise self._failure
            if messages or last:
                self.finished = last
                return pgcopy.decode(self._columns, messages)

    def close(self) -> None:
        self._closing = True
        if self._copy_ended:
            return
        # A cancel request that arrives before the statement has begun is lost, so repeat it.
        while not self._thread_done.is_set():
            self._cancel()
            with suppress(queue.Empty):
                self._queue.get_nowait()
            self._thread_done.wait(POLL_SECONDS)
        self._connection.close()

    def _cancel(self) -> None:
        with suppress(psycopg2.Error):
            self._connection.cancel()

    def _copy(self, statement: str) -> None:
        messages: list[bytes] = []
        size = 0

        def write(message: bytes) -> None:
            nonlocal messages, size
            messages.append(message)
            size += len(message) + ROW_OVERHEAD_BYTES
            if size >= BATCH_BYTES:
                self._enqueue(messages, last=False)
                messages, size = [], 0

        try:
            with self._connection.cursor() as cursor:
                cursor.copy_expert(statement, SimpleNamespace(write=write))
            self._copy_ended = True
            self._enqueue(messages, last=True)
        except BaseException as error:
            if not self._copy_ended and not isinstance(error, psycopg2.Error):
                self._cancel()
                self._connection.close()
            self._failure = error
            self._copy_ended = True
            with suppress(queue.Full):
                self._queue.put_nowait(([], False))  # wakes the reader
        finally:
            self._thread_done.set()

    def _enqueue(self, messages: list[bytes], last: bool) -> None:
        while not self._closing:
            with suppress(queue.Full):
                return self._queue.put((messages, last), timeout=POLL_SECONDS)
            if time.monotonic() > self._deadline:
                break
        raise TimeoutError


def stream_batches(connection: Connection, sql: str, columns: Sequence[Column]) -> Iterator[pa.RecordBatch]:
    """Yield the rows of a SELECT. A reader that stops early loses the connection."""
    with closing(CopyStream(connection, sql, columns)) as stream:
        while not stream.finished:
            if (batch := stream.next_batch()).num_rows:
                yield batch
