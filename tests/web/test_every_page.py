"""Tests what must hold for all pages."""

from urllib.parse import quote

import pytest
import requests
from playwright.sync_api import expect

from tapservice.catalog.access import ANONYMOUS
from tapservice.catalog.visible import catalog_for
from tapservice.web.home import CARDS_PER_PAGE
from tests.web.browsing import MARKUP, PHONE, WIDE, Visitor, accessibility_faults, query_path, scrolls_sideways

# Each with something that appears once the page is complete.
PAGES = {
    "/?search=mass": ".matches",
    "/sim/rockstar": "#tables",
    "/sim/miniMDR1": ".diagram",
    "/sim/miniMDR1/FOFMtree?column1=np&value1=30": ".grid td",
    "/query": "#welcome .card",
    query_path("SELECT * FROM miniMDR1.FOFMtree WHERE np / 7 > 3"): ".grid td",
    "/jobs": ".job .success",
    "/docs": "article img",
    "/nowhere": "h1",
}


@pytest.mark.parametrize(("viewport", "scheme"), [(WIDE, "light"), (PHONE, "dark")], ids=["wide light", "phone dark"])
def test_pages_are_accessible_and_fit_the_screen(browser, service, demo, rockstar, viewport, scheme):
    faults = {}
    with Visitor(browser, service.url, viewport=viewport, color_scheme=scheme) as visitor:
        visitor.expect_error("status of 404")
        page = visitor.page
        page.request.post("/tap/async", form={"LANG": "ADQL", "QUERY": "SELECT 1", "PHASE": "RUN"})
        for path, last in PAGES.items():
            page.goto(path)
            page.locator(last).first.wait_for()
            faults[path] = accessibility_faults(page) + ["too wide"] * scrolls_sideways(page)

    assert faults == {path: [] for path in PAGES}


def test_names_descriptions_cells_and_messages_stay_text(visitor, page, hostile):
    visitor.expect_error("status of 404")
    page.request.post("/tap/async", form={"LANG": "ADQL", "QUERY": MARKUP, "RUNID": MARKUP, "PHASE": "RUN"})
    literal = MARKUP.replace("'", "''")
    card = catalog_for(ANONYMOUS).main_simulation_names().index("hostile")
    places = {
        f"/?page={1 + card // CARDS_PER_PAGE}": ".simulations",
        "/?search=injected": "#matches",
        "/sim/hostile": ".snippet",
        "/sim/hostile/t": ".grid tbody",
        f"/sim/{quote(MARKUP.replace('/', ''))}": ".lede",
        query_path("SELECT * FROM hostile.t"): ".grid thead",
        query_path(f"SELECT sim_volume('{literal}')"): "#problems",
        "/jobs": ".job",
    }
    for path, place in places.items():
        page.goto(path)
        expect(page.locator(place).first).to_contain_text("<img id=injected src=x>")
        expect(page.locator("#injected")).to_have_count(0)


@pytest.mark.parametrize(
    ("method", "path", "status", "words"),
    [
        ("GET", "/sim/absent", 404, "There is no simulation absent"),
        ("GET", "/sim/basic/absent", 404, "There is no table basic.absent"),
        ("GET", "/docs/absent", 404, "The manual has no page absent"),
        ("GET", "/docs/images/absent.png", 404, "no such picture"),
        ("GET", "/absent", 404, "There is no page"),
        ("POST", f"/jobs/{'0' * 32}", 403, "came from another site"),
        ("GET", "/jobs?page=x", 200, "You have no jobs"),
    ],
)
def test_a_bad_address_gets_a_page_under_the_strict_policy(service, basic, method, path, status, words):
    reply = requests.request(method, service.url + path)

    assert reply.status_code == status
    assert words in reply.text
    assert "script-src 'self';" in reply.headers["Content-Security-Policy"]
    assert "unsafe" not in reply.headers["Content-Security-Policy"]
