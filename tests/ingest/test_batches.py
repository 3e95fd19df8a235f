import numpy as np
import pytest

from ingest.batches import sort_columns
from tapservice.sorting import stable_order


@pytest.mark.parametrize(("low", "high"), [(0, 50), (-50, 50), (2**62, 2**62 + 50)], ids=["small", "negative", "huge"])
def test_equal_keys_keep_their_order(low, high):
    keys = np.random.default_rng(1).integers(low, high, 1000)

    assert stable_order(keys).tolist() == sorted(range(1000), key=keys.__getitem__)


@pytest.mark.parametrize("distinct", [1, 40, 10**9])
def test_columns_larger_than_the_memory_come_in_stable_order_and_in_small_batches(tmp_path, distinct):
    keys = np.random.default_rng(2).integers(0, distinct, 20_000)
    points = np.arange(60_000.0).reshape(-1, 3)
    runs = ({"key": keys[at : at + 900], "point": points[at : at + 900]} for at in range(0, len(keys), 900))

    batches = list(sort_columns(runs, "key", tmp_path, 2**18))

    assert np.array_equal(np.concatenate([each["point"] for each in batches]), points[np.argsort(keys, kind="stable")])
    assert max(len(each["key"]) for each in batches) <= 1000
    assert not list(tmp_path.iterdir())
