"""The WSGI application: Django, behind what it needs to meet TAP clients and proxies."""

import os
import tempfile
from collections.abc import Iterable
from urllib.parse import urlsplit
from wsgiref.types import StartResponse, WSGIEnvironment

from django.core.wsgi import get_wsgi_application

from tapservice.config import get_config

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "tapservice.settings")
_django = get_wsgi_application()
_config = get_config()
_prefix = urlsplit(_config.public_url).path.rstrip("/")
_config.folder("uploads")


def _warm_up() -> None:
    """Load the routes and the parser now, not in the first request."""
    from django.urls import resolve

    from tapservice.adql import compile_query
    from tapservice.metadata import Catalog

    resolve("/tap/sync")
    compile_query("SELECT 1", Catalog())


_warm_up()


def application(environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
    if _prefix:
        # Some proxies pass the prefix on, and some take it off.
        environ["SCRIPT_NAME"] = _prefix
        if f"{environ['PATH_INFO']}/".startswith(f"{_prefix}/"):
            environ["PATH_INFO"] = environ["PATH_INFO"].removeprefix(_prefix)
    if _config.proxies and (forwarded := environ.get("HTTP_X_FORWARDED_FOR")):
        # Each proxy adds the address that it saw. What stands before those is the client's own word.
        environ["REMOTE_ADDR"] = forwarded.split(",")[-_config.proxies :][0].strip()
    if "chunked" in environ.get("HTTP_TRANSFER_ENCODING", "").lower():
        _spool_body(environ)
    return _django(environ, start_response)


def _spool_body(environ: WSGIEnvironment) -> None:
    """Give a chunked body, as TOPCAT sends, a length: Django reads nothing without one.

    Reading stops just past the limit, and the view then refuses the request by that length.
    """
    spool = tempfile.SpooledTemporaryFile(1 << 20, dir=_config.folder("uploads"))  # noqa: SIM115
    while spool.tell() <= _config.request_bytes and (chunk := environ["wsgi.input"].read(1 << 16)):
        spool.write(chunk)
    environ["CONTENT_LENGTH"] = str(spool.tell())
    spool.seek(0)
    environ["wsgi.input"] = spool
