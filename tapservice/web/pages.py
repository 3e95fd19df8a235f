"""Provides what all views share: the `page` decorator, look-ups that raise 404, and error pages."""

import logging
from collections.abc import Callable
from functools import wraps
from http import HTTPStatus
from typing import Any
from urllib.parse import urlencode

from django.http import Http404, HttpRequest, HttpResponse, HttpResponseBase, HttpResponseNotAllowed
from django.shortcuts import render
from django.urls import reverse

from tapservice.accounts.callers import page_caller
from tapservice.db.errors import is_outage
from tapservice.errors import CosmotapError, UnavailableError
from tapservice.metadata import Catalog, Simulation, Table

logger = logging.getLogger(__name__)

# Proxies refuse longer URLs, so a longer query string goes in the fragment, which browsers never send.
MAX_QUERY_STRING = 3500

View = Callable[..., HttpResponseBase]


def page(*methods: str) -> Callable[[View], View]:
    """Decorate `view(request, caller, ...)`, showing its errors as pages. By default it answers GET and HEAD."""
    allowed = methods or ("GET", "HEAD")

    def decorate(view: View) -> View:
        @wraps(view)
        def serve(request: HttpRequest, **arguments: Any) -> HttpResponseBase:
            if request.method not in allowed:
                return HttpResponseNotAllowed(allowed)
            try:
                return view(request, page_caller(request), **arguments)
            except Http404 as error:
                return error_page(request, 404, str(error))
            except CosmotapError as error:
                return _error_response(request, error)
            except Exception as error:
                if not is_outage(error):
                    raise
                logger.warning("The database failed: %r", error)
                outage = UnavailableError("The database cannot be reached. Try again in a moment.")
                return _error_response(request, outage)

        return serve

    return decorate


def error_page(request: HttpRequest, status: int, message: str) -> HttpResponse:
    if not request.accepts("text/html"):  # the request comes from a page's script
        return HttpResponse(message, content_type="text/plain;charset=utf-8", status=status)
    heading = "That did not work" if status == 400 else HTTPStatus(status).phrase.capitalize()
    # After a server error, the account's links might need the very database that failed.
    context = {"heading": heading, "message": message, "without_account": status >= 500}
    return render(request, "web/failure.html", context, status=status)


def _error_response(request: HttpRequest, error: CosmotapError) -> HttpResponse:
    response = error_page(request, error.http_status, str(error))
    if isinstance(error, UnavailableError):
        response["Retry-After"] = error.retry_after
    return response


def find_simulation(catalog: Catalog, name: str) -> Simulation:
    if simulation := catalog.simulation(name):
        return simulation
    raise Http404(
        catalog.withdrawal_note(name) or f"There is no simulation {name[:100]}. If it is not public, sign in first."
    )


def find_table(catalog: Catalog, schema: str, name: str) -> Table:
    if table := catalog.table(schema, name):
        return table
    raise Http404(
        catalog.withdrawal_note(schema)
        or f"There is no table {schema[:100]}.{name[:100]}. If it is not public, sign in first."
    )


def query_url(query: str, **settings: str) -> str:
    encoded = urlencode({"q": query, **settings})
    return f"{reverse('web:query')}{'#' if len(encoded) > MAX_QUERY_STRING else '?'}{encoded}"


def _error_view(status: int, message: str) -> View:
    return lambda request, *_, **__: error_page(request, status, message)


bad_request = _error_view(400, "The request cannot be read. It may be too large.")
forbidden = _error_view(403, "Your account may not do this.")
stale_form = _error_view(403, "The form is out of date, or came from another site. Go back, reload, and send it again.")
not_found = _error_view(404, "There is no page at this address.")
server_error = _error_view(500, "The service failed. Its log has the details: tell its operator the time.")
