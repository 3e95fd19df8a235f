"""Lists the metadata formats, and writes a resource in each one that it can have."""

import hashlib
import zlib
from typing import NamedTuple

from tapservice.config import get_config
from tapservice.tap.xml import XSI, Element, element
from tapservice.vo.credits import datacite
from tapservice.vo.registry.resources import (
    OAI_DC,
    OAI_DC_SCHEMA,
    REGISTRY_INTERFACE,
    Resource,
    dublin_core,
    voresource,
)


class Format(NamedTuple):
    schema: str
    namespace: str


VORESOURCE = "ivo_vor"
FORMATS = {
    VORESOURCE: Format(REGISTRY_INTERFACE, REGISTRY_INTERFACE),
    "oai_dc": Format(OAI_DC_SCHEMA, OAI_DC),
    "datacite": Format(datacite.SCHEMA, datacite.NAMESPACE),
    "oai_datacite": Format("http://schema.datacite.org/oai/oai-1.1/oai.xsd", "http://schema.datacite.org/oai/oai-1.1/"),
}


class Draft(NamedTuple):
    """A record as it should be now."""

    identifier: str
    prefix: str
    digest: str
    content: bytes


def drafts_of(resource: Resource, datacite_record: Element | None = None) -> list[Draft]:
    written = {VORESOURCE: voresource(resource), "oai_dc": dublin_core(resource)}
    if datacite_record:
        written |= {"datacite": datacite_record, "oai_datacite": _in_envelope(datacite_record)}
    return [
        Draft(resource.ivoid, prefix, hashlib.sha256(data := xml.encode()).hexdigest(), zlib.compress(data))
        for prefix, xml in written.items()
    ]


def deleted_drafts(ivoid: str) -> list[Draft]:
    return [Draft(ivoid, prefix, "", b"") for prefix in (VORESOURCE, "oai_dc")]


def unpacked(content: bytes | memoryview) -> Element:
    return Element(zlib.decompress(content).decode())


def _in_envelope(record: Element) -> Element:
    schema, namespace = FORMATS["oai_datacite"]
    return element(
        "oai_datacite",
        {"xmlns": namespace, "xsi:schemaLocation": f"{namespace} {schema}"},
        XSI,
        element("schemaVersion", "4.7"),
        element("datacentreSymbol", get_config().ivo_authority),
        element("payload", record),
    )
