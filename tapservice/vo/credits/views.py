"""Serves a simulation's DataCite record and BibTeX entry."""

from functools import partial

from django.http import HttpRequest, HttpResponse

from tapservice.accounts.callers import Caller
from tapservice.catalog.releases import withdrawn_release
from tapservice.formats.bibtex import MEDIA_TYPE
from tapservice.links import absolute_url
from tapservice.tap.endpoints import endpoint
from tapservice.tap.xml import xml_response
from tapservice.vo.credits.datacite import datacite_resource
from tapservice.vo.credits.dataset import Dataset
from tapservice.vo.lookup import UnknownNameError


@endpoint("GET", "HEAD")
def datacite(request: HttpRequest, caller: Caller, simulation: str) -> HttpResponse:
    found = _find(request, caller, simulation)
    return xml_response(datacite_resource(found.catalog, found.simulation, found.url_of), "application/xml")


@endpoint("GET", "HEAD")
def bibtex(request: HttpRequest, caller: Caller, simulation: str) -> HttpResponse:
    return HttpResponse(_find(request, caller, simulation).bibtex, content_type=f"{MEDIA_TYPE};charset=utf-8")


def _find(request: HttpRequest, caller: Caller, name: str) -> Dataset:
    """Find a withdrawn release too, since the record of a DOI outlives the data."""
    catalog = caller.catalog()
    found = catalog.simulation(name) or (name.isidentifier() and withdrawn_release(caller.viewer, name))
    if not found:
        raise UnknownNameError(f"There is no simulation {name[:100]}. If it is not public, sign in first.")
    return Dataset(catalog, found, partial(absolute_url, request))
