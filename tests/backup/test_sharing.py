"""Which rows a backup takes for the same, and what it does about rows that differ from their checksum."""

import math
from dataclasses import replace

import pyarrow as pa
import pytest

from tapservice import store
from tapservice.backup.container import reading
from tapservice.backup.rows import stage_tables
from tapservice.errors import CosmotapError, InputError
from tapservice.metadata import Tree
from tests.backup.rows import save, staged
from tests.store.support import contents, draft_of, halo_draft, halos, new_name, publish, sql

pytestmark = pytest.mark.usefixtures("database")


@pytest.fixture
def file(tmp_path):
    return tmp_path / "backup.zip"


def members_in(data):
    return {member for each in data for member in each.members}


@pytest.mark.parametrize(
    ("released", "live", "is_shared"),
    [
        ([1, 2, None], [1, 2, None], True),
        ([[math.nan, 1.0], None], [[math.nan, 1.0], None], True),
        ([1, 2, 3], [3, 2, 1], False),
        ([0.0, 1.0], [-0.0, 1.0], False),
        (pa.array([1, 2], pa.int32()), pa.array([1, 2], pa.int64()), False),
    ],
    ids=["same", "arrays with NaN", "another order", "another zero", "another type"],
)
def test_rows_with_one_checksum_are_stored_once_only_if_nothing_tells_them_apart(file, released, live, is_shared):
    before = publish(draft_of({"n": released}, name := new_name(), batch_rows=1))
    store.release(name, "DR1")
    after = publish(draft_of({"n": live}, name, storage="parquet"), replace=True)

    assert before.checksum == after.checksum
    assert len(members_in(save(file, name))) == (1 if is_shared else 2)


def test_a_table_that_was_loaded_again_with_other_values_and_more_snapshots_shares_nothing(file):
    publish(halo_draft(halos(50), name := new_name()))
    store.release(name, "DR1")
    publish(halo_draft(halos(50) | {"Mvir": halos(50, seed=2)["Mvir"]}, name), replace=True)
    publish(halo_draft(halos(50, (4,), first_id=50), name), append=True)

    assert [len(each.members) for each in save(file, name)] == [1, 1]


def test_two_live_tables_with_the_same_rows_stay_apart(file):
    name = new_name()
    for table in "ab":
        publish(halo_draft(halos(20), name, name=table))
    store.release(name, "DR1")
    save(file, name)

    with staged(file) as tables:
        a, b = (tables[f"{name}.{each}"].storage for each in "ab")
        assert a != b
        assert [tables[f"{name}_DR1.{each}"].storage for each in "ab"] == [a, b]


@pytest.mark.parametrize("storage", ["postgres", "both"])
def test_a_release_keeps_its_rows_that_have_no_snapshot(file, storage):
    rows = {"snapnum": [2, None, 1], "n": [1, 2, 3]}
    publish(draft_of(rows, name := new_name(), order=(), storage="parquet", roles={"snapshot": "snapnum"}))
    store.release(name, "DR1")
    live = publish(draft_of({"snapnum": [3], "n": [4]}, name), append=True)

    assert [len(each.members) for each in save(file, name)] == [1, 2]
    with staged(file, storage) as tables:
        assert contents(tables[f"{name}_DR1.t"]).to_pydict() == rows
        assert contents(tables[f"{name}.t"]).equals(contents(live))


def test_a_table_and_its_release_may_have_different_primary_keys(file):
    rows = {"snapnum": [1, 1], "a": [1, 2], "b": [1, 2]}
    table = publish(draft_of(rows, name := new_name(), roles={"snapshot": "snapnum"}, primary_key=("a",)))
    store.release(name, "DR1")
    publish(store.Draft(replace(table, primary_key=("b",)), contents(table).to_batches()), replace=True)
    publish(draft_of({"snapnum": [2], "a": [1], "b": [3]}, name), append=True)
    save(file, name)

    with staged(file, "both") as tables:
        assert [contents(tables[f"{each}.t"])["a"].to_pylist() for each in (name, f"{name}_DR1")] == [[1, 2, 1], [1, 2]]


@pytest.mark.parametrize("storage", [None, "both"])
def test_a_table_on_the_sky_shares_rows_that_were_appended_before_its_first_snapshot(file, storage):
    def draft(snapshot):
        rows = {"snapnum": [snapshot] * 3, "ra": [10.0, 200.0, 90.0], "dec": [-5.0, 60.0, 1.0]}
        return draft_of(rows, name, storage="parquet", roles={"snapshot": "snapnum", "ra": "ra", "dec": "dec"})

    name = new_name()
    released = publish(draft(2))
    store.release(name, "DR1")
    live = publish(draft(1), append=True)
    save(file, name)

    with staged(file, storage) as tables:
        restored = tables[f"{name}_DR1.t"], tables[f"{name}.t"]
        assert [contents(each) for each in restored] == [contents(released), contents(live)]
        assert restored[0].parquet.parts == restored[1].parquet.parts[1:]


def test_trees_in_two_storages_are_saved_once_and_keep_their_statistics(file):
    tree = Tree()
    rows = dict(zip(tree.columns, [[1, 2], [1, 1], [None, 1], [2, None], [0, 0], [2, 2], [2, 2]], strict=True))
    table = publish(draft_of(rows, name := new_name(), tree=tree))
    store.release(name, "DR1")
    store.convert(name, "t", "parquet")

    assert len(members_in(save(file, name))) == 1
    assert table.tree.survey
    with staged(file) as tables:
        assert [(each.tree, contents(each)) for each in tables.values()] == [(table.tree, contents(table))] * 2


def test_rows_that_have_changed_on_disk_are_not_saved(file):
    table = publish(draft_of({"n": [1, 2]}, name := new_name()))
    sql(f"UPDATE {table.relation} SET c_n = 3 WHERE c_n = 2")
    try:
        with pytest.raises(CosmotapError, match=rf"No backup was made: the rows of {name}.t do not match"):
            save(file, name)
    finally:
        store.drop(name)
    assert not file.exists()


@pytest.mark.parametrize("storage", ["postgres", "parquet"])
@pytest.mark.parametrize("place", [0, 1], ids=["release", "live"])
def test_a_restore_refuses_rows_that_do_not_match_the_checksum_of_their_table(file, storage, place):
    publish(halo_draft(halos(20), name := new_name()))
    store.release(name, "DR1")
    publish(halo_draft(halos(20, (4,), first_id=20), name), append=True)
    save(file, name)

    with reading(file) as reader, store.Staging() as staging:
        data = reader.manifest.data
        data[place].table = replace(data[place].table, checksum=data[1 - place].table.checksum)
        with pytest.raises(InputError, match=rf"rows of {data[place].table.qualified_name} in .* do not match"):
            stage_tables(reader, [store.Placement(each.table, storage) for each in data], staging)
