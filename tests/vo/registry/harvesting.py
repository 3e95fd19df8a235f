"""Asks a registry, and validates each reply against the IVOA's and OAI's schemas as Debian's python3-gavo has them."""

from copy import deepcopy
from functools import cache
from pathlib import Path

import pytest
import requests
from lxml import etree

from tests.running import wait_until
from tests.vo.credits.datacite_schema import valid_record

SCHEMAS = Path("/usr/lib/python3/dist-packages/gavo/resources/schemata")
PUBLIC_URL = "https://sims.example.org/archive"
AUTHORITY = "ivo://org.example.Sims"
SETTINGS = {
    "publisher": "Example <Observatory> & Co",
    "contact_email": "data@example.org",
    "ivo_authority": AUTHORITY,
    "public_url": PUBLIC_URL,
}
NAMESPACES = {
    "oai": "http://www.openarchives.org/OAI/2.0/",
    "ri": "http://www.ivoa.net/xml/RegistryInterface/v1.0",
    "dc": "http://purl.org/dc/elements/1.1/",
    "datacite": "http://datacite.org/schema/kernel-4",
    "envelope": "http://schema.datacite.org/oai/oai-1.1/",
    "xsi": "http://www.w3.org/2001/XMLSchema-instance",
}
_USED = "OAI-PMH oai_dc VOResource VODataService RegistryInterface VORegistry TAPRegExt ConeSearch VOSICapabilities"


class _InstalledSchemas(etree.Resolver):
    def resolve(self, url, public_id, context):
        return self.resolve_filename(str(SCHEMAS / url.rpartition("/")[2]), context)


@cache
def schema():
    if not SCHEMAS.is_dir():
        pytest.skip("python3-gavo is not installed")
    parser = etree.XMLParser(no_network=True)
    parser.resolvers.add(_InstalledSchemas())
    files = [SCHEMAS / f"{name}.xsd" for name in _USED.split()]
    imports = "".join(
        f'<import namespace="{etree.parse(file).getroot().get("targetNamespace")}" schemaLocation="{file}"/>'
        for file in files
    )
    return etree.XMLSchema(etree.XML(f'<schema xmlns="http://www.w3.org/2001/XMLSchema">{imports}</schema>', parser))


def find(node, path):
    return node.xpath(path, namespaces=NAMESPACES)


def validated(content):
    root = etree.fromstring(content)
    checked = deepcopy(root)
    for each in find(checked, "//oai:metadata[.//datacite:resource]"):  # Debian does not have DataCite's schema
        valid_record(etree.tostring(find(each, ".//datacite:resource")[0]))
        each.getparent().remove(each)
    schema().assertValid(checked)
    return root


def ivoid(name):
    return f"{AUTHORITY}/sim/{name}"


class Harvester:
    def __init__(self, service, session=requests):
        self.service, self.url, self._session = service, f"{service.url}/oai", session

    def send(self, method, **options):
        reply = self._session.request(method, self.url, **options)
        assert (reply.status_code, reply.headers["Content-Type"]) == (200, "text/xml;charset=utf-8"), reply.text
        return validated(reply.content)

    def ask(self, verb, **arguments):
        return self.send("GET", params={"verb": verb, **{key.rstrip("_"): each for key, each in arguments.items()}})

    def get(self, identifier, prefix="ivo_vor"):
        return self.ask("GetRecord", identifier=identifier, metadataPrefix=prefix)

    def resource(self, identifier):
        [resource] = find(self.get(identifier), "//ri:Resource")
        return resource

    def state(self, identifier, prefix="ivo_vor"):
        """Return "active", "deleted" or an error's code."""
        reply = self.get(identifier, prefix)
        [state] = find(reply, "oai:error/@code | //oai:header/@status") or ["active"]
        assert bool(find(reply, "//oai:metadata")) == (state == "active")
        return state

    def pages(self, verb, prefix="ivo_vor", **arguments):
        yield (page := self.ask(verb, metadataPrefix=prefix, **arguments))
        while token := find(page, "string(//oai:resumptionToken)"):
            yield (page := self.ask(verb, resumptionToken=token))

    def headers(self, prefix="ivo_vor", **arguments):
        """Return each identifier's datestamp and status."""
        return {key: each for page in self.pages("ListIdentifiers", prefix, **arguments) for key, each in headers(page)}

    def changes(self, since):
        return {identifier: status for identifier, (_, status) in self.headers(from_=since).items()}

    def now(self):
        return find(self.ask("ListSets"), "string(oai:responseDate)")

    def next_second(self):
        """Return a response date that is later than every datestamp so far."""
        before = self.now()
        return wait_until(lambda: (now := self.now()) > before and now)


def headers(page):
    return [(each[0].text, (each[1].text, each.get("status", "active"))) for each in find(page, "//oai:header")]
