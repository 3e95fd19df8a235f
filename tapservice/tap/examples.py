"""Serves example queries in DALI's format, for the menus of TOPCAT and pyvo."""

from collections.abc import Iterator

from django.core.paginator import Paginator
from django.http import HttpRequest, HttpResponse

from tapservice.accounts.callers import Caller
from tapservice.adql.names import listed_name
from tapservice.adql.writers.examples import examples_for, service_examples
from tapservice.catalog.tap_schema import EMPTY_TAP_SCHEMA
from tapservice.config import get_config
from tapservice.links import tap_url
from tapservice.metadata import Example, Schema
from tapservice.tap.endpoints import endpoint
from tapservice.tap.xml import Element, element, optional, xml_response

SIMULATIONS_PER_PAGE = 20


@endpoint("GET", "HEAD")
def examples(request: HttpRequest, caller: Caller) -> HttpResponse:
    catalog, title = caller.catalog(), f"Example queries for {get_config().title}"
    pages = Paginator(catalog.main_simulation_names(), SIMULATIONS_PER_PAGE)
    shown = pages.get_page(request.GET.get("page"))
    schemas = filter(None, map(catalog.schema, shown))
    content = [_examples(schema, examples_for(catalog, schema.simulation)) for schema in schemas if schema.simulation]
    # Only the URL without a page number links to other pages, so a client cannot loop, even if simulations are dropped.
    if "page" not in request.GET:
        content += [_examples(EMPTY_TAP_SCHEMA, service_examples())]
        content += [_continuations(request, pages)] if shown.has_next() else []
    body = element("body", {"vocab": "http://www.ivoa.net/rdf/examples#"}, element("h1", title), content)
    page = element("html", {"xmlns": "http://www.w3.org/1999/xhtml"}, element("head", element("title", title)), body)
    return xml_response(page, "application/xhtml+xml")


def _continuations(request: HttpRequest, pages: Paginator) -> Iterator[Element]:
    yield element("p", f"These are for the first {pages.per_page} of {pages.count:,} simulations. The others':")
    for page in map(pages.page, pages.page_range[1:]):  # with no `resource`, by the first erratum of DALI 1.1
        link = {"property": "continuation", "href": f"{tap_url(request)}/examples?page={page.number}"}
        yield element("p", element("a", link, f"{page[0]} to {page[-1]}"))


def _examples(schema: Schema, group: list[Example]) -> Iterator[Element]:
    for number, example in enumerate(group, start=1):
        key, tables = f"{schema.name}-{number}", filter(None, map(schema.table, example.tables))
        yield element(
            "div",
            {"typeof": "example", "id": key, "resource": f"#{key}"},
            element("h2", {"property": "name"}, f"{schema.name}: {example.name}"),
            optional("p", example.description),
            element("pre", {"property": "query"}, example.query),
            (element("p", "Reads ", element("code", {"property": "table"}, listed_name(table))) for table in tables),
        )
