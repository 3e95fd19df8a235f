"""Serves the VOSI capabilities of DataLink, without which pyvo's DatalinkService cannot sign in."""

from django.http import HttpRequest, HttpResponse

from tapservice.accounts.callers import Caller
from tapservice.links import absolute_url
from tapservice.tap.endpoints import CHALLENGE, endpoint
from tapservice.tap.xml import VODATASERVICE, XSI, Content, Element, element, xml_response
from tapservice.vo.links.datalink import STANDARD_ID

_NAMESPACES = {"xmlns:vosi": "http://www.ivoa.net/xml/VOSICapabilities/v1.0", **VODATASERVICE, **XSI}


@endpoint("GET", "HEAD")
def capabilities(request: HttpRequest, caller: Caller) -> HttpResponse:
    url = absolute_url(request, "links:datalink")
    methods = (
        element("securityMethod"),  # which stands for no sign-in
        element("securityMethod", {"standardID": "ivo://ivoa.net/sso#BasicAA"}),
    )
    listed = (
        _capability(STANDARD_ID, url, "base", methods),
        _capability("ivo://ivoa.net/std/VOSI#capabilities", f"{url}/capabilities", "full"),
        _capability("ivo://ivoa.net/std/VOSI#availability", f"{url}/availability", "full"),
    )
    response = xml_response(element("vosi:capabilities", _NAMESPACES, listed))
    response["WWW-Authenticate"] = CHALLENGE  # with status 200, this tells clients that signing in is optional
    return response


def _capability(standard: str, url: str, use: str, methods: Content = None) -> Element:
    kind = {"xsi:type": "vs:ParamHTTP", "role": "std"}
    interface = element("interface", kind, element("accessURL", {"use": use}, url), methods)
    return element("capability", {"standardID": standard}, interface)
