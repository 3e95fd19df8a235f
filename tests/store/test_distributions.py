import json
from dataclasses import asdict

import numpy as np
import pyarrow as pa
import pytest

from tapservice.store.distributions import Extent, Histogram

RNG = np.random.default_rng(5)
MASSES = 1e10 * (1 + RNG.pareto(0.9, 5000))


def distribution_of(values, earlier=None):
    array, extent = pa.array(values), Extent()
    parts = array[: len(array) // 2], array[len(array) // 2 :]
    for part in parts:
        extent.add(part)
    histogram = Histogram(extent, earlier)
    for part in parts:
        histogram.add(part)
    return histogram.distribution()


def counted_by_numpy(values, found):
    edges = (np.geomspace if found.logarithmic else np.linspace)(found.low, found.high, len(found.counts) + 1)
    return tuple(np.histogram(values, edges)[0])


@pytest.mark.parametrize(
    ("values", "logarithmic"),
    [
        (MASSES, True),
        (np.r_[0, 0, MASSES], True),
        (RNG.uniform(0, 1000, 5000).astype(np.float32), False),
        (RNG.normal(0, 300, 5000), False),
        (RNG.integers(-3, 4, 5000), False),
    ],
    ids=["masses", "with zeros", "positions", "velocities", "few integers"],
)
def test_the_counts_are_those_of_numpy(values, logarithmic):
    found = distribution_of(values)
    assert (found.minimum, found.maximum, found.logarithmic) == (values.min(), values.max(), logarithmic)
    assert found.counts == counted_by_numpy(values, found)
    assert min(len(set(values)), 32) <= len(found.counts) <= 65


@pytest.mark.parametrize(("first", "second"), [(MASSES, MASSES * 1e4), (RNG.normal(0, 1, 999), RNG.normal(50, 9, 999))])
def test_counts_stay_exact_when_the_range_grows(first, second):
    found = distribution_of([*second, None], distribution_of([None, *first]))
    assert found.counts == counted_by_numpy(np.r_[first, second], found)
    assert found.nulls == 2


@pytest.mark.parametrize(
    "values",
    [
        [0.0],
        [7],
        [2**63 - 1, 2**63 - 2],
        [-(2**63), 2**63 - 1],
        [-1.79e308, 1.79e308],
        [5e-324, 0.0],
        [5e-324] * 99 + [1.79e308],
        [1.0, np.inf, -np.inf],
    ],
)
def test_extreme_values_give_finite_bins(values):
    finite = [value for value in values if np.isfinite(value)]
    found = distribution_of(values, distribution_of(values))
    json.dumps(asdict(found), allow_nan=False)
    assert (found.minimum, found.maximum, sum(found.counts)) == (min(finite), max(finite), 2 * len(finite))
    assert found.low < found.high
