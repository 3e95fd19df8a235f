"""Reads a request's whole body before Django sees it, and limits how many threads one client address may use.

Django reads nothing of a chunked body, which TOPCAT sends, and treats a truncated body as complete. A view that read
from the socket would also hold a database connection for as long as its client liked.
"""

import io
import logging
import re
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack
from http import HTTPStatus
from typing import IO
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from tapservice.accounts.rate_limits import key_of_address
from tapservice.config import get_config
from tapservice.errors import CosmotapError, UnavailableError
from tapservice.server.gunicorn_adapter import THREADS, close_after_response, read_body_chunk
from tapservice.tap.downloads import ClosingIterable
from tapservice.tap.parameters import upload_too_large
from tapservice.utils.semaphore import FairSemaphore, current_caller

logger = logging.getLogger(__name__)

MEMORY_BYTES = 1 << 20
# These routes refuse an oversized request themselves, in a format that their clients can show.
_TAP_PATHS = ("/tap/", "/MyDB")
_BOUNDARY = re.compile(r""";\s*boundary=("[^"\\]*"|[^;"]*)""", re.IGNORECASE)
# A slow sender or a stalled download holds a thread, even when it holds no other limited resource.
_threads = FairSemaphore("requests", THREADS, reserve=THREADS // 16)


def call_with_buffered_body(app: WSGIApplication, environ: WSGIEnvironment, start: StartResponse) -> Iterable[bytes]:
    if content_type := environ.get("CONTENT_TYPE"):
        # Text is always UTF-8. Django would decode it by any of Python's codecs that a charset names, or fail.
        boundary = _BOUNDARY.search(content_type)
        environ["CONTENT_TYPE"] = content_type.partition(";")[0] + (boundary[0] if boundary else "")
    with ExitStack() as held:
        current_caller.set(key_of_address(environ.get("REMOTE_ADDR", "")))  # until its account is known
        try:
            held.enter_context(_threads.held())
            if _buffer_body(environ) > get_config().request_bytes and not environ["PATH_INFO"].startswith(_TAP_PATHS):
                raise upload_too_large()
        except CosmotapError as error:
            return _refuse(error, start)
        reply = app(environ, start)
        if close := getattr(reply, "close", None):
            held.callback(close)
        return ClosingIterable(reply, held.pop_all().close)


def _refuse(error: CosmotapError, start_response: StartResponse) -> list[bytes]:
    status, message = HTTPStatus(error.http_status), str(error).encode()
    headers = [("Content-Type", "text/plain;charset=utf-8"), ("Content-Length", str(len(message)))]
    if isinstance(error, UnavailableError):
        headers.append(("Retry-After", str(error.retry_after)))
    close_after_response(start_response)
    start_response(f"{status.value} {status.phrase}", headers)
    return [message]


def _buffer_body(environ: WSGIEnvironment) -> int:
    """Replace the input stream with a copy of the body, and return its length. Reading stops past the size limit."""
    config, declared = get_config(), int(environ.get("CONTENT_LENGTH") or 0)
    is_chunked = "chunked" in environ.get("HTTP_TRANSFER_ENCODING", "").lower()
    if not (is_chunked or 0 < declared <= config.request_bytes):
        return declared
    spool: IO[bytes] = io.BytesIO()
    if is_chunked or declared > MEMORY_BYTES:
        spool = tempfile.SpooledTemporaryFile(MEMORY_BYTES, dir=str(config.folder("uploads")))  # noqa: SIM115
    try:
        while spool.tell() <= config.request_bytes and (chunk := read_body_chunk(environ)):
            spool.write(chunk)
        size = spool.tell()
        spool.seek(0)
    except OSError as error:
        logger.warning("A request's body cannot be stored: %r", error)
        raise UnavailableError("The service has no disk space left for uploads. Tell its operator.") from None
    if size < declared:
        raise CosmotapError(f"The request ended after {size} of its {declared} bytes, so nothing was done.")
    environ["wsgi.input"], environ["CONTENT_LENGTH"] = spool, str(size)
    return size
