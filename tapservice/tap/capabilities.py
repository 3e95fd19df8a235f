"""Serves the VOSI capabilities and availability documents."""

import math
from collections.abc import Iterator

from django.http import HttpRequest, HttpResponse

from tapservice.accounts.callers import Caller
from tapservice.adql.features import declared_features
from tapservice.config import get_config
from tapservice.engine.execution import run_query
from tapservice.errors import CosmotapError
from tapservice.formats.writers import FORMATS
from tapservice.links import tap_url
from tapservice.tap.endpoints import CHALLENGE, endpoint, text_response
from tapservice.tap.xml import VODATASERVICE, XSI, Content, Element, element, optional, xml_response

STANDARDS = "ivo://ivoa.net/std"
_NAMESPACES = {
    "xmlns:vosi": "http://www.ivoa.net/xml/VOSICapabilities/v1.0",
    "xmlns:vr": "http://www.ivoa.net/xml/VOResource/v1.0",
    "xmlns:tr": "http://www.ivoa.net/xml/TAPRegExt/v1.0",
    **VODATASERVICE,
    **XSI,
}


@endpoint("GET", "HEAD")
def base(request: HttpRequest, caller: Caller) -> HttpResponse:
    return text_response(f"This is a TAP service. Give the URL {tap_url(request)} to TOPCAT or pyvo.\n")


@endpoint("GET", "HEAD")
def capabilities(request: HttpRequest, caller: Caller) -> HttpResponse:
    url = tap_url(request)
    table_access = (
        {"xsi:type": "tr:TableAccess"},
        _interface(url, "base", {"role": "std", "version": "1.1"}),
        _languages(),
        _output_formats(),
        (
            element("uploadMethod", {"ivo-id": f"{STANDARDS}/TAPRegExt#upload-{way}"})
            for way in ("inline", "http", "https")
        ),
        _limits(caller),
    )
    browser = element(
        "interface", {"xsi:type": "vr:WebBrowser"}, element("accessURL", {"use": "full"}, f"{url}/examples")
    )
    contents: dict[str, Content] = {
        "TAP": table_access,
        "VOSI#capabilities": _interface(f"{url}/capabilities", "full", {"role": "std"}),
        "VOSI#availability": _interface(f"{url}/availability", "full", {"role": "std"}),
        "VOSI#tables-1.1": _interface(f"{url}/tables", "base", {"role": "std"}),
        "DALI#examples": browser,
    }
    listed = (element("capability", {"standardID": f"{STANDARDS}/{name}"}, each) for name, each in contents.items())
    response = xml_response(element("vosi:capabilities", _NAMESPACES, listed))
    response["WWW-Authenticate"] = CHALLENGE  # with status 200, this tells TOPCAT that signing in is optional
    return response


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


def _interface(url: str, use: str, attributes: dict[str, str]) -> Element:
    # pyvo sends a password only under a base URL that lists its method. The empty one stands for no sign-in.
    methods = [{}, {"standardID": "ivo://ivoa.net/sso#BasicAA"}] if use == "base" else []
    return element(
        "interface",
        {"xsi:type": "vs:ParamHTTP"},
        attributes,
        element("accessURL", {"use": use}, url),
        (element("securityMethod", method) for method in methods),
    )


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


def _limits(caller: Caller) -> Iterator[Element]:
    def limit(tag: str, value: float, unit: str = "") -> Element:
        attributes = {"unit": unit} if unit else None
        return element(tag, (element(kind, attributes, math.ceil(value)) for kind in ("default", "hard")))

    config = get_config()
    yield limit("retentionPeriod", config.retention_days * 86400)
    yield limit("executionDuration", caller.limits.async_seconds)
    if config.max_rows:
        yield limit("outputLimit", config.max_rows, "row")
    yield limit("uploadLimit", config.upload_bytes, "byte")
