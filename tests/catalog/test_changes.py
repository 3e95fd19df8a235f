"""Whatever a process keeps of the catalogue, its readers never see a stale grant, or part of a publication."""

import threading
from contextlib import closing, suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from django.db import connection, transaction

from tapservice.catalog import registry, visible
from tapservice.catalog.access import ANONYMOUS, OPERATOR
from tapservice.catalog.visible import catalog_for
from tapservice.store import drop
from tests.client import Client, rows_of
from tests.publishing import publish
from tests.running import Service, run_cosmotap


def seen(simulation, viewer=ANONYMOUS):
    return [table.name for table in catalog_for(viewer).tables_of(simulation)]


def test_a_simulation_that_is_read_late_is_judged_by_the_grants_that_it_then_has(database):
    publish("late.open", {"id": [1]})
    earlier = catalog_for(ANONYMOUS)
    publish("late.closed", {"id": [1]}, access="registered")

    assert [table.name for table in earlier.tables_of("late")] == ["open"]


def test_a_name_that_is_dropped_and_used_again_has_only_its_new_tables(database):
    publish("again.first", {"id": [1]})
    assert seen("again") == ["first"]
    drop("again")
    publish("Again.second", {"id": [1]})

    assert seen("again") == ["second"]
    assert [name for name in catalog_for(ANONYMOUS).simulation_names() if name.lower() == "again"] == ["Again"]


def test_a_change_that_is_rolled_back_is_forgotten(database):
    publish("undone.t", {"id": [1]}, access="registered")
    with suppress(ZeroDivisionError), transaction.atomic():
        registry.set_access("undone", None, "public")
        assert seen("undone") == ["t"]
        raise ZeroDivisionError
    publish("unrelated.t", {"id": [1]})  # it takes the same version numbers

    assert seen("undone") == []


def test_an_embargo_ends_at_midnight_without_any_change(database, monkeypatch):
    tomorrow = datetime.now(UTC).date() + timedelta(days=1)
    publish("midnight.t", {"id": [1]})
    registry.set_access("midnight", None, "registered", tomorrow)
    assert (seen("midnight"), seen("midnight", OPERATOR)) == ([], ["t"])

    monkeypatch.setattr(visible, "utc_today", lambda: tomorrow)

    assert seen("midnight") == ["t"]
    assert "midnight" in catalog_for(ANONYMOUS).simulation_names()


def test_readers_see_all_of_a_change_to_several_tables_or_none(database):
    tables = [publish(f"together.{name}", {"id": [1]}, description="0") for name in "abc"]
    views, done = [], threading.Event()

    def read():
        with closing(connection):
            while not done.wait(0.001):
                views.append({table.description for table in catalog_for(ANONYMOUS).tables_of("together")})

    readers = [threading.Thread(target=read) for _ in range(3)]
    for reader in readers:
        reader.start()
    try:
        for number in map(str, range(1, 20)):
            with transaction.atomic():
                for table in tables:
                    registry.save_table(replace(table, description=number))
            assert catalog_for(ANONYMOUS).table("together", "a").description == number
    finally:
        done.set()
        for reader in readers:
            reader.join()

    assert {len(view) for view in views} == {1}
    assert len(set().union(*views)) > 1


def test_redshifts_and_tap_schema_hang_on_the_tables_that_they_are_made_from(database):
    for name, access in ("open", None), ("closed", "registered"):
        publish(f"sources.{name}", {"snapnum": [1]}, access=access, roles={"snapshot": "snapnum"})
    [first], [second] = (registry.get_table("sources", name).identities for name in ("open", "closed"))
    public, whole = catalog_for(ANONYMOUS), catalog_for(OPERATOR)

    assert public.table("sources", "redshifts").identities == (first,)
    assert whole.table("sources", "redshifts").identities == (first, second)
    assert public.table("TAP_SCHEMA", "columns").identities == ()
    assert {first, second} & set(whole.table("TAP_SCHEMA", "columns").identities) == {second}


def test_a_running_service_shows_what_is_restored_and_nothing_that_it_knew_before(tmp_path):
    home, rows, file = tmp_path / "home", tmp_path / "rows.csv", tmp_path / "backup.zip"
    rows.write_text("id\n1\n")
    listing = "SELECT schema_name FROM TAP_SCHEMA.schemas"
    with Service(home=home, web_processes=1) as service, Client(service.tap) as client:
        run_cosmotap("ingest", "saved.t", rows, home=home)
        run_cosmotap("backup", file, home=home)
        run_cosmotap("drop", "saved", home=home)
        run_cosmotap("ingest", "later.t", rows, home=home)
        assert rows_of(client.sync(listing)) == [("later",), ("TAP_SCHEMA",)]
        run_cosmotap("drop", "later", home=home)

        run_cosmotap("restore", file, home=home)

        assert rows_of(client.sync(listing)) == [("saved",), ("TAP_SCHEMA",)]
        assert rows_of(client.sync("SELECT id FROM saved.t")) == [(1,)]
