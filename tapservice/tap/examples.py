"""DALI examples, for the menus of TOPCAT and pyvo."""

from collections.abc import Iterator

from django.http import HttpRequest, HttpResponse

from tapservice.accounts.callers import Caller
from tapservice.catalog.examples import examples_for, service_examples
from tapservice.catalog.listing import listed_name
from tapservice.config import get_config
from tapservice.metadata import TAP_SCHEMA, Catalog, Example
from tapservice.tap.endpoints import endpoint
from tapservice.tap.xml import Element, element, optional, xml_response


@endpoint("GET", "HEAD")
def examples(request: HttpRequest, caller: Caller) -> HttpResponse:
    title = f"Example queries for {get_config().title}"
    body = element("body", {"vocab": "http://www.ivoa.net/rdf/examples#"}, element("h1", title), _all(caller.catalog()))
    page = element("html", {"xmlns": "http://www.w3.org/1999/xhtml"}, element("head", element("title", title)), body)
    return xml_response(page, "application/xhtml+xml")


def _all(catalog: Catalog) -> Iterator[Element]:
    groups = [(simulation.name, examples_for(catalog, simulation)) for simulation in catalog.simulations]
    for schema, group in (*groups, (TAP_SCHEMA, service_examples())):
        for number, example in enumerate(group, start=1):
            yield _example(catalog, schema, f"{schema}-{number}", example)


def _example(catalog: Catalog, schema: str, key: str, example: Example) -> Element:
    tables = filter(None, (catalog.table(schema, name) for name in example.tables))
    return element(
        "div",
        {"typeof": "example", "id": key, "resource": f"#{key}"},
        element("h2", {"property": "name"}, f"{schema}: {example.name}"),
        optional("p", example.description),
        element("pre", {"property": "query"}, example.query),
        (element("p", "Reads ", element("code", {"property": "table"}, listed_name(table))) for table in tables),
    )
