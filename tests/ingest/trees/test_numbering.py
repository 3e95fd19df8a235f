import numpy as np
import pytest

from ingest.trees import numbering
from ingest.trees.forest import cycle_from
from ingest.trees.numbering import IdIndex, number_trees, offset_by_root, rank_in_trees
from tapservice.metadata import Tree
from tests.ingest.forests import random_forest, walk


@pytest.mark.parametrize("seed", range(20))
def test_ids_agree_with_a_recursive_walk(seed):
    forest = random_forest(seed)
    main = np.random.default_rng(seed).random(300) < 0.3 if seed % 2 else None
    latest_first = np.argsort(-forest["snapnum"], kind="stable")
    forest = {name: values[latest_first] for name, values in forest.items()}
    parents = IdIndex(forest["id"]).find(np.where(forest["desc_id"] == forest["id"], -1, forest["desc_id"]))

    ranks = rank_in_trees(parents, forest["id"], forest["mass"], main)
    numbered = offset_by_root(ranks, np.cumsum(parents == -1)[ranks.root] * 10**8).columns(Tree())

    found = {each: {name: numbered[name][row] for name in numbered} for row, each in enumerate(forest["id"].tolist())}
    assert found == walk(forest, main)


def test_a_very_deep_tree_is_one_main_branch():
    ids = np.random.default_rng(1).permutation(100_000)

    numbered = number_trees(IdIndex(ids).find(ids - 1), np.ones(len(ids)))

    assert (numbered.node == 10**8 + ids).all()
    assert set(numbered.main_leaf) == set(numbered.last_progenitor) == {10**8 + 99_999}


@pytest.mark.parametrize("length", [2, 3, 4, 7, 64])
def test_a_cycle_is_named_without_the_rows_that_lead_into_it(length):
    descendants = np.array([-1, 2, *range(3, 2 + length), 2])

    with pytest.raises(ValueError, match="cycle"):
        number_trees(descendants, np.ones(2 + length))

    assert cycle_from(descendants, 1) == list(range(2, 2 + length))


def test_repeated_ids_are_found():
    assert IdIndex(np.array([5, 6, 5])).repeat() == (0, 2)


def test_trees_come_in_the_order_of_their_roots():
    numbered = number_trees(np.array([2, -1, -1]), np.ones(3))

    assert numbered.node.tolist() == [200_000_001, 100_000_000, 200_000_000]


@pytest.mark.parametrize(("size", "step"), [(10, 10), (11, 100), (101, 1000)])
def test_a_tree_that_outgrows_its_power_of_ten_raises_it_for_all(size, step, monkeypatch):
    monkeypatch.setattr(numbering, "TREE_STEP", 10)

    numbered = number_trees(np.array([-1] + [0] * (size - 1) + [-1]), np.ones(size + 1))

    assert sorted(set(numbered.root)) == [step, 2 * step]


def test_a_progenitor_of_unknown_mass_comes_last():
    numbered = number_trees(np.array([-1, 0, 0]), np.array([1, np.nan, 0]))

    assert (numbered.node % 10).tolist() == [0, 2, 1]


def test_no_rows_give_no_ids():
    assert number_trees(np.arange(0), np.arange(0)).node.tolist() == []
