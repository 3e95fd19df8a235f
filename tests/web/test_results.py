"""Tests showing a result and exporting it."""

import io
import os
import subprocess
import threading
import urllib.request

import numpy as np
import pytest
from astropy.table import Table
from playwright.sync_api import expect
from pyvo import samp

from tapservice.engine.execution import TimeLimit
from tapservice.formats.writers import votable_error
from tapservice.web.middleware import SAMP_HUB
from tapservice.web.units import pretty_unit
from tests.publishing import publish
from tests.running import Service, free_port, wait_until
from tests.service_fixtures import FAILS_MIDWAY
from tests.web.browsing import MARKUP, Visitor, assert_shows, choose, clipboard, grid_rows, query_path

SMALL = "SELECT id, m FROM basic.t ORDER BY id"
UNITS = {
    "Mpc/'littleh'": "h⁻¹ Mpc",
    "1e10solMass/'littleh'": "10¹⁰ h⁻¹ M☉",
    "solMass.Mpc.km/(s.'littleh'**2)": "h⁻² M☉ Mpc km s⁻¹",
    "Mpc**-3.'littleh'**3": "h³ Mpc⁻³",
    "log(solMass/'littleh')": "log(h⁻¹ M☉)",
    "km**(1/2)": "km¹ᐟ²",
    "furlongs per fortnight": "furlongs per fortnight",
}


def downloaded(page, title):
    with page.expect_download() as download:
        choose(page, "Download", title)
    return download.value.path()


def test_cells_keep_every_digit_and_character_and_sort_exactly(page, hostile):
    page.goto(query_path("SELECT *, mass > 2 AS heavy, POINT(1.5, 2) AS p FROM hostile.t ORDER BY id DESC"))

    assert grid_rows(page) == [
        ["9007199254740993", "1", MARKUP, "false", "1.5 2"],
        ["9007199254740992", "NULL", "=1+1", "NULL", "1.5 2"],
        ["-9223372036854775808", "3", "it's 100% é😀", "true", "1.5 2"],
    ]
    expect(page.locator(".grid a").first).to_have_attribute("href", "/sim/hostile/t/9007199254740993")
    page.locator(".grid").get_by_role("button", name="id", exact=True).click()
    assert [int(row[0]) for row in grid_rows(page)] == [-(2**63), 2**53, 2**53 + 1]


def test_floats_of_every_size_read_back_exactly_and_units_are_as_in_the_templates(page, tap):
    random = np.random.default_rng(5)
    values = random.normal(size=(len(UNITS), 15)) * 10 ** random.uniform(-30, 30, (len(UNITS), 15))
    data = {f"c{index}": each.astype("f8" if index % 2 else "f4") for index, each in enumerate(values)}
    publish("shown.floats", data, {name: {"unit": unit} for name, unit in zip(data, UNITS, strict=True)})

    page.goto(query_path("SELECT * FROM shown.floats"))

    assert_shows(page, Table(data))
    assert page.locator(".grid thead small").all_text_contents() == [*UNITS.values()] == [*map(pretty_unit, UNITS)]


def test_the_grid_reaches_the_last_of_a_million_rows(page, tap, basic):
    page.goto(query_path("SELECT id, v FROM basic.million ORDER BY id"))
    expect(page.locator("#summary")).to_contain_text("1,000,000 rows", timeout=120_000)
    last = tap.run_sync("SELECT v FROM basic.million WHERE id = 999999")["v"][0]

    page.locator(".grid").evaluate("grid => grid.scrollTo(0, grid.scrollHeight)")
    expect(page.locator(".grid tbody tr").last).to_contain_text("999999")
    expect(page.locator(".grid tbody tr").last).to_be_in_viewport(ratio=0.9)
    rows = grid_rows(page)
    page.locator(".grid").press("ArrowUp")

    assert len(rows) < 50
    assert float(rows[-1][1]) == last
    assert int(grid_rows(page)[0][0]) == int(rows[0][0]) - 1


def test_a_result_too_large_for_the_page_says_so(page, basic):
    page.goto(query_path("SELECT a.id > 0 AS b FROM basic.million AS a, basic.t"))

    expect(page.locator("#notes")).to_contain_text("only its first 2,000,000 rows", timeout=120_000)
    expect(page.locator("#summary")).to_contain_text("First 2,000,000 rows")


def test_a_failure_in_mid_stream_shows_its_reason_and_no_rows(visitor, page, basic):
    visitor.expect_error("Failed to load resource")
    page.goto(query_path(FAILS_MIDWAY))

    expect(page.get_by_role("alert")).to_contain_text("zero")
    expect(page.locator("#result")).to_be_hidden()


def test_a_reply_that_ends_early_is_never_shown_as_whole(page, basic):
    def cut(route):
        whole = route.fetch()
        route.fulfill(response=whole, body=whole.text().partition("</STREAM>")[0])

    page.route("**/tap/sync", cut)
    page.route("**/results/result?*", cut)
    page.goto(query_path(SMALL))

    expect(page.get_by_role("alert")).to_contain_text("connection broke")
    expect(page.locator("#result")).to_be_hidden()


def test_an_empty_result_says_so(page, basic):
    page.goto(query_path("SELECT * FROM basic.t WHERE id > 3"))
    expect(page.locator("#notes")).to_have_text("No row matches.")


def test_under_a_path_prefix_a_result_cut_by_the_operator_says_so(browser, basic):
    port = free_port()
    url = f"http://127.0.0.1:{port}/sims"
    with (
        Service("--role", "web", port=port, public_url=url, max_rows=2, web_processes=1),
        Visitor(browser, url) as visitor,
    ):
        page = visitor.page
        page.goto(f"{url}/")
        page.locator(".simulations").get_by_role("link", name="basic").click()
        page.locator("#tables").get_by_role("link", name="t", exact=True).click()
        expect(page.locator("#rows")).to_contain_text("This result is cut")
        page.get_by_role("link", name="Open in the editor").click()

        expect(page.locator("#notes")).to_contain_text("This result is cut: the service sends at most 2 rows")
        assert len(grid_rows(page)) == 2


def test_a_query_that_outlasts_the_short_time_limit_is_run_again_as_a_job(visitor, page, basic):
    visitor.expect_error("status of 400")
    refusal = votable_error(str(TimeLimit(1).error()))
    page.route("**/tap/sync", lambda route: route.fulfill(status=400, content_type="text/xml", body=refusal))

    page.goto(query_path("SELECT COUNT(*) FROM basic.t"))

    assert grid_rows(page) == [["3"]]


def test_downloads_hold_the_result_and_share_one_job(page, tap, basic):
    page.goto(query_path(SMALL))
    expected = tap.run_sync(SMALL).to_table()

    for title, format in {"VOTable": "votable", "FITS": "fits", "ECSV": "ascii.ecsv", "CSV": "ascii.csv"}.items():
        table = Table.read(downloaded(page, title), format=format)
        assert list(table["id"]) == list(expected["id"])
        assert list(table["m"].astype("f4")) == list(expected["m"])

    page.goto("/jobs")
    expect(page.locator(".job")).to_have_count(1)


def test_the_download_for_spreadsheets_holds_no_formula(page, hostile):
    page.goto(query_path("SELECT * FROM hostile.t"))

    assert "'=1+1" in downloaded(page, "CSV for spreadsheets").read_text()


@pytest.mark.parametrize(
    "text", ["a & b + 100%; $(echo no) `no` é", 'it\'s \\n """ quoted'], ids=["shell signs", "quotes"]
)
def test_copied_code_runs_and_keeps_awkward_text(page, tmp_path, text):
    literal = text.replace("'", "''")
    page.goto(query_path(f"SELECT '{literal}'\nAS t, LOG(100) AS l", lang="PostgreSQL"))

    choose(page, "Copy", "As pyvo")
    exec(clipboard(page), made := {})
    choose(page, "Copy", "As wget")
    subprocess.run(["sh", "-c", clipboard(page)], cwd=tmp_path, check=True, capture_output=True)

    for table in (made["table"], Table.read(tmp_path / "result.csv")):
        assert list(table[0]) == [text, 2]


class Consent(samp.WebProfileDialog):
    def show_dialog(self, *request):
        self.consent()

    def answer_until(self, done):
        while not done.wait(0.05):
            self.handle_queue()


@pytest.fixture
def desktop_client(tmp_path):
    """A program that takes tables, on a hub of our own. It yields the URLs that it was sent."""
    consent, done, urls = Consent(), threading.Event(), []
    hub = samp.SAMPHubServer(addr="127.0.0.1", lockfile=os.fspath(tmp_path / "lock"), web_profile_dialog=consent)
    hub.start()
    client = samp.SAMPIntegratedClient(addr="127.0.0.1")
    try:
        if not hub._web_profile:
            pytest.skip("another SAMP hub is running")
        threading.Thread(target=consent.answer_until, args=[done]).start()
        client.connect(hub)
        client.bind_receive_notification(
            "table.load.votable", lambda key, sender, mtype, params, extra: urls.append(params["url"])
        )
        yield urls
        client.disconnect()
    finally:
        done.set()
        hub.stop()


def test_a_result_reaches_a_desktop_program_by_samp(desktop_client, browser, service, basic):
    with Visitor(browser, service.url, other_urls=[SAMP_HUB]) as visitor:
        visitor.page.goto(query_path(SMALL))
        visitor.page.get_by_role("button", name="Send to TOPCAT").click()
        expect(visitor.page.locator(".toast")).to_have_text("Sent")

    with urllib.request.urlopen(wait_until(lambda: desktop_client, 10)[0]) as reply:
        assert list(Table.read(io.BytesIO(reply.read()), format="votable")["id"]) == [1, 2, 3]
