"""Tests the list of a visitor's jobs."""

import requests
from playwright.sync_api import expect

from tapservice.catalog import registry
from tests.accounts.people import PASSWORD, new_person
from tests.publishing import publish
from tests.service_fixtures import ENDLESS
from tests.web.browsing import Visitor, clipboard, editor_text, grid_rows, write
from tests.web.test_accounts import sign_in


def start_job(page, adql, **parameters):
    assert page.request.post("/tap/async", form={"LANG": "ADQL", "QUERY": adql, "PHASE": "RUN", **parameters}).ok


def test_a_cut_job_is_flagged_and_can_be_fetched_opened_rerun_and_deleted(page, browser, service, basic):
    adql = "SELECT id FROM basic.t ORDER BY id"
    start_job(page, adql, MAXREC="2", FORMAT="csv")
    page.goto("/jobs")
    expect(page.locator(".job .badge")).to_have_text(["Completed", "Cut at the row limit"])
    expect(page.locator(".job")).to_contain_text("2 rows")
    with Visitor(browser, service.url) as stranger:
        stranger.page.goto("/jobs")
        expect(stranger.page.locator("#jobs")).to_contain_text("You have no jobs")

    page.get_by_role("button", name="Copy result URL").click()
    assert requests.get(clipboard(page)).text.split() == ["id", "1", "2"]
    page.get_by_role("link", name="Open").click()
    assert grid_rows(page) == [["1"], ["2"]]
    assert editor_text(page) == adql
    expect(page.locator("#notes")).to_contain_text("This result is cut")

    page.goto("/jobs")
    page.get_by_role("button", name="Rerun").click()
    expect(page.locator(".job .success")).to_have_count(2)
    page.once("dialog", lambda dialog: dialog.accept())
    page.get_by_role("button", name="Delete").first.click()
    expect(page.locator(".job")).to_have_count(1)


def test_an_opened_job_keeps_its_engine_until_that_is_removed(page, basic):
    start_job(page, "SELECT 1", ENGINE="duckdb")
    page.goto("/jobs")
    page.get_by_role("link", name="Open").click()
    expect(page.locator("#summary")).to_contain_text("on duckdb")

    write(page, "SELECT 2")
    page.keyboard.press("Control+Enter")
    expect(page.locator(".grid tbody td")).to_have_text(["2"])
    page.reload()
    expect(page.locator("#summary")).to_contain_text("on duckdb")

    page.get_by_role("button", name="Remove ENGINE").click()
    page.locator("#run").click()
    expect(page.locator("#summary")).to_contain_text("on postgres")


def test_a_running_job_can_be_aborted_and_a_failed_one_gives_its_reason(page, basic):
    start_job(page, "SELEKT 1")
    start_job(page, ENDLESS)
    page.goto("/jobs")
    expect(page.locator(".job .badge")).to_have_text(["Executing", "Error"])

    page.get_by_role("button", name="Abort").click()

    expect(page.locator(".job .badge")).to_have_text(["Aborted", "Error"])
    expect(page.locator(".job .note")).to_contain_text("Syntax error at line 1")


def test_a_link_that_an_embargo_has_closed_can_be_withdrawn(page, service):
    publish("closing.t", {"id": [1]})
    sign_in(page, ada := new_person(service, password=PASSWORD))
    share = f"/account/share/{ada.client.run('SELECT id FROM closing.t')[-32:]}"
    page.goto(share)
    page.get_by_role("button", name="Make a link").click()
    link = page.locator(".snippet pre").inner_text()
    registry.set_access("closing", None, "embargoed")

    page.goto(share)
    expect(page.get_by_text("The link is closed for now")).to_be_visible()
    page.get_by_role("button", name="Withdraw the link").click()
    expect(page.get_by_role("heading", name="Jobs")).to_be_visible()

    registry.set_access("closing", None, "public")
    assert ada.client.get(link).status_code == 404
