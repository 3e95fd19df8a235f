"""What all pages share: the caller, finding what they may see, and failures shown as pages."""

import logging
from collections.abc import Callable
from functools import wraps
from http import HTTPStatus
from typing import Any
from urllib.parse import urlencode

from django.http import Http404, HttpRequest, HttpResponse, HttpResponseBase, HttpResponseNotAllowed
from django.shortcuts import render
from django.urls import reverse

from tapservice.accounts.callers import caller_of
from tapservice.db.connections import is_outage
from tapservice.errors import CosmotapError, UnavailableError
from tapservice.metadata import Catalog, Simulation, Table

logger = logging.getLogger(__name__)

# Proxies refuse longer addresses, so more than this goes after a #, which is never sent.
LONGEST_SEARCH = 3500

View = Callable[..., HttpResponseBase]


def page(*methods: str) -> Callable[[View], View]:
    """Make a route of `view(request, caller, ...)`, by default for GET."""
    allowed = methods or ("GET", "HEAD")

    def decorate(view: View) -> View:
        @wraps(view)
        def serve(request: HttpRequest, **arguments: Any) -> HttpResponseBase:
            if request.method not in allowed:
                return HttpResponseNotAllowed(allowed)
            try:
                return view(request, caller_of(request), **arguments)
            except Http404 as error:
                return failure(request, 404, str(error))
            except CosmotapError as error:
                return _refusal(request, error)
            except Exception as error:
                if not is_outage(error):
                    raise
                logger.warning("The database failed: %r", error)
                return _refusal(request, UnavailableError("The database cannot be reached. Try again in a moment."))

        return serve

    return decorate


def failure(request: HttpRequest, status: int, message: str) -> HttpResponse:
    if not request.accepts("text/html"):  # a page's script is asking
        return HttpResponse(message, content_type="text/plain;charset=utf-8", status=status)
    heading = "That did not work" if status == 400 else HTTPStatus(status).phrase.capitalize()
    # After a fault of the service, the account's links might need the very database that failed.
    context = {"heading": heading, "message": message, "without_account": status >= 500}
    return render(request, "web/failure.html", context, status=status)


def _refusal(request: HttpRequest, error: CosmotapError) -> HttpResponse:
    response = failure(request, error.http_status, str(error))
    if isinstance(error, UnavailableError):
        response["Retry-After"] = error.retry_after
    return response


def find_simulation(catalog: Catalog, name: str) -> Simulation:
    if simulation := catalog.simulation(name):
        return simulation
    raise Http404(f"There is no simulation {name[:100]}. If it is not public, sign in first.")


def find_table(catalog: Catalog, schema: str, name: str) -> Table:
    if table := catalog.table(schema, name):
        return table
    raise Http404(f"There is no table {schema[:100]}.{name[:100]}. If it is not public, sign in first.")


def query_url(query: str, **settings: str) -> str:
    search = urlencode({"q": query, **settings})
    return f"{reverse('web:query')}{'#' if len(search) > LONGEST_SEARCH else '?'}{search}"


def bad_request(request: HttpRequest, exception: Exception) -> HttpResponse:
    return failure(request, 400, "The request cannot be read. It may be too large.")


def forbidden(request: HttpRequest, exception: Exception) -> HttpResponse:
    return failure(request, 403, "Your account may not do this.")


def stale_form(request: HttpRequest, reason: str = "") -> HttpResponse:
    return failure(
        request, 403, "The form is out of date, or came from another site. Go back, reload, and send it again."
    )


def not_found(request: HttpRequest, exception: Exception) -> HttpResponse:
    return failure(request, 404, "There is no page at this address.")


def server_error(request: HttpRequest) -> HttpResponse:
    return failure(request, 500, "The service failed. Its log has the details: tell its operator the time.")
