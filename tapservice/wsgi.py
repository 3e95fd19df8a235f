"""Defines the WSGI application: Django, wrapped in the adjustments that TAP clients and proxies need."""

import gc
import os
from collections.abc import Iterable
from wsgiref.types import StartResponse, WSGIEnvironment

from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.urls import resolve

from tapservice.adql import compile_query
from tapservice.config import get_config
from tapservice.engine.executors import keep_engines_warm
from tapservice.metadata import Catalog

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "tapservice.settings")
_django = get_wsgi_application()
_config = get_config()
_prefix = settings.FORCE_SCRIPT_NAME
_config.folder("uploads")

from tapservice.tap.request_buffering import call_with_buffered_body  # noqa: E402 (it needs Django to be set up)

# Load the routes and the parser here, not in the first request.
resolve("/tap/sync")
compile_query("SELECT 1", Catalog())
keep_engines_warm()
# Otherwise the garbage collector runs several times in each request, and sometimes walks every imported module.
gc.freeze()
gc.set_threshold(20_000)
# Once glibc has freed a block this large, it reuses the memory of smaller ones (see M_MMAP_THRESHOLD in mallopt(3)).
# Otherwise each chunk of a download gets fresh pages, which takes as long as encoding it.
bytes(4 << 20)


def application(environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
    if _prefix:
        # Some proxies pass the prefix on, and some take it off.
        environ["SCRIPT_NAME"] = _prefix
        if f"{environ['PATH_INFO']}/".startswith(f"{_prefix}/"):
            environ["PATH_INFO"] = environ["PATH_INFO"].removeprefix(_prefix)
    if environ["PATH_INFO"].startswith("/tap//"):  # pyvo sends this if the base URL ends in a slash
        environ["PATH_INFO"] = "/tap/" + environ["PATH_INFO"].removeprefix("/tap//")
    if _config.proxies and (forwarded := environ.get("HTTP_X_FORWARDED_FOR")):
        # Each proxy appends the address that it saw. Any earlier entries come from the client, and may be forged.
        environ["REMOTE_ADDR"] = forwarded.split(",")[-_config.proxies :][0].strip()
    reply = call_with_buffered_body(_django, environ, start_response)
    if environ["REQUEST_METHOD"] != "HEAD":
        return reply
    if close := getattr(reply, "close", None):  # or the server would generate the body, discard it, and warn
        close()
    return []
