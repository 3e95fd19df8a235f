"""What becomes of access with time, and of grants and results that were stored by name."""

from datetime import date
from importlib import import_module

import pytest
from django.apps import apps
from django.contrib.auth.models import Group
from django.db import connection

from tapservice.catalog import access_history, granting, registry
from tapservice.catalog.access import ANONYMOUS
from tapservice.catalog.models import TableRecord
from tapservice.jobs.models import Job
from tapservice.metadata import Simulation
from tests.accounts.operating import FUTURE, command
from tests.accounts.people import new_person
from tests.publishing import publish
from tests.store import support


def migrate(app, migration, function):
    with connection.schema_editor() as editor:
        getattr(import_module(f"tapservice.{app}.migrations.{migration}"), function)(apps, editor)


def test_the_embargo_of_a_dropped_table_never_ends_for_its_results(database, monkeypatch):
    kept, dropped = (publish(f"waiting.{name}", {"x": [1]}) for name in ("kept", "dropped"))
    command("access", "waiting", "waiters", "--public-on", FUTURE)
    command("drop", "waiting.dropped")

    monkeypatch.setattr(access_history, "utc_today", lambda: date.fromisoformat(FUTURE))

    assert [access_history.may_read(ANONYMOUS, each.identities) for each in (kept, dropped)] == [True, False]


def test_a_publication_that_drops_all_other_tables_takes_their_restriction(database):
    publish("reanalysed.old", {"x": [1]}, access="registered")

    support.publish(support.draft_of({"x": [2]}, "reanalysed", "new"), drop_others=True)

    assert registry.table_record("reanalysed", "new").access == "registered"


def test_the_migration_ties_a_grant_only_to_the_group_of_exactly_its_name(database):
    group = Group.objects.create(name="Elders")
    names = {"same": "Elders", "case": "elders", "gone": "forebears"}
    for name in names:
        publish(f"elder.{name}", {"x": [1]})

    with granting.rolled_back():
        for name, access in names.items():
            TableRecord.objects.filter(simulation__name="elder", name=name).update(access=access)
        migrate("catalog", "0003_identities", "identify")

        assert [registry.table_record("elder", name).group for name in names] == [group, None, None]


@pytest.fixture(scope="module")
def ada(service):
    for name, access in ("open", "public"), ("shut", "bygones"):
        layout = {"roles": {"snapshot": "snapnum"}, "snapshot_views": True}
        publish(f"byname.{name}", {"snapnum": [7]}, None, Simulation("byname"), access, **layout)
    publish("byname2.shut", {"snapnum": [7]}, access="bygones", **layout)
    return new_person(service)


def test_the_migration_finds_the_sources_of_results_and_withdraws_the_links_of_those_that_have_lost_one(ada):
    # Whether the result is open, and whether it is once its owner has joined the group.
    expected = {
        "byname.open": (True, True),
        "byname.OPEN7": (True, True),
        "byname.redshifts": (True, True),
        "mydb.dropped": (True, True),
        "TAP_SCHEMA.tables": (True, True),
        "byname.shut": (False, True),
        "byname.shut7": (False, True),
        "byname2.redshifts": (False, True),
        "byname.dropped": (True, True),
        "mydb_other.renamed": (True, True),
        "byname.dropped byname.shut": (False, True),
    }
    jobs = {name: ada.client.run("SELECT * FROM byname.open") for name in expected}
    for name, url in jobs.items():
        job = Job.objects.get(pk=url[-32:])
        del job.result["identities"]
        job.result["sources"] = [each.split(".") for each in name.split()]
        job.share_key = job.id
        job.save()

    migrate("jobs", "0004_identities", "identify_sources")

    unlinked = {name for name, url in jobs.items() if Job.objects.get(pk=url[-32:]).share_key is None}
    assert unlinked == {"byname.dropped", "mydb_other.renamed", "byname.dropped byname.shut"}
    before = {name: ada.client.result(url).ok for name, url in jobs.items()}
    command("users", ada.name, "--join", "bygones")
    assert {name: (before[name], ada.client.result(url).ok) for name, url in jobs.items()} == expected
    command("access", "byname", "others")
    still_open = {name for name, url in jobs.items() if name.startswith("byname.") and ada.client.result(url).ok}
    assert still_open == {"byname.dropped"}
