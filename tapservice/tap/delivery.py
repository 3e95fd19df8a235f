"""Sending results, so that one that is cut short never looks whole."""

import logging
import re
import socket
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from functools import partial
from itertools import chain
from typing import IO

from django.db import connection
from django.http import HttpRequest, HttpResponse, HttpResponseBase, StreamingHttpResponse

from tapservice.config import get_config
from tapservice.errors import CosmotapError, LimitError
from tapservice.formats.compression import gzip_chunks
from tapservice.formats.rows import Result
from tapservice.formats.writers import Format
from tapservice.jobs.watching import hang_up_watch
from tapservice.utils.semaphore import FairSemaphore

logger = logging.getLogger(__name__)

STATUS_HEADER = "X-Query-Status"
CHUNK_BYTES = 1 << 20
# Below this, a reply goes in one piece and compressing it gains nothing.
SMALL_BYTES = 1 << 16
LARGE_BYTES = 1 << 24
# Each lies on the disk for as long as its client takes, and has given up its query's place by then.
_large_replies = FairSemaphore("large downloads of known length", 24, reserve=4)
_ACCEPTS_GZIP = re.compile(r"\bgzip\b(?!\s*;\s*q=0(\.0*)?\s*(,|$))", re.IGNORECASE)


class NotResumableError(CosmotapError):
    http_status = 409  # wget takes 416 to mean that its file is complete


def is_wget(request: HttpRequest) -> bool:
    return request.headers.get("User-Agent", "").startswith("Wget/")


def _needs_length(request: HttpRequest) -> bool:
    """Neither HTTP/1.0 nor wget, inside a chunk, can otherwise tell a broken connection from the end."""
    return request.META.get("SERVER_PROTOCOL") == "HTTP/1.0" or is_wget(request)


def refuse_resuming(request: HttpRequest) -> None:
    """Call this before making a reply that may differ each time.

    Sent the whole of it instead of the rest, wget skips the bytes that it has and keeps the others. A client that
    sends If-Range starts again. To resume a POST, curl sends Content-Range and leaves out a part of the query.
    """
    wants_rest = re.match(r"\s*bytes\s*=\s*0*[1-9]", request.headers.get("Range", ""), re.IGNORECASE)
    if (wants_rest and "If-Range" not in request.headers) or "Content-Range" in request.headers:
        raise NotResumableError(
            "This download cannot be resumed, since it is made afresh each time. Delete the partial file and start "
            "again. A job's result, in the format that it was run with, can be resumed."
        )


def send_result(
    request: HttpRequest, result: Result, format: Format, resources: ExitStack, *, may_overflow: bool, packed: bool
) -> HttpResponseBase:
    """Write a result out, and close `resources` after it. `packed` asks for a gzip file, not gzip in transit."""
    chunks = gzip_chunks(format.write(result)) if packed else format.write(result)
    start: list[bytes] = []
    size = 0
    while size < SMALL_BYTES:
        if (chunk := next(chunks, None)) is None:
            return _with_status(HttpResponse(b"".join(start)), result.overflowed)
        start.append(chunk)
        size += len(chunk)
    chunks = chain(start, chunks)
    # CSV cannot say that it was cut, but a header can.
    if _needs_length(request) or (may_overflow and not format.marks_overflow):
        response = _send_assembled(request, chunks, resources)
    else:
        response = _stream(request, chunks, resources, None, compress=not (packed or format.compressed))
    response["Accept-Ranges"] = "none"
    return _with_status(response, result.overflowed)


def _send_assembled(request: HttpRequest, chunks: Iterable[bytes], resources: ExitStack) -> HttpResponseBase:
    config, watch = get_config(), hang_up_watch(request)
    connection.close()  # back to the pool for as long as this takes
    with ExitStack() as kept:
        spool = kept.enter_context(tempfile.TemporaryFile(dir=config.folder("uploads")))
        for chunk in chunks:
            watch()
            if spool.tell() > config.results_mb * 1e6:
                raise LimitError(
                    f"This reply must be put together first, and passes {config.results_mb:g} MB. "
                    "Fetch it as a VOTable, with curl or pyvo."
                )
            if spool.tell() <= LARGE_BYTES < spool.tell() + len(chunk):
                kept.enter_context(_large_replies.held())
            spool.write(chunk)
        resources.close()  # the query need not wait for its download
        size = spool.tell()
        spool.seek(0)
        return _stream(request, _read(spool, size), kept, size, compress=False)


def send_file(
    request: HttpRequest, file: IO[bytes], size: int, etag: str, *, overflowed: bool, compress: bool
) -> HttpResponseBase:
    """Send a stored file or the range that was asked for, and close it."""
    with ExitStack() as resources:
        resources.enter_context(file)
        wanted = _range(request, size, etag)
        response: HttpResponseBase
        if wanted is None:
            response = _stream(request, _read(file, size), resources, size, compress=compress and size > SMALL_BYTES)
        elif wanted:
            file.seek(wanted.start)
            response = _stream(request, _read(file, len(wanted)), resources, len(wanted), compress=False)
            response.status_code = 206
            response["Content-Range"] = f"bytes {wanted.start}-{wanted.stop - 1}/{size}"
        elif wanted.start > size and is_wget(request):
            raise NotResumableError("The file that you have is longer than this result, so it is another. Remove it.")
        else:
            response = HttpResponse(status=416, headers={"Content-Range": f"bytes */{size}"})
    if "Content-Encoding" not in response:
        response["Accept-Ranges"], response["ETag"] = "bytes", etag
    return _with_status(response, overflowed)


def label(response: HttpResponseBase, content_type: str, format: Format, name: str) -> HttpResponseBase:
    is_text = content_type.startswith("text/") and "xml" not in content_type
    response["Content-Type"] = f"{content_type};charset=utf-8" if is_text else content_type
    response["Content-Disposition"] = f'attachment; filename="{name}.{format.extension}"'
    return response


def _with_status(response: HttpResponseBase, overflowed: bool) -> HttpResponseBase:
    if overflowed:
        response[STATUS_HEADER] = "OVERFLOW"
    return response


def _range(request: HttpRequest, size: int, etag: str) -> range | None:
    """Return the bytes asked for, or None for all. A server may ignore forms that it does not serve."""
    found = re.fullmatch(r"bytes=([0-9]{0,19})-([0-9]{0,19})", request.headers.get("Range", "").strip())
    if not found or not any(found.groups()) or request.headers.get("If-Range", etag) != etag:
        return None
    first, last = found.groups()
    if not first:
        return range(max(size - int(last), 0), size)
    return range(int(first), min(int(last) + 1, size) if last else size)


def _read(file: IO[bytes], size: int) -> Iterator[bytes]:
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
    elif size is not None:
        headers["Content-Length"] = str(size)
    connection.close()  # back to the pool: the client may take its time
    body = _Body(chunks, request.META.get("gunicorn.socket"), resources.pop_all().close)
    return StreamingHttpResponse(body, headers=headers)


class _Body:
    """Chunks that break the connection if they fail. TOPCAT and TapPlus notice nothing less."""

    def __init__(self, chunks: Iterable[bytes], client: socket.socket | None, close: Callable[[], None]) -> None:
        self._chunks = chunks
        self._client = client
        self.close = close

    def __iter__(self) -> Iterator[bytes]:
        try:
            yield from self._chunks
        except Exception as error:
            if self._client is None:
                raise
            report = logger.info if isinstance(error, CosmotapError) else partial(logger.error, exc_info=error)
            report("A download was broken off: %r", error)
            with suppress(OSError):
                self._client.shutdown(socket.SHUT_RDWR)
