"""The WSGI application: Django, behind what it needs to meet TAP clients and proxies."""

import gc
import os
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

from tapservice.tap.bodies import with_whole_body  # noqa: E402 (these need Django to be set up)
from tapservice.tap.shortcut import SyncHandler  # noqa: E402

_sync = SyncHandler()


def _warm_up() -> None:
    """Load the routes and the parser now, not in the first request."""
    from django.urls import resolve

    from tapservice.adql import compile_query
    from tapservice.metadata import Catalog

    resolve("/tap/sync")
    compile_query("SELECT 1", Catalog())
    # Otherwise the collector runs several times in each request, and now and then walks every imported module.
    gc.freeze()
    gc.set_threshold(20_000)


_warm_up()


def application(environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
    if _prefix:
        # Some proxies pass the prefix on, and some take it off.
        environ["SCRIPT_NAME"] = _prefix
        if f"{environ['PATH_INFO']}/".startswith(f"{_prefix}/"):
            environ["PATH_INFO"] = environ["PATH_INFO"].removeprefix(_prefix)
    if environ["PATH_INFO"].startswith("/tap//"):  # pyvo's doing, given a base URL that ends in a slash
        environ["PATH_INFO"] = "/tap/" + environ["PATH_INFO"].removeprefix("/tap//")
    if _config.proxies and (forwarded := environ.get("HTTP_X_FORWARDED_FOR")):
        # Each proxy adds the address that it saw. What stands before those is the client's own word.
        environ["REMOTE_ADDR"] = forwarded.split(",")[-_config.proxies :][0].strip()
    reply = with_whole_body(_sync if _sync.takes(environ) else _django, environ, start_response)
    if environ["REQUEST_METHOD"] != "HEAD":
        return reply
    if close := getattr(reply, "close", None):  # gunicorn would make the whole body, drop it, and warn
        close()
    return []
