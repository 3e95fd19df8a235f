"""Tests that the query page keeps the values of variables with the query."""

import subprocess

from playwright.sync_api import expect

from tests.accounts.people import PASSWORD, new_person
from tests.web.browsing import choose, clipboard, grid_rows, query_path, write
from tests.web.test_accounts import sign_in

QUERY = "DECLARE @least FLOAT = 1e13; SELECT id FROM basic.t WHERE m > @least ORDER BY id"


def test_a_saved_query_has_the_values_that_were_in_force(page, service, basic):
    sign_in(page, ada := new_person(service, password=PASSWORD))
    page.goto(query_path(QUERY, **{"@least": "1e12", "@undeclared": "1"}))
    assert grid_rows(page) == [["3"]]

    page.get_by_role("button", name="Save query").click()
    page.get_by_label("Name").fill("clusters")
    page.get_by_role("button", name="Save").click()

    assert ada.client.get(page.locator(".snippet pre").inner_text()).text.split() == ["id", "3"]


def test_the_history_gives_a_query_back_with_its_values(page, basic):
    page.goto(query_path(QUERY, **{"@least": "1e12"}))
    grid_rows(page)
    write(page, "SELECT 1")

    page.get_by_role("tab", name="History").click()
    page.locator("#history").get_by_role("button", name="@least = 1e12").click()

    expect(page.get_by_label("@least =")).to_have_value("1e12")


def test_links_and_copied_code_have_the_values_also_an_empty_one(page, basic, tmp_path):
    page.goto(query_path("DECLARE @n INT, @s VARCHAR = 'own' SELECT @n AS n, @s || '.' AS s", **{"@n": 5, "@s": "x"}))
    assert grid_rows(page) == [["5", "x."]]
    page.get_by_label("@s =").fill("")
    page.get_by_role("button", name="Run").click()
    expect(page.get_by_role("cell", name=".", exact=True)).to_be_visible()

    choose(page, "Copy", "As pyvo")
    exec(clipboard(page), made := {})
    choose(page, "Copy", "As wget")
    subprocess.run(clipboard(page), shell=True, check=True, cwd=tmp_path, capture_output=True)
    choose(page, "Copy", "Link to this view")
    link = clipboard(page)
    page.goto("/jobs")
    page.goto(link)

    assert tuple(made["table"][0]) == (5, ".")
    assert (tmp_path / "result.csv").read_text().split() == ["n,s", "5,."]
    assert grid_rows(page) == [["5", "."]]
