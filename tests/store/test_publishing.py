import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import pyarrow as pa
import pytest
from django.db import connection as orm_connection
from django.db import transaction

from tapservice import store
from tapservice.catalog import registry
from tapservice.db.connections import connect
from tapservice.errors import InputError, UnavailableError
from tapservice.metadata import ForeignKey, Simulation, Snapshot
from tapservice.store import publishing
from tests.running import wait_until
from tests.storages import in_every_storage
from tests.store.support import contents, draft_of, exists, halo_draft, halos, indexes, publish, published, sql


def test_only_what_is_published_outlives_the_block(sim):
    with store.Staging() as staging:
        kept, lost = (staging.load(draft_of({"a": [1]}, sim, name)) for name in ("t", "u"))
        assert registry.get_simulation(sim) is None
        staging.publish(Simulation(sim), [kept])
    assert published(sim)["a"].to_pylist() == [1]
    assert not exists(lost.relation)


@in_every_storage
def test_a_name_in_use_is_refused_and_nothing_else_is_published(sim):
    publish(draft_of({"a": [1]}, sim))
    with pytest.raises(InputError, match=r"already published.*--replace"), store.Staging() as staging:
        staging.publish(Simulation(sim, title="New"), [staging.load(draft_of({"a": [2]}, sim, name)) for name in "uT"])
    assert published(sim)["a"].to_pylist() == [1]
    assert registry.get_table(sim, "u") is None
    assert registry.get_simulation(sim).title == ""


@in_every_storage
def test_replacing_keeps_the_access_and_raises_the_version(sim):
    old = publish(draft_of({"a": [1]}, sim), access="registered")
    new = publish(draft_of({"b": ["x"]}, sim), replace=True)
    assert published(sim).to_pydict() == {"b": ["x"]}
    assert registry.table_record(sim, "t").access == "registered"
    assert new.version > old.version


@in_every_storage
def test_other_tables_can_go_in_the_same_publication(sim):
    publish(draft_of({"a": [1]}, sim, "old"))
    publish(draft_of({"a": [2]}, sim), drop_others=True)
    assert registry.get_table(sim, "old") is None


def test_a_running_query_neither_blocks_a_replacement_nor_fails(sim):
    old = publish(draft_of({"a": range(1000)}, sim))
    with closing(connect()) as reader, reader.cursor("slow") as cursor:
        cursor.execute(f"SELECT c_a FROM {old.relation}")
        first = cursor.fetchmany(10)
        publish(draft_of({"a": [-1]}, sim), replace=True)
        store.sweep(grace_seconds=0)
        assert len(first + cursor.fetchall()) == 1000
    wait_until(lambda: old.relation in store.sweep(grace_seconds=0), 10, "the sweep")


@in_every_storage
def test_a_query_that_has_only_read_the_catalogue_still_finds_its_table(sim):
    old = publish(draft_of({"a": [1]}, sim))
    with closing(connect()):
        publish(draft_of({"a": [2]}, sim), replace=True)
        store.sweep()
        assert contents(old)["a"].to_pylist() == [1]


def test_a_publication_that_is_rolled_back_leaves_the_old_table(sim):
    publish(draft_of({"a": [1]}, sim))
    with store.Staging() as staging, transaction.atomic():
        new = staging.load(draft_of({"a": [2]}, sim))
        staging.publish(Simulation(sim), [new], replace=True)
        transaction.set_rollback(True)
    assert published(sim)["a"].to_pylist() == [1]
    assert not exists(new.relation)


def test_publishing_waits_for_a_lock_but_not_for_ever(sim, monkeypatch):
    monkeypatch.setattr(publishing, "LOCK_SECONDS", 0.05)
    old = publish(draft_of({"a": [1]}, sim))
    with closing(connect()) as blocker:
        blocker.cursor().execute(f"LOCK TABLE {old.relation} IN SHARE MODE")
        with monkeypatch.context() as impatient:
            impatient.setattr(publishing, "MAX_WAIT_SECONDS", 0)
            with pytest.raises(UnavailableError, match="Nothing was published"):
                publish(draft_of({"a": [2]}, sim), replace=True)
        assert published(sim)["a"].to_pylist() == [1]
        threading.Timer(0.6, blocker.rollback).start()
        publish(draft_of({"a": [3]}, sim), replace=True)
    assert published(sim)["a"].to_pylist() == [3]


def in_threads(work, count):
    def run(number):
        try:
            return work(number)
        except InputError as error:
            return error
        finally:
            orm_connection.close()

    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(run, range(count)))


@in_every_storage
def test_of_simultaneous_loads_into_one_name_exactly_one_succeeds(sim):
    outcomes = in_threads(lambda n: publish(draft_of({"a": [n]}, sim)), 4)
    [winner] = [n for n, outcome in enumerate(outcomes) if not isinstance(outcome, InputError)]
    assert published(sim)["a"].to_pylist() == [winner]


@pytest.mark.parametrize("rows", [10, 200], ids=["rebuilt", "attached"])
@in_every_storage
def test_simultaneous_appends_lose_no_rows(sim, partition_early, rows):
    in_threads(lambda n: publish(halo_draft(halos(rows, [n], n * rows), sim), append=True), 4)
    assert sorted(published(sim)["haloId"].to_pylist()) == list(range(4 * rows))


def test_simultaneous_tables_each_add_their_snapshot_to_the_simulation(sim):
    in_threads(lambda n: publish(draft_of({"a": [n]}, sim, f"t{n}"), Simulation(sim, snapshots=(Snapshot(n, 1),))), 4)
    assert [each.snapnum for each in registry.get_simulation(sim).snapshots] == [0, 1, 2, 3]


def test_a_reader_sees_whole_tables_while_they_are_replaced_and_extended(sim, partition_early):
    publish(halo_draft(halos(200, [0]), sim))
    done = threading.Event()

    def work(number):
        if number:
            seen = set()
            while not done.is_set():
                seen.add(sql(f"SELECT count(*) FROM {registry.get_table(sim, 't').relation}")[0][0])
            return seen
        try:
            for _ in range(3):
                publish(halo_draft(halos(300, [1, 2, 3], 200), sim), append=True)
                time.sleep(0.1)
                publish(halo_draft(halos(200, [0]), sim), replace=True)
        finally:
            done.set()

    assert in_threads(work, 2) == [None, {200, 500}]


@in_every_storage
def test_rows_appended_to_a_table_that_was_dropped_meanwhile_are_not_published(sim):
    publish(draft_of({"a": [1]}, sim))
    with store.Staging() as staging:
        longer = staging.append(draft_of({"a": [2]}, sim))
        store.drop(sim, "t")
        with pytest.raises(InputError, match="dropped or changed"):
            staging.publish(Simulation(sim), [longer])


def test_descriptions_and_indexes_change_without_a_reload(sim):
    old = publish(halo_draft(halos(50), sim))
    columns = tuple(replace(each, unit="km") if each.name == "x" else each for each in old.columns)
    keys = (ForeignKey(("snapnum",), "redshifts", ("snapnum",)),)
    with store.Staging() as staging:
        revised = staging.revise(replace(old, columns=columns, indexes=(("x", "y"),), foreign_keys=keys))
        staging.publish(Simulation(sim), [revised])
    new = registry.get_table(sim, "t")
    assert (new.relation, new.column("x").unit, new.foreign_keys) == (old.relation, "km", keys)
    assert (new.column("x").indexed, new.column("Mvir").indexed) == (True, False)
    assert indexes(new.relation) == {"c_haloid", "c_x, c_y", "c_snapnum, c_phkey"}
    assert new.version > old.version


def test_another_run_is_refused_unless_it_replaces_every_table(sim):
    publish(draft_of({"a": [1]}, sim), Simulation(sim, description="Kept", hubble=0.7, snapshots=(Snapshot(9, 1),)))
    other = Simulation(sim, hubble=0.6)
    with pytest.raises(InputError, match=r"another run.*h is 0\.6, not 0\.7"):
        publish(draft_of({"a": [1]}, sim, "u"), other)
    with pytest.raises(InputError, match="another run"):
        publish(draft_of({"a": [1]}, sim), other, append=True)
    with store.Staging() as staging:
        staging.publish(other, [staging.load(draft_of({"a": [2]}, sim))], replace=True)
    assert registry.get_simulation(sim) == Simulation(sim, description="Kept", hubble=0.6)
    assert "h is 0.6, not 0.7" in staging.notes[0]


@in_every_storage
def test_a_table_of_redshifts_gives_the_simulation_its_times(sim):
    publish(halo_draft(halos(20), sim), Simulation(sim, snapshots=(Snapshot(1, 0.1), Snapshot(2, 0.2))))
    publish(draft_of({"SnapNum": [3, 2], "Redshift": pa.array([0, 0.53], pa.float32())}, sim, "Redshifts"))
    assert registry.get_simulation(sim).snapshots == (Snapshot(1, 0.1), Snapshot(2, zred=0.53), Snapshot(3, zred=0))


def test_a_table_of_redshifts_without_times_is_refused(sim):
    with pytest.raises(InputError, match="aexp or zred"):
        publish(draft_of({"snapnum": [1], "age": [13.7]}, sim, "redshifts"))
