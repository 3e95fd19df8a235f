"""Serves the VOSI capabilities and availability documents."""

import math
from collections.abc import Iterator

from django.http import HttpRequest, HttpResponse

from tapservice.accounts.callers import Caller
from tapservice.accounts.limits import Limits
from tapservice.adql.features import declared_features
from tapservice.config import get_config
from tapservice.engine.execution import run_query
from tapservice.errors import CosmotapError
from tapservice.formats.writers import FORMATS
from tapservice.links import tap_url
from tapservice.tap.endpoints import CHALLENGE, endpoint, text_response
from tapservice.tap.xml import VODATASERVICE, XSI, Content, Element, element, optional, xml_response

STANDARDS = "ivo://ivoa.net/std"
_VOSI = {"xmlns:vosi": "http://www.ivoa.net/xml/VOSICapabilities/v1.0"}
NAMESPACES = {
    "xmlns:vr": "http://www.ivoa.net/xml/VOResource/v1.0",
    "xmlns:tr": "http://www.ivoa.net/xml/TAPRegExt/v1.0",
    **VODATASERVICE,
    **XSI,
}
# pyvo sends a password only under a base URL that lists its method. The empty one stands for no sign-in.
SIGN_IN_METHODS = element("securityMethod"), element("securityMethod", {"standardID": "ivo://ivoa.net/sso#BasicAA"})


@endpoint("GET", "HEAD")
def base(request: HttpRequest, caller: Caller) -> HttpResponse:
    return text_response(f"This is a TAP service. Give the URL {tap_url(request)} to TOPCAT or pyvo.\n")


@endpoint("GET", "HEAD")
def capabilities(request: HttpRequest, caller: Caller) -> HttpResponse:
    return capabilities_response(tap_capabilities(tap_url(request), caller.limits, SIGN_IN_METHODS), with_sign_in=True)


def capabilities_response(*contents: Content, with_sign_in: bool = False) -> HttpResponse:
    response = xml_response(element("vosi:capabilities", _VOSI, NAMESPACES, contents))
    if with_sign_in:
        response["WWW-Authenticate"] = CHALLENGE  # with status 200, this tells TOPCAT that signing in is optional
    return response


def vosi_capabilities(url: str) -> list[Element]:
    return [
        capability(f"VOSI#{name}", http_interface(f"{url}/{name}", "full")) for name in ("capabilities", "availability")
    ]


def tap_capabilities(url: str, limits: Limits, methods: Content = None) -> list[Element]:
    """Describe the service at this URL. A registry's record may list only one way to sign in, so it lists none."""
    uploads = (
        element("uploadMethod", {"ivo-id": f"{STANDARDS}/TAPRegExt#upload-{way}"})
        for way in ("inline", "http", "https")
    )
    return [
        capability(
            "TAP",
            {"xsi:type": "tr:TableAccess"},
            http_interface(url, "base", {"version": "1.1"}, methods),
            _languages(),
            _output_formats(),
            uploads,
            _limits(limits),
        ),
        *vosi_capabilities(url),
        capability("VOSI#tables-1.1", http_interface(f"{url}/tables", "base", methods)),
        capability("DataLink#links-1.1", http_interface(f"{url.removesuffix('/tap')}/datalink", "base", methods)),
        capability("DALI#examples", browser_interface(f"{url}/examples")),
    ]


def capability(standard: str, *contents: Content) -> Element:
    return element("capability", {"standardID": f"{STANDARDS}/{standard}"}, contents)


def http_interface(url: str, use: str, *contents: Content) -> Element:
    attributes = {"xsi:type": "vs:ParamHTTP", "role": "std"}
    return element("interface", attributes, element("accessURL", {"use": use}, url), contents)


def browser_interface(url: str) -> Element:
    return element("interface", {"xsi:type": "vr:WebBrowser"}, element("accessURL", {"use": "full"}, url))


def _availability(note: str) -> HttpResponse:
    namespace = {"xmlns:vosi": "http://www.ivoa.net/xml/VOSIAvailability/v1.0"}
    available = element("vosi:available", "false" if note else "true")
    return xml_response(element("vosi:availability", namespace, available, optional("vosi:note", note)))


@endpoint("GET", "HEAD", on_error=_availability)
def availability(request: HttpRequest, caller: Caller) -> HttpResponse:
    try:
        with run_query("SELECT 1", caller.catalog(), seconds=5):
            return _availability("")
    except CosmotapError as error:
        return _availability(str(error))


def _languages() -> Iterator[Element]:
    features = [
        element(
            "languageFeatures",
            {"type": _feature_type(kind)},
            (element("feature", element("form", form), optional("description", text)) for form, text in forms),
        )
        for kind, forms in declared_features().items()
    ]
    yield element(
        "language",
        element("name", "ADQL"),
        (element("version", {"ivo-id": f"{STANDARDS}/ADQL#v{version}"}, version) for version in ("2.0", "2.1")),
        element("description", "ADQL, with functions for periodic boxes and the everyday SQL that it lacks."),
        features,
    )


def _feature_type(kind: str) -> str:
    # IVOA ids ignore case. This one is newer than Debian 12's taplint, which refuses it unless spelt as in ADQL 2.1.
    return f"{STANDARDS}/{'tapregext' if kind == 'adql-conditional' else 'TAPRegExt'}#features-{kind}"


def _output_formats() -> Iterator[Element]:
    for format in FORMATS:
        if format.advertised:
            aliases = (element("alias", alias) for alias in (format.name, *format.aliases))
            ivo_id = {"ivo-id": format.ivo_id} if format.ivo_id else None
            yield element("outputFormat", ivo_id, element("mime", format.media_type), aliases)


def _limits(limits: Limits) -> Iterator[Element]:
    def limit(tag: str, value: float, unit: str = "") -> Element:
        attributes = {"unit": unit} if unit else None
        return element(tag, (element(kind, attributes, math.ceil(value)) for kind in ("default", "hard")))

    config = get_config()
    yield limit("retentionPeriod", config.retention_days * 86400)
    yield limit("executionDuration", limits.async_seconds)
    if config.max_rows:
        yield limit("outputLimit", config.max_rows, "row")
    yield limit("uploadLimit", config.upload_bytes, "byte")
