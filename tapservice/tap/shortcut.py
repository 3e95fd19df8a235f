"""A way round the pages' middleware for sync queries, where it would take a tenth of a look-up's time."""

from wsgiref.types import WSGIEnvironment

from django.core.handlers.wsgi import WSGIHandler
from django.http import HttpRequest, HttpResponseBase
from django.urls import resolve

from tapservice.config import get_config
from tapservice.monitoring.middleware import CountRequests
from tapservice.tap.sync import sync

_PATH = "/tap/sync"


class SyncHandler(WSGIHandler):
    """The view sets all its headers and answers all its failures itself. Only a browser's session needs more."""

    def __init__(self) -> None:
        self._route = resolve(_PATH)
        self._view = CountRequests(sync) if get_config().metrics_token else sync

    def takes(self, environ: WSGIEnvironment) -> bool:
        return environ["PATH_INFO"] == _PATH and "HTTP_COOKIE" not in environ

    def get_response(self, request: HttpRequest) -> HttpResponseBase:
        request.resolver_match = self._route
        response = self._view(request)
        response._resource_closers.append(request.close)  # type: ignore[attr-defined]
        return response
