"""Serves DataLink, which leads from a halo's id to its page, tree, profile and particles."""

from django.http import HttpRequest, HttpResponse

from tapservice.accounts.callers import Caller
from tapservice.errors import NotFoundError
from tapservice.tap.endpoints import endpoint, votable_error_response


@endpoint("GET", "POST", on_error=votable_error_response)
def links(request: HttpRequest, caller: Caller, simulation: str = "", table: str = "") -> HttpResponse:
    raise NotFoundError("FatalFault: this service has no links.")
