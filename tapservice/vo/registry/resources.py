"""Defines what a record says of a resource, and writes that as VOResource and as Dublin Core."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

from tapservice.config import get_config
from tapservice.metadata.credits import Author, doi_url
from tapservice.metadata.licences import Licence
from tapservice.tap import capabilities
from tapservice.tap.xml import XSI, Element, element, optional

REGISTRY_INTERFACE = "http://www.ivoa.net/xml/RegistryInterface/v1.0"
OAI_DC = "http://www.openarchives.org/OAI/2.0/oai_dc/"
OAI_DC_SCHEMA = "http://www.openarchives.org/OAI/2.0/oai_dc.xsd"
VOREGISTRY = {"xmlns:vg": "http://www.ivoa.net/xml/VORegistry/v1.0"}
_NAMESPACES = {
    "xmlns:ri": REGISTRY_INTERFACE,
    "xmlns:cs": "http://www.ivoa.net/xml/ConeSearch/v1.0",
    **VOREGISTRY,
    **capabilities.NAMESPACES,
}
# The name of each IVOA namespace is also the address of its schema.
_SCHEMAS = " ".join(f"{uri} {uri}" for uri in _NAMESPACES.values() if "ivoa.net" in uri)
_LONGEST_SHORT_NAME = 16
_BIBCODE = re.compile(r"\d{4}[A-Za-z][\w.&]{13}[A-Z.]")


class Relation(NamedTuple):
    kind: str  # a term of the IVOA's vocabulary voresource/relationship_type
    ivoid: str
    title: str


@dataclass(frozen=True)
class Resource:
    kind: str  # its type in VOResource or an extension
    ivoid: str
    title: str
    description: str
    subjects: Sequence[str]
    url: str
    content_types: Sequence[str]  # terms of the IVOA's vocabulary voresource/content_type
    extension: Sequence[Element]  # what its type adds: capabilities, tables and so on
    dublin_core_type: str = ""
    short_name: str = ""
    doi: str = ""
    authors: Sequence[Author] = ()
    dates: Sequence[tuple[str, date]] = ()  # each with its role
    version: str = ""
    citation: str = ""
    licence: Licence | None = None
    relations: Sequence[Relation] = ()


def voresource(resource: Resource) -> Element:
    """Return the record without the two dates that `dated` adds."""
    licence = resource.licence
    return element(
        "ri:Resource",
        # VOResource's own elements are in no namespace, so the default one of OAI-PMH must not reach them.
        {"xsi:type": resource.kind, "status": "active", "xmlns": "", "xsi:schemaLocation": _SCHEMAS},
        _NAMESPACES,
        element("title", resource.title),
        optional("shortName", resource.short_name if len(resource.short_name) <= _LONGEST_SHORT_NAME else ""),
        element("identifier", resource.ivoid),
        optional("altIdentifier", resource.doi and doi_url(resource.doi).replace("https://doi.org/", "doi:", 1)),
        element("curation", _curation(resource)),
        element("content", _content(resource)),
        element("rights", {"rightsURI": licence.uri} if licence.uri else None, licence.name) if licence else None,
        resource.extension,
    )


def dated(record: str, created: str, updated: str) -> Element:
    return Element(record.replace("<ri:Resource ", f'<ri:Resource created="{created}" updated="{updated}" ', 1))


def _curation(resource: Resource) -> Iterator[Element | None]:
    config = get_config()
    yield element("publisher", config.publisher)
    for author in resource.authors:
        # VOResource 1.2 prefers an attribute of the name, which registries that know only 1.1 refuse.
        yield element("creator", element("name", author.name), optional("altIdentifier", author.orcid_url))
    yield from (element("date", {"role": role}, day.isoformat()) for role, day in resource.dates)
    yield optional("version", resource.version)
    yield element("contact", element("name", config.publisher), element("email", config.contact_email))


def _content(resource: Resource) -> Iterator[Element]:
    yield from (element("subject", each) for each in resource.subjects)
    yield element("description", resource.description)
    if citation := resource.citation:
        yield element("source", {"format": "bibcode"} if _BIBCODE.fullmatch(citation) else None, citation)
    yield element("referenceURL", resource.url)
    yield from (element("type", each) for each in resource.content_types)
    yield element("contentLevel", "Research")
    for kind in dict.fromkeys(each.kind for each in resource.relations):
        related = (each for each in resource.relations if each.kind == kind)
        yield element(
            "relationship",
            element("relationshipType", kind),
            (element("relatedResource", {"ivo-id": each.ivoid}, each.title) for each in related),
        )


def dublin_core(resource: Resource) -> Element:
    terms = {
        "title": [resource.title],
        "creator": [each.name for each in resource.authors],
        "subject": resource.subjects,
        "description": [resource.description],
        "publisher": [get_config().publisher],
        "date": [day.isoformat() for role, day in resource.dates if role == "Issued"],
        "type": [resource.dublin_core_type],
        "identifier": [resource.ivoid, resource.doi and doi_url(resource.doi), resource.url],
        "source": [resource.citation],
        "relation": [each.ivoid for each in resource.relations],
        "rights": [resource.licence.name, resource.licence.uri] if resource.licence else [],
    }
    return element(
        "oai_dc:dc",
        {"xmlns:oai_dc": OAI_DC, "xmlns:dc": "http://purl.org/dc/elements/1.1/"},
        XSI,
        {"xsi:schemaLocation": f"{OAI_DC} {OAI_DC_SCHEMA}"},
        (optional(f"dc:{name}", value) for name, values in terms.items() for value in dict.fromkeys(values)),
    )
