"""Serves the VOSI capabilities of DataLink, without which pyvo's DatalinkService cannot sign in."""

from django.http import HttpRequest, HttpResponse

from tapservice.accounts.callers import Caller
from tapservice.links import absolute_url
from tapservice.tap.capabilities import (
    SIGN_IN_METHODS,
    capabilities_response,
    capability,
    http_interface,
    vosi_capabilities,
)
from tapservice.tap.endpoints import endpoint


@endpoint("GET", "HEAD")
def capabilities(request: HttpRequest, caller: Caller) -> HttpResponse:
    url = absolute_url(request, "links:datalink")
    links = capability("DataLink#links-1.1", http_interface(url, "base", SIGN_IN_METHODS))
    return capabilities_response(links, vosi_capabilities(url), with_sign_in=True)
