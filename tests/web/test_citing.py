"""Tests citing a query and running it again in a browser."""

import re

from playwright.sync_api import expect

from tests.accounts.people import PASSWORD, new_person
from tests.citations.releasing import cite, key_of, release_haloes
from tests.running import wait_until
from tests.web.browsing import MARKUP, PHONE, Visitor, accessibility_faults, query_path, scrolls_sideways
from tests.web.test_accounts import sign_in


def test_a_query_is_moved_to_its_release_cited_and_confirmed_by_a_stranger(page, browser, service):
    release_haloes("footnote", "10.5555/footnote", title=MARKUP, licence=MARKUP, authors=(MARKUP,))
    sign_in(page, new_person(service, password=PASSWORD))
    page.goto(query_path(f"SELECT np, MAX(x) FROM footnote_halos GROUP BY np -- {MARKUP}"))

    page.get_by_role("button", name="Cite").click()
    expect(page.locator(".note.error")).to_contain_text("Its newest release is footnote_DR1")
    faults = accessibility_faults(page)
    page.get_by_role("link", name="Run this instead").click()
    page.get_by_role("button", name="Cite").click()
    page.get_by_role("button", name="Make a permanent page").click()
    expect(page).to_have_url(re.compile("/cite/[0-9a-f]{20}$"))
    faults += accessibility_faults(page)

    with Visitor(browser, service.url, viewport=PHONE, color_scheme="dark") as stranger:
        stranger.page.goto(page.url)
        stranger.page.get_by_role("button", name="Run it again").click()
        expect(stranger.page.locator("#rerun .note")).to_contain_text("identical to those that were cited")
        expect(stranger.page.get_by_role("link", name="Download the result")).to_be_visible()
        expect(stranger.page.locator("#query")).to_contain_text(MARKUP)
        expect(stranger.page.locator("#injected")).to_have_count(0)
        assert faults + accessibility_faults(stranger.page) == []
        assert not scrolls_sideways(stranger.page)
    page.goto("/account")
    expect(page.get_by_role("link", name="footnote_DR1")).to_be_visible()
    page.goto("/jobs")
    page.get_by_role("link", name="Cite").first.click()
    expect(page.get_by_role("button", name="Make a permanent page")).to_be_visible()


def test_a_rerun_needs_no_javascript(browser, service):
    key = key_of(cite(new_person(service).client, f"SELECT COUNT(*) FROM {release_haloes('unscripted')}"))

    with Visitor(browser, service.url, java_script_enabled=False) as visitor:
        page = visitor.page
        page.goto(f"/cite/{key}")
        page.get_by_role("button", name="Run it again").click()
        page.locator("#rerun .note").wait_for()  # or the reload could come in the middle of the form's own request

        wait_until(lambda: page.reload() and "identical" in page.locator("#rerun .note").inner_text())
