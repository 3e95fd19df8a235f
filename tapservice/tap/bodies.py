"""Receiving a request's body before Django sees it.

Django reads nothing of a chunked body, as TOPCAT sends, and takes one that was cut off for whole. A view that read from
the socket would also hold a database connection for as long as its client liked.
"""

import logging
import re
import tempfile
from collections.abc import Iterable
from http import HTTPStatus
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from gunicorn.http.errors import ParseException

from tapservice.config import get_config
from tapservice.errors import CosmotapError, UnavailableError
from tapservice.tap.parameters import upload_too_large

logger = logging.getLogger(__name__)

MEMORY_BYTES = 1 << 20
READ_BYTES = 1 << 16
# These refuse a request that is too large in the form that their clients can show.
_TAP_PATHS = ("/tap/", "/MyDB")
_BOUNDARY = re.compile(r""";\s*boundary=("[^"\\]*"|[^;"]*)""", re.IGNORECASE)


def with_whole_body(inner: WSGIApplication, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
    if content_type := environ.get("CONTENT_TYPE"):
        # Text is always UTF-8. Django would decode it by any of Python's codecs that a charset names, or fail.
        boundary = _BOUNDARY.search(content_type)
        environ["CONTENT_TYPE"] = content_type.partition(";")[0] + (boundary[0] if boundary else "")
    try:
        if _receive(environ) > get_config().request_bytes and not environ["PATH_INFO"].startswith(_TAP_PATHS):
            raise upload_too_large()
    except CosmotapError as error:
        status = HTTPStatus(error.http_status)
        headers = [("Content-Type", "text/plain;charset=utf-8"), ("Content-Length", str(len(str(error).encode())))]
        if isinstance(error, UnavailableError):
            headers.append(("Retry-After", str(error.retry_after)))
        start_response(f"{status.value} {status.phrase}", headers)
        return [str(error).encode()]
    return inner(environ, start_response)


def _receive(environ: WSGIEnvironment) -> int:
    """Put a file in place of the socket, and return the body's length. Reading stops once that passes the limit."""
    config, declared = get_config(), int(environ.get("CONTENT_LENGTH") or 0)
    is_chunked = "chunked" in environ.get("HTTP_TRANSFER_ENCODING", "").lower()
    if not (is_chunked or 0 < declared <= config.request_bytes):
        return declared
    spool = tempfile.SpooledTemporaryFile(MEMORY_BYTES, dir=str(config.folder("uploads")))  # noqa: SIM115
    try:
        while spool.tell() <= config.request_bytes and (chunk := _read(environ)):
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


def _read(environ: WSGIEnvironment) -> bytes:
    try:
        return environ["wsgi.input"].read(READ_BYTES)
    except (OSError, ParseException):
        raise CosmotapError("The body of the request broke off or is malformed, so nothing was done.") from None
