"""The side of the web process or worker."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing.connection import Connection
from typing import Any

import pyarrow as pa

from tapservice.errors import UnavailableError
from tapservice.formats.rows import arrow_schema
from tapservice.jobs.reading.messages import Contents, Order
from tapservice.utils.forkserver import Forker

WATCH_SECONDS = 0.1
# Arrow's own allocator and OpenBLAS's threads reserve memory that they never use, which would count as spent. So would
# the gaps in glibc's heap, about 1 MB for each column of a text file, if it put large blocks there.
_FRUGAL = {"ARROW_DEFAULT_MEMORY_POOL": "system", "OPENBLAS_NUM_THREADS": "1", "MALLOC_MMAP_THRESHOLD_": "131072"}
_forker = Forker("tapservice.jobs.reading", _FRUGAL)


@contextmanager
def read_file(order: Order, watch: Callable[[], None]) -> Iterator[tuple[Contents, Iterator[pa.RecordBatch]]]:
    """Yield what the file holds, and its rows. Reading those may still raise."""

    def answer() -> Any:
        try:
            message = _receive(child, watch)
        except (EOFError, OSError):  # libraries may abort where Python would raise
            raise order.out_of_memory(", or is damaged") from None
        if isinstance(message, Exception):
            raise message
        return message

    with ExitStack() as stack:
        try:
            child = stack.enter_context(_forker.child())
            _receive(child, watch)
            child.send(order)
        except (EOFError, OSError) as error:
            raise UnavailableError("The service cannot start reading uploads now. Try again in a moment.") from error
        contents: Contents = answer()
        schema = arrow_schema(contents.columns)
        yield contents, (pa.ipc.read_record_batch(pa.py_buffer(piece), schema) for piece in iter(answer, None))


def _receive(child: Connection, watch: Callable[[], None]) -> Any:
    watch()
    while not child.poll(WATCH_SECONDS):
        watch()
    return child.recv()
