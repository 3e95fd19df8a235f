"""The primary key and the statistics of trees, with PostgreSQL as the oracle."""

import os
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from tapservice import sorting, store
from tapservice.errors import InputError
from tapservice.metadata import Tree
from tapservice.store.parquet import decoding, uniqueness
from tests.store.parquet.support import all_parts, in_parquet
from tests.store.support import draft_of, halo_draft, halos, publish, published

pytestmark = pytest.mark.usefixtures("small_groups")
IDS = np.random.default_rng(3).permutation(500) - 100
KEYS = {
    "integer": {"a": IDS},
    "ascending": {"a": np.sort(IDS)},
    "two integers": {"a": IDS // 20, "b": IDS % 20},
    "text": {"a": IDS.astype(str)},
    "float and boolean": {"a": IDS // 2 / 4, "b": IDS % 2 == 0},
    "array": {"a": pa.array([[each, 1] for each in IDS])},
}


@pytest.mark.parametrize("data", KEYS.values(), ids=KEYS)
def test_a_repeated_key_is_refused_as_postgres_refuses_it(sim, data):
    rows, before = pa.table(data), all_parts()
    repeated = pa.concat_tables([rows, rows.take([499, 7])])
    messages = []
    for storage in ("postgres", "parquet"):
        with pytest.raises(store.DuplicateKeyError) as caught:
            publish(draft_of(repeated, sim, primary_key=tuple(data), storage=storage))
        messages.append(str(caught.value))

    assert messages[0] == messages[1]
    assert all_parts() <= before
    assert in_parquet(draft_of(rows, sim, primary_key=tuple(data))).row_count == 500


def test_keys_with_equal_hashes_are_not_taken_for_equal(sim, monkeypatch):
    monkeypatch.setattr(uniqueness, "_hashes", lambda batch: np.zeros(batch.num_rows, np.int64))
    assert in_parquet(draft_of(KEYS["text"], sim, primary_key=("a",))).row_count == 500


def test_the_key_is_checked_across_parts(sim):
    in_parquet(halo_draft(halos(300, [1]) | {"haloId": np.arange(0, 600, 2)}, sim))
    publish(halo_draft(halos(300, [2]) | {"haloId": np.arange(1, 600, 2)}, sim), append=True)
    with pytest.raises(store.DuplicateKeyError, match="haloId = 599,"):
        publish(halo_draft(halos(300, [3], 599), sim), append=True)
    assert published(sim).num_rows == 600


def test_a_revision_checks_a_new_key(sim, staging):
    table = in_parquet(draft_of({"a": [1, 2, 1], "b": [1, None, 3]}, sim))
    with pytest.raises(store.DuplicateKeyError, match="a = 1,"):
        staging.revise(replace(table, primary_key=("a",)))
    with pytest.raises(InputError, match="rows with no b"):
        staging.revise(replace(table, primary_key=("b",)))


def random_forest(rng):
    """Return trees in depth-first order, of which a few links may then be spoilt."""
    tree, rows = Tree(), []

    def grow(root, descendant, depth):
        rows.append(row := dict.fromkeys(tree.columns, -1) | {tree.node: (node := len(rows)), "id": 1000 + node})
        row |= {tree.root: node if root is None else root, tree.descendant: descendant, "copy": node}
        leaves = [grow(row[tree.root], node, depth - 1) for _ in range(rng.integers(3) if depth else 0)]
        row |= {tree.main_leaf: (leaves or [node])[0], tree.last_progenitor: len(rows) - 1}
        return row[tree.main_leaf]

    for _ in range(rng.integers(12)):
        grow(None, -1, 4)
    for row in rows if rng.random() < 0.2 else ():
        row[tree.root] += 1000
    for _ in range(rng.integers(3) if rows else 0):
        row = rows[rng.integers(len(rows))]
        name = rng.choice([tree.node, tree.root, *[tree.descendant, tree.main_leaf, tree.last_progenitor] * 2])
        row[name] = None if rng.random() < 0.2 else (row[name] or 0) + int(rng.integers(-2, 3))
    return pa.Table.from_pylist(rows, pa.schema([(name, pa.int64()) for name in (*tree.columns, "id", "copy")]))


def test_tree_statistics_equal_those_of_postgres(sim, monkeypatch):
    monkeypatch.setattr(sorting, "_run_bytes", lambda memory: 4000)  # so that every sort gives many small batches
    monkeypatch.setattr(decoding, "BATCH_ROWS", 100)
    outcomes = set()
    with store.Staging() as staging:
        for seed in range(int(os.environ.get("SOAK_ROUNDS", 40))):
            rows = random_forest(np.random.default_rng(seed))
            theirs, ours = (
                staging.load(draft_of(rows, sim, tree=Tree(), roles={"id": "id"}, storage=storage)).tree.survey
                for storage in ("postgres", "parquet")
            )
            assert ours == theirs, seed
            outcomes.add((ours.shares_root, ours.shares_leaf, ours.is_linked))
    assert len(outcomes) >= 5
