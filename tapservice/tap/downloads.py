"""Sends results over HTTP, in such a way that a truncated download never looks complete."""

import logging
import re
import socket
import tempfile
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain
from typing import IO

import pyarrow as pa
from django.db import connection
from django.http import HttpRequest, HttpResponse, HttpResponseBase, StreamingHttpResponse

from tapservice.config import get_config
from tapservice.errors import CosmotapError, LimitError
from tapservice.formats.compression import gzip_chunks
from tapservice.formats.rows import Result
from tapservice.formats.writers import Format
from tapservice.jobs.cancellation import disconnect_check
from tapservice.server.gunicorn_adapter import client_socket
from tapservice.utils.semaphore import FairSemaphore

logger = logging.getLogger(__name__)

STATUS_HEADER = "X-Query-Status"
CHUNK_BYTES = 1 << 20
# Below this, a reply goes in one piece and compressing it gains nothing.
SMALL_BYTES = 1 << 16
LARGE_BYTES = 1 << 24
# Each is kept in a temporary file until its client has read it, and by then has released its query slot.
_large_replies = FairSemaphore("large downloads of known length", 24, reserve=4)
_ACCEPTS_GZIP = re.compile(r"\bgzip\b(?!\s*;\s*q=0(\.0*)?\s*(,|$))", re.IGNORECASE)


class NotResumableError(CosmotapError):
    http_status = 409  # wget takes 416 to mean that its file is complete


@dataclass
class ClosingIterable:
    """A response body whose `close` frees its resources. Unlike a generator's, it does so even if nothing was read."""

    chunks: Iterable[bytes]
    close: Callable[[], None]

    def __iter__(self) -> Iterator[bytes]:
        return iter(self.chunks)


def is_wget(request: HttpRequest) -> bool:
    return request.headers.get("User-Agent", "").startswith("Wget/")


def _needs_length(request: HttpRequest) -> bool:
    """Without Content-Length, HTTP/1.0 clients take a broken connection for the end. So does wget, within a chunk."""
    return request.META.get("SERVER_PROTOCOL") == "HTTP/1.0" or is_wget(request)


def refuse_resuming(request: HttpRequest) -> None:
    """Refuse a request to resume a download. Call this before making a response that may differ each time.

    If wget asks for the rest and gets the whole, it skips the bytes that it has and appends the others. A client that
    sends If-Range starts again. To resume a POST, curl sends Content-Range and leaves out a part of the query.
    """
    wants_rest = re.match(r"\s*bytes\s*=\s*0*[1-9]", request.META.get("HTTP_RANGE", ""), re.IGNORECASE)
    if (wants_rest and "HTTP_IF_RANGE" not in request.META) or "HTTP_CONTENT_RANGE" in request.META:
        raise NotResumableError(
            "This download cannot be resumed, since it is made afresh each time. Delete the partial file and start "
            "again. A job's result, in the format that it was run with, can be resumed."
        )


def buffering_check(request: HttpRequest, resources: ExitStack, most_mb: float) -> Callable[[int], None]:
    """Return a `Result.on_buffered` for a query's reply, which has no other limit on its size."""

    @cache  # so that it takes only one
    def take_slot() -> None:
        if not _needs_length(request):  # such a reply takes one later
            resources.enter_context(_large_replies.held())

    def check(size: int) -> None:
        if size > LARGE_BYTES:
            if size > most_mb * 1e6:
                raise _too_large(most_mb)
            take_slot()

    return check


def _too_large(most_mb: float) -> LimitError:
    return LimitError(
        f"This reply must be put together first, and passes {most_mb:g} MB. "
        "Fetch it as a VOTable or as Parquet, with curl or pyvo."
    )


def send_result(
    request: HttpRequest, result: Result, format: Format, resources: ExitStack, *, may_overflow: bool, gzip_file: bool
) -> HttpResponseBase:
    """Send a result, and then close `resources`. `gzip_file` asks for a .gz file, not a content encoding."""
    chunks = gzip_chunks(format.write(result)) if gzip_file else format.write(result)
    _close_with(resources, chunks)
    chunks = _releasing_memory(chunks)
    start: list[bytes] = []
    size = 0
    while size < SMALL_BYTES:
        if (chunk := next(chunks, None)) is None:
            return _mark_overflow(HttpResponse(b"".join(start)), result.overflowed)
        start.append(chunk)
        size += len(chunk)
    chunks = chain(start, chunks)
    # CSV cannot mark an overflow, so a header must, and that is known only after the last row.
    if _needs_length(request) or (may_overflow and not format.marks_overflow):
        response = _send_buffered(request, chunks, resources)
    else:
        response = _stream(request, chunks, resources, None, compress=not (gzip_file or format.compressed))
    response["Accept-Ranges"] = "none"
    return _mark_overflow(response, result.overflowed)


def _releasing_memory(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Arrow's allocator keeps what an idle thread has freed, so a process would grow with each thread that it uses."""
    size = 0
    try:
        for chunk in chunks:
            size += len(chunk)
            yield chunk
    finally:
        if size > LARGE_BYTES:
            pa.default_memory_pool().release_unused()


def _close_with(resources: ExitStack, chunks: Iterable[bytes]) -> None:
    """A writer waits for its threads as it closes. Left to the garbage collector, it might do so on one of them."""
    if isinstance(chunks, Generator):
        resources.callback(chunks.close)


def _send_buffered(request: HttpRequest, chunks: Iterable[bytes], resources: ExitStack) -> HttpResponseBase:
    config, check_cancelled = get_config(), disconnect_check(request)
    connection.close()  # back to the pool for as long as this takes
    with ExitStack() as kept:
        spool = kept.enter_context(tempfile.TemporaryFile(dir=config.folder("uploads")))
        for chunk in chunks:
            check_cancelled()
            if spool.tell() > config.results_mb * 1e6:
                raise _too_large(config.results_mb)
            if spool.tell() <= LARGE_BYTES < spool.tell() + len(chunk):
                kept.enter_context(_large_replies.held())
            spool.write(chunk)
        resources.close()  # the query need not wait for its download
        size = spool.tell()
        spool.seek(0)
        return _stream(request, _chunks(spool, size), kept, size, compress=False)


def send_file(
    request: HttpRequest,
    file: IO[bytes],
    size: int,
    etag: str,
    *,
    overflowed: bool,
    compress: bool,
    takes_slot: bool = False,
) -> HttpResponseBase:
    """Send a stored file or the range that was asked for, and close it. With `takes_slot`, a large reply needs one."""
    with ExitStack() as resources:
        resources.enter_context(file)
        wanted = _requested_range(request, size, etag)
        if takes_slot and request.method == "GET" and (size if wanted is None else len(wanted)) > LARGE_BYTES:
            resources.enter_context(_large_replies.held())
        response: HttpResponseBase
        if wanted is None:
            response = _stream(request, _chunks(file, size), resources, size, compress=compress and size > SMALL_BYTES)
        elif wanted:
            file.seek(wanted.start)
            response = _stream(request, _chunks(file, len(wanted)), resources, len(wanted), compress=False)
            response.status_code = 206
            response["Content-Range"] = f"bytes {wanted.start}-{wanted.stop - 1}/{size}"
        elif wanted.start > size and is_wget(request):
            raise NotResumableError("The file that you have is longer than this result, so it is another. Remove it.")
        else:
            response = HttpResponse(status=416, headers={"Content-Range": f"bytes */{size}"})
    if "Content-Encoding" not in response:
        response["Accept-Ranges"], response["ETag"] = "bytes", etag
    return _mark_overflow(response, overflowed)


def set_download_headers(response: HttpResponseBase, content_type: str, format: Format, name: str) -> HttpResponseBase:
    is_text = content_type.startswith("text/") and "xml" not in content_type
    response["Content-Type"] = f"{content_type};charset=utf-8" if is_text else content_type
    response["Content-Disposition"] = f'attachment; filename="{name}.{format.extension}"'
    return response


def _mark_overflow(response: HttpResponseBase, overflowed: bool) -> HttpResponseBase:
    if overflowed:
        response[STATUS_HEADER] = "OVERFLOW"
    return response


def _requested_range(request: HttpRequest, size: int, etag: str) -> range | None:
    """Return the bytes asked for, or None for all. HTTP lets a server ignore ranges that it does not support."""
    found = re.fullmatch(r"bytes=([0-9]{0,19})-([0-9]{0,19})", request.headers.get("Range", "").strip())
    if not found or not any(found.groups()) or request.headers.get("If-Range", etag) != etag:
        return None
    first, last = found.groups()
    if not first:
        return range(max(size - int(last), 0), size)
    return range(int(first), min(int(last) + 1, size) if last else size)


def _chunks(file: IO[bytes], size: int) -> Iterator[bytes]:
    while size:
        if not (chunk := file.read(min(size, CHUNK_BYTES))):
            raise OSError("a stored result is shorter than it was")
        size -= len(chunk)
        yield chunk


def _stream(
    request: HttpRequest, chunks: Iterable[bytes], resources: ExitStack, size: int | None, *, compress: bool
) -> StreamingHttpResponse:
    headers = {"Vary": "Accept-Encoding", "X-Accel-Buffering": "no"}
    if compress and not _needs_length(request) and _ACCEPTS_GZIP.search(request.headers.get("Accept-Encoding", "")):
        chunks, headers["Content-Encoding"] = gzip_chunks(chunks), "gzip"
        _close_with(resources, chunks)
    elif size is not None:
        headers["Content-Length"] = str(size)
    connection.close()  # back to the pool: the client may take its time
    body = ClosingIterable(_disconnect_on_error(chunks, client_socket(request.META)), resources.pop_all().close)
    return StreamingHttpResponse(body, headers=headers)


def _disconnect_on_error(chunks: Iterable[bytes], client: socket.socket | None) -> Iterator[bytes]:
    """Break the connection if a chunk cannot be made. It is the only sign of failure that TOPCAT and TapPlus notice."""
    try:
        yield from chunks
    except Exception as error:
        if client is None:
            raise
        report = logger.info if isinstance(error, CosmotapError) else partial(logger.error, exc_info=error)
        report("A download was broken off: %r", error)
        with suppress(OSError):
            client.shutdown(socket.SHUT_RDWR)
