import numpy as np
import pytest

from ingest.trees.numbering import CycleError, number_trees
from tapservice.errors import InputError
from tapservice.metadata import Tree
from tests.ingest.forests import random_forest, walk


@pytest.mark.parametrize("seed", range(20))
def test_ids_agree_with_a_recursive_walk(seed):
    forest = random_forest(seed)
    main = np.random.default_rng(seed).random(300) < 0.3 if seed % 2 else None

    numbered = number_trees(
        forest["id"], forest["desc_id"], mass=forest["mass"], snapshots=forest["snapnum"], main=main
    ).columns(Tree())

    found = {each: {name: numbered[name][row] for name in numbered} for row, each in enumerate(forest["id"].tolist())}
    assert found == walk(forest, main)


def test_a_very_deep_tree_is_one_main_branch():
    ids = np.random.default_rng(1).permutation(100_000)

    numbered = number_trees(ids, ids - 1)

    assert (numbered.node == 10**8 + ids).all()
    assert set(numbered.main_leaf) == set(numbered.last_progenitor) == {10**8 + 99_999}


@pytest.mark.parametrize("length", [2, 3, 4, 7, 64])
def test_a_cycle_is_named_without_the_rows_that_lead_into_it(length):
    descendants = np.array([-1, 2, *range(3, 2 + length), 2])

    with pytest.raises(CycleError) as caught:
        number_trees(np.arange(2 + length), descendants)

    assert caught.value.rows == list(range(2, 2 + length))


def test_repeated_ids_are_refused():
    with pytest.raises(InputError, match="Rows 0 and 2 have the same id, 5"):
        number_trees(np.array([5, 6, 5]), np.array([-1, -1, -1]))


def test_the_caller_may_rank_the_roots():
    numbered = number_trees(np.array([1, 2, 3]), np.array([-1, 1, -1]), root_ranks=np.array([4, 99, 0]))

    assert numbered.node.tolist() == [500_000_000, 500_000_001, 100_000_000]


@pytest.mark.parametrize(("size", "step"), [(10, 10), (11, 100), (101, 1000)])
def test_a_tree_that_outgrows_its_power_of_ten_raises_it_for_all(size, step):
    numbered = number_trees(np.arange(size + 1), np.array([-1] + [0] * (size - 1) + [-1]), step=10)

    assert sorted(set(numbered.root)) == [step, 2 * step]


def test_a_progenitor_of_unknown_mass_comes_last():
    numbered = number_trees(np.arange(3), np.array([-1, 0, 0]), mass=np.array([1, np.nan, 0]))

    assert (numbered.node % 10).tolist() == [0, 2, 1]


def test_no_rows_give_no_ids():
    assert number_trees(np.arange(0), np.arange(0)).node.tolist() == []
