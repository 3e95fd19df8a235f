"""Tells search engines which pages there are, and which routes to leave alone."""

from collections.abc import Sequence

from django.http import HttpRequest, HttpResponse
from django.urls import reverse

from tapservice.accounts.callers import Caller
from tapservice.catalog.access import ANONYMOUS
from tapservice.catalog.visible import catalog_for
from tapservice.errors import NotFoundError
from tapservice.links import absolute_url
from tapservice.tap.endpoints import endpoint, text_response
from tapservice.tap.xml import Element, element, xml_response

_NAMESPACE = {"xmlns": "http://www.sitemaps.org/schemas/sitemap/0.9"}
# The protocol allows 50,000 URLs and 50 MB. This many fit even at its limit of 2,048 characters each.
URLS_PER_SITEMAP = 20_000
_CLOSED_ROUTES = (
    # These run queries or send rows.
    *("tap", "MyDB", "query", "datalink", "scs/", "files/", "maps/", "recipes/"),
    "sim/*/*/",  # a page for each halo
    "sim/*/*?",  # a table's page, with any filter
    "?",  # searches
    # These show a crawler nothing.
    *("oai", "jobs", "mydb", "account", "admin"),
)


@endpoint("GET", "HEAD")
def sitemap(request: HttpRequest, caller: Caller) -> HttpResponse:
    """List what is public, whoever asks. The catalogue knows the names without reading any table's description."""
    names = catalog_for(ANONYMOUS, caller.version).simulation_names()
    urls = [absolute_url(request, route) for route in ("web:home", "web:docs")]
    urls += [absolute_url(request, "web:simulation", name) for name in names]
    return xml_response(sitemap_page(urls, absolute_url(request, "credits:sitemap"), request.GET.get("page")))


def sitemap_page(urls: Sequence[str], own_url: str, page: str | None) -> Element:
    """Return one page of the URLs. Without `page`, that is all of them or, if they are too many, an index of pages."""
    starts = {str(number): start for number, start in enumerate(range(0, len(urls), URLS_PER_SITEMAP), 1)}
    if page is None and len(starts) > 1:
        pages = (element("sitemap", element("loc", f"{own_url}?page={number}")) for number in starts)
        return element("sitemapindex", _NAMESPACE, pages)
    if (start := starts.get(page or "1")) is None:
        raise NotFoundError(f"The sitemap has no such page. Its last is {len(starts)}.")
    listed = urls[start : start + URLS_PER_SITEMAP]
    return element("urlset", _NAMESPACE, (element("url", element("loc", url)) for url in listed))


@endpoint("GET", "HEAD")
def robots(request: HttpRequest, caller: Caller) -> HttpResponse:
    """`wget -r` obeys this too, and it is how people fetch a table's files."""
    lines = []
    for agent, allowed in ("Wget", "files/"), ("*", ""):
        rules = (f"Disallow: {reverse('web:home')}{route}" for route in _CLOSED_ROUTES if route != allowed)
        lines += [f"User-agent: {agent}", *rules, ""]
    return text_response("\n".join([*lines, f"Sitemap: {absolute_url(request, 'credits:sitemap')}\n"]))
