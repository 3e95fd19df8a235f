"""The storage of a draft decides where its rows lie."""

import shutil
import threading
from dataclasses import replace

import pyarrow as pa
import pytest

from tapservice import store
from tapservice.catalog import registry
from tapservice.errors import CosmotapError, InputError, LimitError
from tapservice.metadata import Simulation
from tapservice.store import copies, placement
from tapservice.store.stores import sides_of
from tests.storages import KINDS, files_of, parquet_parts, thresholds, without_parquet_dir
from tests.store.support import contents, draft_of, exists, halo_draft, halos, indexes, partitions, publish, relations


def unread():
    raise AssertionError("A row was read.")
    yield


def snapshot(number, sim, rows=100, **fields):
    return halo_draft(halos(rows, [number], 1000 * number, seed=number), sim, **fields)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rows", [0, 3000])
def test_every_store_of_a_table_has_the_same_rows_in_the_same_order(sim, kind, rows):
    plain = publish(halo_draft(halos(rows), sim, name="plain"))

    table = publish(halo_draft(halos(rows), sim, storage=kind))

    assert (table.storage.kind, table.storage_choice, plain.storage.kind) == (kind, kind, "postgres")
    assert [each.distribution for each in table.columns] == [each.distribution for each in plain.columns]
    assert registry.get_table(sim, "t") == table
    for side in sides_of(table).values():
        assert contents(side).equals(contents(plain))


@pytest.mark.parametrize(
    ("rows", "kind"),
    [(0, "postgres"), (99_999, "postgres"), (100_000, "both"), (20_000_000, "both"), (20_000_001, "parquet")],
)
def test_auto_goes_by_the_number_of_rows_unless_there_are_shards_or_no_folder(database, rows, kind):
    assert placement.automatic_kind(rows) == kind
    assert placement.automatic_kind(rows, on_shards=True) == "postgres"
    with without_parquet_dir():
        assert placement.automatic_kind(rows) == "postgres"


def test_auto_counts_the_rows_that_come_and_not_those_announced(staging):
    with thresholds(10, 20):
        tables = [staging.load(draft_of({"a": range(rows)}, storage="auto", row_count=15)) for rows in (9, 10, 21)]
    assert [each.storage.kind for each in tables] == ["postgres", "both", "parquet"]


@pytest.mark.parametrize("kind", ["parquet", "both"])
def test_a_choice_that_cannot_be_met_is_refused_before_any_row_is_read(staging, kind):
    draft = replace(halo_draft(halos(1), storage=kind), rows=unread())
    with without_parquet_dir(), pytest.raises(InputError, match="Set parquet_dir to a folder"):
        staging.load(draft)
    with pytest.raises(InputError, match="both on shards and in Parquet"):
        staging.load(replace(draft, shards=("east",)))
    with pytest.raises(InputError, match=r"no storage 'duckdb'\. Choose auto, postgres, parquet or both"):
        staging.load(replace(draft, storage="duckdb"))


@pytest.mark.parametrize("numbers", [range(8), [5, 7, 1, 6, 0, 3, 2, 4]], ids=["in order", "shuffled"])
def test_snapshots_appended_one_by_one_move_on_and_are_written_once(sim, staging, partition_early, numbers):
    kinds, written = [], {}
    with thresholds(150, 400):
        for count, number in enumerate(numbers, 1):
            table = publish(snapshot(number, sim, storage="auto" if count == 1 else None), append=True)
            kinds.append(table.storage.kind)
            first, *others = (contents(side).sort_by("snapnum") for side in sides_of(table).values())
            assert all(first.equals(other) for other in others)
            if table.in_parquet:
                assert files_of(table).items() > written.items()
                written = files_of(table)

    everything = pa.concat_tables(pa.Table.from_batches(snapshot(number, sim).rows) for number in range(8))
    at_once = staging.load(halo_draft(everything))
    assert kinds == ["postgres", *["both"] * 3, *["parquet"] * 4]
    assert contents(table).sort_by("snapnum").equals(contents(at_once))
    assert (table.storage_choice, table.snapshots) == ("auto", at_once.snapshots)
    assert all(sum(each.distribution.counts) == 800 for each in table.columns)


def test_a_snapshot_that_brings_an_index_does_not_rewrite_the_old_rows(sim, partition_early, storage):
    def data_files(table):
        return {file.stat().st_ino for file in files_of(table) if file.suffix == ".parquet"}

    old = publish(snapshot(1, sim))
    files = old.in_parquet and data_files(old)

    new = publish(snapshot(2, sim, indexes=(("snapnum", "Mvir"), ("ix",))), append=True)
    store.sweep(grace_seconds=0)

    assert [contents(side).num_rows for side in sides_of(new).values()] == [200] * len(sides_of(old))
    assert new.column("ix").indexed
    if old.in_parquet:
        assert data_files(new) > files
    if old.in_postgres:
        assert new.relation == old.relation
        assert [{"c_snapnum, c_mvir", "c_ix"} < indexes(each) for each in partitions(new)] == [True, True]


@pytest.mark.parametrize("choice", [None, *KINDS], ids=["earlier release", *KINDS])
def test_a_table_that_auto_did_not_place_stays_where_it_is(sim, choice):
    with thresholds(150, 250):
        publish(snapshot(0, sim, storage=choice))
        kinds = {publish(snapshot(number, sim), append=True).storage.kind for number in (1, 2)}
    assert kinds == {choice or "postgres"}


def test_a_table_that_is_modelled_on_one_of_autos_stays_in_postgresql_as_users_tables_must(sim):
    model = publish(snapshot(0, sim, name="model", storage="auto"))
    with thresholds(150, 250):
        publish(replace(snapshot(0, sim), table=replace(model, name="t", storage=None)))
        assert publish(snapshot(1, sim), append=True).storage.kind == "postgres"


def test_a_large_table_does_not_move_merely_because_a_folder_has_been_named(sim):
    with thresholds(10, 50):
        with without_parquet_dir():
            publish(snapshot(0, sim, storage="auto"))
        assert publish(snapshot(1, sim), append=True).storage.kind == "postgres"
        assert publish(snapshot(2, sim, storage="auto"), append=True).storage.kind == "parquet"


@pytest.mark.parametrize("old", KINDS)
@pytest.mark.parametrize("new", KINDS)
def test_an_append_with_a_storage_moves_the_whole_table_and_frees_the_old_rows(sim, partition_early, old, new):
    before = publish(snapshot(1, sim, storage=old))

    table = publish(snapshot(2, sim, storage=new), append=True)
    store.sweep(grace_seconds=0)

    assert (table.storage.kind, table.storage_choice) == (new, new)
    for side in sides_of(table).values():
        assert sorted(contents(side)["haloId"].to_pylist()) == [*range(1000, 1100), *range(2000, 2100)]
    if before.in_postgres and not table.in_postgres:
        assert not exists(before.relation)
    if before.in_parquet and not table.in_parquet:
        assert not files_of(before)


def test_sweeps_spare_both_sides_of_a_table_and_a_drop_takes_both(sim):
    shown = publish(halo_draft(halos(200), sim, storage="both"))
    with store.Staging() as staging:
        tables = [shown, staging.load(halo_draft(halos(200), sim, storage="both"))]
        store.sweep(grace_seconds=0)
        assert [contents(side).num_rows for table in tables for side in sides_of(table).values()] == [200] * 4

    store.drop(sim)
    store.sweep(grace_seconds=0)

    assert not any(exists(table.relation) or files_of(table) for table in tables)


def test_a_table_in_both_has_the_size_of_both_and_the_relation_of_one(sim):
    tables = {kind: publish(halo_draft(halos(500), sim, name=kind, storage=kind)) for kind in KINDS}
    sizes = {kind: registry.table_record(sim, kind).size_bytes for kind in KINDS}

    assert sizes["both"] == pytest.approx(sizes["postgres"] + sizes["parquet"], abs=500)
    assert exists(tables["both"].relation)
    with pytest.raises(CosmotapError, match=rf"cosmotap store {sim}\.parquet both"):
        _ = tables["parquet"].relation


def test_a_repeated_key_in_both_leaves_nothing_in_either(sim):
    old = publish(halo_draft(halos(10), sim, storage="both"))
    before, data = relations() | parquet_parts(), halos(5000)
    data["haloId"][-1] = data["haloId"][0]
    with pytest.raises(store.DuplicateKeyError):
        publish(halo_draft(data, sim, storage="both"), replace=True)

    assert registry.get_table(sim, "t") == old
    assert relations() | parquet_parts() <= before


@pytest.mark.parametrize("failing", [0, 1], ids=["first", "second"])
@pytest.mark.parametrize("after", [0, 3, 50])
def test_when_one_of_two_writers_fails_its_error_is_raised_and_the_other_stops(failing, after):
    draft = draft_of({"a": range(50)}, batch_rows=1, row_count=50)
    rows = copies.RowStream(draft.table, {}, (), False, lambda: iter(draft.rows))

    def fail(given):
        list(zip(range(after), given.batches(), strict=False))
        raise LimitError("full")

    writers = [lambda given: list(given.batches())] * 2
    writers[failing] = fail
    threads = threading.active_count()
    with pytest.raises(LimitError, match="full"):
        copies.write_both(rows, *writers)
    assert threading.active_count() <= threads


def test_the_disk_is_checked_for_the_storage_that_will_be_chosen(database, monkeypatch):
    table, rows = halo_draft(halos(1)).table, 512**3
    usage = shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: usage._replace(free=16e9))

    store.check_space(table, rows, store.Placement(table, "auto"))
    for choice in (None, "postgres", "both"):
        with pytest.raises(LimitError, match="The storage parquet would need less"):
            store.check_space(table, rows, store.Placement(table, choice))


def test_a_revision_keeps_both_sides(sim):
    old = publish(halo_draft(halos(50), sim, storage="both"))
    files = files_of(old)
    with store.Staging() as staging:
        [new] = staging.publish(Simulation(sim), [staging.revise(replace(old, description="New"))])
    store.sweep(grace_seconds=0)

    assert (new.storage, new.description, files_of(new)) == (old.storage, "New", files)
    assert exists(new.relation)
