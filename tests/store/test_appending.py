import shutil
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from tapservice import store
from tapservice.catalog import registry
from tapservice.errors import InputError, LimitError
from tapservice.metadata import DataType, Simulation
from tapservice.space import curves
from tapservice.store.disk import format_size
from tests.storages import in_every_storage
from tests.store.support import (
    BOX,
    contents,
    draft_of,
    halo_draft,
    halos,
    indexes,
    partitions,
    publish,
    published,
    relations,
    sql,
)


def joined(*parts):
    return pa.concat_tables(map(pa.table, parts))


def test_new_snapshots_are_attached_without_rewriting_the_old(sim, staging, partition_early):
    first, second = halos(300, [1, 5]), halos(40, [3, 9], first_id=300, seed=2)
    old = publish(halo_draft(first, sim))
    before = partitions(old)
    new = publish(halo_draft(dict(reversed(second.items())), sim), append=True)
    at_once = staging.load(halo_draft(joined(first, second)))
    assert new.relation == old.relation
    assert before < partitions(new)
    assert all(indexes(each) == {"c_haloid", "c_mvir", "c_snapnum, c_phkey"} for each in partitions(new))
    assert contents(new).equals(contents(at_once))
    assert (new.row_count, new.snapshots, new.columns) == (340, (1, 3, 5, 9), at_once.columns)


def test_the_statistics_of_a_table_that_has_grown_are_renewed_as_it_is_published(sim, staging, partition_early):
    old = publish(halo_draft(halos(300), sim))
    staging.publish(Simulation(sim), [staging.append(halo_draft(halos(200, [7], 300), sim))])
    assert sql("SELECT reltuples FROM pg_class WHERE oid = %s::regclass", old.relation) == [(500,)]


def test_an_append_that_rebuilds_asks_for_the_space_of_the_whole_table(sim, monkeypatch):
    old = publish(halo_draft(halos(3000), sim))
    usage = shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: usage._replace(free=10))
    with pytest.raises(LimitError, match=f"needs about {format_size(store.estimate_bytes(old, 3010))} "):
        publish(halo_draft(halos(10, first_id=3000), sim), append=True)


@in_every_storage
def test_snapshots_that_are_not_published_stay_unseen_and_vanish(sim, partition_early):
    old = publish(halo_draft(halos(300), sim))
    before = relations()
    with store.Staging() as staging:
        staging.append(halo_draft(halos(10, [7], 300), sim))
        assert contents(old).num_rows == 300
    assert relations() <= before


@pytest.mark.parametrize("rows", [50, 300], ids=["whole", "partitioned"])
@in_every_storage
def test_more_rows_of_a_snapshot_give_the_table_of_one_load(sim, staging, partition_early, rows):
    first, second = halos(rows), halos(30, first_id=rows, seed=2)
    publish(halo_draft(first, sim))
    new = publish(halo_draft(second, sim), append=True)
    assert contents(new).equals(contents(staging.load(halo_draft(joined(first, second)))))


@pytest.mark.parametrize("snapshot", [1, 7], ids=["rebuilt", "attached"])
@in_every_storage
def test_a_published_key_cannot_be_appended_again(sim, partition_early, snapshot):
    old = publish(halo_draft(halos(300), sim))
    with pytest.raises(store.DuplicateKeyError, match="haloId = 299"):
        publish(halo_draft(halos(5, [snapshot], 299), sim), append=True)
    assert registry.get_table(sim, "t") == old
    assert contents(old).num_rows == 300


@pytest.mark.parametrize(
    ("old", "new", "kind", "values"),
    [
        (pa.array([1], pa.int16()), [2**60 + 1], DataType.BIGINT, [1, 2**60 + 1]),
        (pa.array([0.1], pa.float32()), [0.123456789012], DataType.DOUBLE, [0.1, 0.123456789012]),
        ([0.123456789012], pa.array([2e11], pa.float32()), DataType.DOUBLE, [0.123456789012, 2e11]),
        (pa.array([2**24 + 1], pa.int32()), pa.array([0.3], pa.float32()), DataType.DOUBLE, [2**24 + 1, 0.3]),
        (pa.array([[0.1]], pa.list_(pa.float32())), [[0.2, None]], DataType.DOUBLE, [[0.1], [0.2, None]]),
        (["a"], pa.nulls(1, pa.float32()), DataType.TEXT, ["a", None]),
    ],
)
@in_every_storage
def test_types_widen_without_changing_a_printed_digit(sim, old, new, kind, values):
    publish(draft_of({"v": old}, sim))
    assert publish(draft_of({"V": new}, sim), append=True).column("v").type is kind
    assert published(sim)["v"].to_pylist() == values


@in_every_storage
def test_keys_follow_positions_that_were_widened(sim):
    def position(x):
        return draft_of({"x": x}, sim, roles=dict.fromkeys("xyz", "x"), box_size=1000.0, curve="libhilbert")

    publish(position(np.array([830.0781], np.float32)))  # on a cell's edge as a real, below it as a double
    assert published(sim)["ix"].to_pylist() == [850]
    publish(position([999.999]), append=True)
    assert sorted(published(sim)["ix"].to_pylist()) == [849, 1023]
    assert "ix_orig" not in published(sim).column_names


@pytest.mark.parametrize("offsets", [(0, 1), (1, 0), (1, 1)])
@in_every_storage
def test_a_sources_own_cells_survive_when_only_some_differ(sim, partition_early, offsets):
    expected = {}
    for number, offset in enumerate(offsets):
        data = halos(150, [number], 150 * number)
        data["IX"] = curves.cells(data["x"], BOX) + offset
        expected |= dict(zip(data["haloId"].tolist(), data["IX"].tolist(), strict=True))
        publish(halo_draft(data, sim), append=True)
    stored = published(sim).to_pydict()
    assert dict(zip(stored["haloId"], stored["IX_orig"], strict=True)) == expected


def test_descriptions_survive_and_provenance_is_updated(sim):
    publish(draft_of({"a": [1]}, sim, description="By the operator", provenance={"files": "1", "by": "x"}))
    new = publish(draft_of({"a": [2]}, sim, description="From a header", provenance={"files": "2"}), append=True)
    assert (new.description, new.provenance) == ("By the operator", {"files": "2", "by": "x"})


@pytest.mark.parametrize(
    ("data", "fields", "message"),
    [
        ({"a": [1]}, {}, "lack columns that .* has: b"),
        ({"a": [1], "b": [1], "c": [1]}, {}, "has no column c"),
        ({"a": ["1"], "b": [1]}, {}, "holds bigint in a, but the new rows hold text"),
        ({"a": [[1]], "b": [1]}, {}, r"hold bigint\[\]"),
        ({"a": [0.5], "b": [1]}, {}, "no type keeps all their digits"),
        ({"a": [1], "b": [1]}, {"box_size": 2.0}, "has a box of 1, but the new rows 2"),
    ],
)
def test_rows_that_do_not_fit_are_refused(sim, data, fields, message):
    publish(draft_of({"a": [2**53 + 1], "b": [1]}, sim, box_size=1.0))
    with pytest.raises(InputError, match=message):
        publish(draft_of(data, sim, **fields), append=True)
    assert published(sim).num_rows == 1


def test_rows_in_another_unit_are_refused(sim):
    def lengths(unit):
        draft = draft_of({"r": [1.0]}, sim)
        return replace(draft, table=replace(draft.table, columns=(replace(draft.table.columns[0], unit=unit),)))

    publish(lengths("kpc"))
    with pytest.raises(InputError, match="r in kpc, but the new rows have it in Mpc"):
        publish(lengths("Mpc"), append=True)
