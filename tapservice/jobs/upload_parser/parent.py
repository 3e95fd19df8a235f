"""Starts a child process for a file, and receives its rows."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import pyarrow as pa

from tapservice.errors import UnavailableError
from tapservice.formats.rows import arrow_schema
from tapservice.jobs.cancellation import CancelCheck
from tapservice.jobs.upload_parser.messages import ParsedHeader, ParseRequest
from tapservice.utils.forkserver import ForkServer

ParsedFile = tuple[ParsedHeader, Iterable[pa.RecordBatch]]
CANCEL_CHECK_SECONDS = 0.1
# Arrow's own allocator and OpenBLAS's threads reserve memory that they never use, which would count as used. So would
# the gaps in glibc's heap, about 1 MB for each column of a text file, if it put large blocks there.
_ENVIRON = {"ARROW_DEFAULT_MEMORY_POOL": "system", "OPENBLAS_NUM_THREADS": "1", "MALLOC_MMAP_THRESHOLD_": "131072"}
_fork_server = ForkServer("tapservice.jobs.upload_parser", _ENVIRON)


@contextmanager
def read_file(request: ParseRequest, check_cancelled: CancelCheck) -> Iterator[ParsedFile]:
    """Yield the file's header and its rows. Reading the rows may still raise."""

    def receive() -> Any:
        check_cancelled()
        while not child.poll(CANCEL_CHECK_SECONDS):
            check_cancelled()
        return child.recv()

    def next_reply() -> Any:
        try:
            message = receive()
        except (EOFError, OSError):  # libraries may abort where Python would raise
            raise request.out_of_memory(", or is damaged") from None
        if isinstance(message, Exception):
            raise message
        return message

    with ExitStack() as stack:
        try:
            child = stack.enter_context(_fork_server.child())
            receive()
            child.send(request)
        except (EOFError, OSError) as error:
            raise UnavailableError("The service cannot start reading uploads now. Try again in a moment.") from error
        header: ParsedHeader = next_reply()
        schema = arrow_schema(header.columns)
        yield header, (pa.ipc.read_record_batch(pa.py_buffer(piece), schema) for piece in iter(next_reply, None))
