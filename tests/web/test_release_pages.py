"""The pages list a simulation's releases, and what changed between them."""

from dataclasses import replace

import pytest
import requests
from playwright.sync_api import expect

from tapservice import store
from tapservice.metadata import Column, DataType, Schema, Simulation, Snapshot, Table
from tapservice.metadata.differences import differences
from tests.accounts.people import new_person
from tests.publishing import publish
from tests.web.browsing import MARKUP, PHONE, Visitor, accessibility_faults, scrolls_sideways

RUN = Simulation("annals", "Annals", hubble=0.7, synthetic=True)


@pytest.fixture(scope="module")
def annals(database):
    publish("annals.t", {"a": [1, 2]}, simulation=RUN)
    publish("annals.vault", {"a": [1]}, access="annalists")
    store.release("annals", "DR0")
    store.release("annals", "DR1", note=MARKUP)
    publish("annals.t", {"a": [1, 3]})
    publish("annals.vault", {"a": [1, 2]})
    store.release("annals", "DR2", "10.5072/annals.2")
    publish("annals.u", {"b": [5]})
    store.withdraw("annals_DR0", f"Too early {MARKUP}")


def test_the_list_says_what_changed(browser, service, annals):
    with Visitor(browser, service.url, viewport=PHONE) as visitor:
        page = visitor.page
        page.goto("/sim/annals")
        rows = page.locator("#releases tbody tr")
        expect(rows).to_contain_text(
            ["Since DR2: u is new, with 1 row.", "as many rows, but other", MARKUP, "Too early"]
        )
        faults = accessibility_faults(page) + ["too wide"] * scrolls_sideways(page)
        page.get_by_role("link", name="annals_DR1").click()
        expect(page.locator(".note").first).to_contain_text("There is a newer release")
        page.get_by_role("link", name="annals_DR0").click()
        expect(page.locator(".note").first).to_contain_text(f"The reason: Too early {MARKUP}")
        expect(page.locator("#injected")).to_have_count(0)
        faults += accessibility_faults(page) + ["too wide"] * scrolls_sideways(page)

    assert faults == []


def test_only_those_who_see_a_table_learn_of_its_changes(service, annals):
    member = new_person(service, "annalists").client

    assert "vault has 2 rows, and had 1." in member.get(f"{service.url}/sim/annals_DR2").text
    assert "vault" not in requests.get(f"{service.url}/sim/annals_DR2").text


def test_whatever_asks_for_a_withdrawn_table_gets_the_reason(service, annals):
    queries = "SELECT * FROM annals_DR0.t", "SELECT sim_volume('annals_DR0')"
    replies = [requests.get(f"{service.tap}/sync", {"LANG": "ADQL", "QUERY": each}) for each in queries]

    for reply in *replies, requests.get(f"{service.url}/sim/annals_DR0/t"):
        assert not reply.ok
        assert "annals_DR0 was withdrawn on" in reply.text


def test_a_search_finds_a_release_but_each_table_once(service, annals):
    def matches(words):
        return requests.get(service.url, {"search": words}).text.split('class="matches')[1].split("</ul>")[0]

    assert "<code>annals_DR1</code>" in matches("annals")
    assert "/sim/annals/t" in matches("annals t")
    assert "/sim/annals_DR1/t" not in matches("annals t")


TABLE = Table("s", "t", (Column("x", DataType.REAL, "kpc"),), row_count=2, snapshots=(1,), checksum="one")
TIMED = replace(RUN, snapshots=(Snapshot(1, 0.5),))


@pytest.mark.parametrize(
    ("table", "run", "expected"),
    [
        ({"version": 9}, {"doi": "10.5072/x"}, []),
        ({"name": "u"}, {}, ["t is now called u."]),
        ({"name": "u", "checksum": "two"}, {}, ["u is new, with 2 rows.", "t is gone."]),
        ({"row_count": 9, "snapshots": (1, 2, 3)}, {}, ["t has 9 rows, and had 2.", "t gains the snapshots 2, 3."]),
        ({"columns": (Column("x", DataType.REAL, "Mpc"),)}, {}, ["t.x is in Mpc, and was in kpc."]),
        ({"columns": (Column("y", DataType.REAL),)}, {}, ["t gains the column y.", "t loses the column x."]),
        ({"description": "New"}, {"title": "B"}, ["t is described in other words.", "These have changed: title."]),
        ({"columns": (Column("x", DataType.DOUBLE, "kpc"),)}, {}, ["t has another type for the column x."]),
        ({}, {"licence_uri": "https://example.org/terms"}, ["These have changed: licence's address."]),
        ({}, {"snapshots": ()}, ["The time of the snapshot 1 is no longer given."]),
        ({}, {"snapshots": (*TIMED.snapshots, Snapshot(2, 1))}, ["The time of the snapshot 2 is now given."]),
        ({"snapshots": (1, 2)}, {"snapshots": (*TIMED.snapshots, Snapshot(2, 1))}, ["t gains the snapshot 2."]),
        ({}, {"hubble": 0.68}, ["h is 0.68, and was 0.7."]),
        ({}, {"snapshots": (Snapshot(1, 0.4),)}, ["The time of the snapshot 1 has changed."]),
    ],
)
def test_differences(table, run, expected):
    new = Schema("s", (replace(TABLE, **table),), replace(TIMED, **run))

    assert differences(Schema("s", (TABLE,), TIMED), new) == expected
