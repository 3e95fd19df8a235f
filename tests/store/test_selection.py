"""Selections from Parquet and from mixed stores have exactly the rows of PostgreSQL's."""

import os
from collections import Counter
from contextlib import closing

import numpy as np
import pyarrow as pa
import pytest

from tapservice import store
from tapservice.metadata import Simulation
from tapservice.store import key_sets
from tapservice.store.parquet import encoding
from tapservice.store.parquet.reading import RowGroups
from tapservice.store.protocol import KeyMatch
from tests.store.support import BOX, draft_of, halo_draft, halos

ROUNDS = int(os.environ.get("SELECTION_ROUNDS", "4"))
TYPES = (pa.int16(), pa.int64(), pa.float32(), pa.float64())
KEYS = [("n",), ("n", "m"), ("text",), ("flag", "text", "n"), ("list",)]


def random_table(rng, name, rows):
    def with_nulls(values, kind=None):
        return pa.array(values, kind, mask=rng.random(rows) < 0.1)

    # On a coarse grid, many positions lie exactly on a face.
    positions = {axis: with_nulls(rng.integers(-10, 30, rows) * 5.1, rng.choice(TYPES[2:])) for axis in "xyz"}
    data = {
        "n": with_nulls(rng.integers(-5, 200, rows)).cast(rng.choice(TYPES)),
        "m": with_nulls(rng.integers(0, 4, rows)).cast(rng.choice(TYPES)),
        "text": with_nulls([f"é{each}" for each in rng.integers(0, 150, rows)]),
        "flag": with_nulls(rng.random(rows) < 0.5),
        "list": with_nulls([[each, None] for each in rng.integers(0, 150, rows).tolist()]),
    }
    layout = {"roles": {axis: axis for axis in "xyz"}, "box_size": BOX, "curve": rng.choice([None, "gadget2"])}
    return lambda kind: draft_of(positions | data, name=name, storage=kind, **layout)


def rows_in(batches):
    return Counter(repr(row) for batch in batches for row in batch.to_pylist())


@pytest.mark.parametrize("seed", range(ROUNDS))
def test_random_steps_select_the_same_rows_and_count_the_same(staging, monkeypatch, seed):
    monkeypatch.setattr(encoding, "ROW_GROUP_ROWS", 100)
    rng = np.random.default_rng(seed)
    drafts = [random_table(rng, name, 600) for name in "ab"]
    low = rng.integers(-20, 20, 3) * 5.1
    high = low + rng.integers(5, 14, 3) * 5.1
    simulation = Simulation("store", box_size=BOX, region=(*low.tolist(), *high.tolist()))
    steps = [(*rng.integers(0, 2, 3), KEYS[each]) for each in rng.permutation(len(KEYS))]
    if seed % 2:  # every batch is then a set of keys of its own
        monkeypatch.setattr(key_sets, "_MEMORY_SHARE", 10**9)

    def outcome(*kinds):
        tables = [staging.load(draft(kind)) for draft, kind in zip(drafts, kinds, strict=True)]
        with closing(store.open_selection(simulation, tables)) as selection:
            found = [selection.add_region(tables[0])]
            for own, one, other, names in steps:
                matches = [KeyMatch(names, tables[one], names), KeyMatch(names, tables[other], names)]
                found += [
                    selection.count_dangling(tables[own], matches[0]),
                    selection.add_matches(tables[own], matches),
                ]
                found.append(rows_in(selection.batches(tables[own])))
            return found

    expected = outcome("postgres", "postgres")

    assert 0 < expected[0] < expected[-1].total()
    assert outcome("parquet", "parquet") == expected
    assert outcome(*rng.permutation(["parquet", "postgres"]).tolist()) == expected


def test_a_small_region_and_a_few_keys_read_few_row_groups(staging, monkeypatch):
    monkeypatch.setattr(encoding, "ROW_GROUP_ROWS", 64)
    data = halos(8000, [1])
    many = staging.load(halo_draft(data, storage="parquet", indexes=()))
    few = staging.load(draft_of({"id": [7], "x": [1.0]}, name="few", roles=dict.fromkeys("xyz", "x"), box_size=BOX))
    rows_read, read = [], RowGroups.read
    monkeypatch.setattr(RowGroups, "read", lambda self, *given: rows_read.append(self.row_count) or read(self, *given))

    with closing(
        store.open_selection(Simulation("store", box_size=BOX, region=(1.0,) * 3 + (9.0,) * 3), [many])
    ) as chosen:
        chosen.add_region(few)
        chosen.add_region(many)
        chosen.add_matches(many, [KeyMatch(("haloId",), few, ("id",))])
        ids = [each for batch in chosen.batches(many) for each in batch["haloId"].to_pylist()]

    inside = np.logical_and.reduce([(data[axis] >= 1) & (data[axis] < 9) for axis in "xyz"])
    assert sorted(ids) == sorted({7, *data["haloId"][inside].tolist()})
    assert 0 < sum(rows_read) < 1000
