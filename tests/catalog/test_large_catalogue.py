"""A large catalogue is cheap. Requests are served in this process, so that their work and objects can be counted."""

import cProfile
import gc
import pstats
import re
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import pytest
import pyvo
import requests
from django.db import connection
from django.test import Client

from tapservice.catalog import registry
from tapservice.catalog.models import TableRecord
from tapservice.metadata import ForeignKey, Simulation, Table
from tests.accounts.people import new_person
from tests.client import rows_of
from tests.publishing import publish
from tests.suites import cloned

RUNS = [f"Asuite{number:02}" for number in range(45)]  # they sort before other tests' simulations
MORE_RUNS = [f"Asuite{number}x" for number in range(45, 135)]
LOOK_UP = "/tap/sync?LANG=ADQL&QUERY=SELECT id FROM {}.halos WHERE id = 1"


@pytest.fixture(scope="module")
def suite(database):
    data = {"id": [1, 2], "snapnum": [0, 1], "mass": [1e12, 2e12], **{f"v{n}": [0.5, 1.5] for n in range(30)}}
    roles = {"id": "id", "mass": "mass", "snapshot": "snapnum"}
    key = ForeignKey(("id",), "halos", ("id",))
    publish("pattern.halos", data, simulation=Simulation("pattern", synthetic=True), roles=roles, primary_key=("id",))
    publish("pattern.members", {"id": [1], "it's": ["é"]}, foreign_keys=(key,))
    with cloned("pattern", RUNS):
        yield


@pytest.fixture(scope="module")
def member(service):
    return new_person(service, "suite readers")


@pytest.fixture
def tables_read(monkeypatch):
    """Count how often the entries of each simulation's tables are decoded."""
    counts, decode = Counter(), TableRecord.table

    def counting(record):
        counts[record.spec["schema"]] += 1
        return decode(record)

    monkeypatch.setattr(TableRecord, "table", counting)
    return counts


def get(path, person=None):
    reply = Client(headers={"Authorization": f"Bearer {person.token}"} if person else {}).get(path)
    body = reply.getvalue().decode()
    assert reply.status_code == 200, body
    return body


def calls(path, person=None):
    """Count the function calls of a request that has been made before."""
    get(path, person)
    with cProfile.Profile() as profile:
        get(path, person)
    return pstats.Stats(profile).total_calls


def change(run):
    registry.table_record(run, "members").save()


def test_changes_leave_no_copies_of_the_catalogue_behind(suite, member):
    def look_and_count():
        for person in (None, member):
            get(LOOK_UP.format(RUNS[0]), person)
            get("/tap/tables", person)
        gc.collect()
        return Counter(each.schema for each in gc.get_objects() if type(each) is Table and each.schema in RUNS)

    before = look_and_count()
    for run in RUNS[:3]:
        change(run)
        after = look_and_count()

    assert after == before == dict.fromkeys(RUNS, 3)  # with `redshifts`


def test_after_a_change_one_thread_reads_only_what_changed(suite, tables_read):
    get("/tap/tables")
    change(RUNS[1])
    tables_read.clear()
    start = threading.Barrier(8)

    def look(path):
        start.wait()
        try:
            get(path)
        finally:
            connection.close()

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(look, [LOOK_UP.format(RUNS[1]), "/tap/tables"] * 4))

    assert tables_read == {RUNS[1]: 2}


@pytest.mark.parametrize(
    ("path", "calls_per_run"),
    [
        (LOOK_UP.format(RUNS[2]), 1),
        ("/", 5),
        ("/query/vocabulary", 25),
        ("/tap/examples", 25),
        ("/tap/tables", 250),
        ("/?search=mass", 100),
        ("/tap/sync?LANG=ADQL&QUERY=SELECT id FROM TAP_SCHEMA.columns, pattern.members WHERE table_name = ''", 250),
    ],
)
def test_a_request_does_next_to_nothing_for_each_further_simulation(suite, member, path, calls_per_run):
    """To describe one of these runs anew takes thousands of calls."""
    few = [calls(path, person) for person in (None, member)]
    with cloned("pattern", MORE_RUNS):
        many = [calls(path, person) for person in (None, member)]

    assert max(after - before for before, after in zip(few, many, strict=True)) < calls_per_run * len(MORE_RUNS)


def test_tap_schema_and_vosi_describe_every_run(suite, client):
    ours = "FROM TAP_SCHEMA.{} WHERE {} LIKE 'Asuite%'"
    columns = rows_of(
        client.sync(f"SELECT table_name, column_name, column_index {ours.format('columns', 'table_name')}")
    )
    described = client.sync("SELECT table_name, description FROM TAP_SCHEMA.columns WHERE description LIKE 'Unique w%'")
    keys = rows_of(client.sync(f"SELECT from_table, target_table {ours.format('keys', 'key_id')}"))
    tables = ElementTree.fromstring(client.get(f"{client.tap}/tables").content).iter("table")

    names = {
        "halos": ["id", "snapnum", "mass", *(f"v{n}" for n in range(30))],
        "members": ["id", '"it\'s"'],
        "redshifts": ["snapnum", "aexp", "zred"],
    }
    expected = [(f"{run}.{table}", name, n) for run in RUNS for table in names for n, name in enumerate(names[table])]
    assert sorted(columns) == sorted(expected)
    assert expected == [
        (table.findtext("name"), column.findtext("name"), n)
        for table in tables
        if table.findtext("name").startswith("Asuite")
        for n, column in enumerate(table.iter("column"))
    ]
    assert sorted(rows_of(described)) == [(f"{run}.halos", f"Unique within {run}") for run in RUNS]
    assert sorted(keys) == [(f"{run}.members", f"{run}.halos") for run in RUNS]


@pytest.mark.parametrize(("start", "what"), [("", "simulations"), ("?search=asuite+mass", "matches")])
def test_the_first_page_says_that_its_lists_go_on_and_leads_to_their_ends(suite, service, start, what):
    found, search = [], [start]
    while search:
        text = requests.get(f"{service.url}/{search[0].replace('&amp;', '&')}").text
        [paging] = re.findall(rf'aria-label="Pages of {what}">(.*?)</nav>', text, re.DOTALL)
        assert re.search(rf"\d+ to \d+ of \d+ {what}", paging)
        found += re.findall(r'/sim/(Asuite\d+)/halos#column-mass"><' if start else r'href="/sim/(Asuite\d+)"', text)
        search = re.findall(r'href="([^"]+)">Next', paging)

    assert found == RUNS


def test_the_search_finds_a_simulation_by_its_name(suite):
    assert f'<a href="/sim/{RUNS[-1]}"><code>' in get(f"/?search={RUNS[-1].lower()}")


def test_pyvo_finds_the_examples_of_every_run_once(suite, service):
    queries = [example["QUERY"] for example in pyvo.dal.TAPService(service.tap).examples]

    assert re.findall(r"FROM (Asuite\d+)\.members", " ".join(queries)) == RUNS
    assert re.search(r"the first 20 of \d+ simulations", get("/tap/examples"))
