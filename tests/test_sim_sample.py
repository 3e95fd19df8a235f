"""Pins the ids that sim_sample chooses. A sample must stay the same rows in every release and on every engine.

The pinned values are the output of the release cd2861e. Never change them to let a test pass.
"""

import math
import random

import numpy as np
import pyarrow as pa
import pytest

from tests.engines import on_both_engines
from tests.publishing import publish

# The ids that join the sample as it grows to each fraction: small ones, and those around the limits of each type.
JOINING = {
    0: [],
    0.05: [9, 11, 2**16 - 1, 1 - 2**31, 2**31 + 1, 2**63 - 2],
    0.25: [
        *(-(2**15) - 1, 2**15 + 1, -(2**16) - 1, 2**24 + 1, 2**31 - 2),
        *(-(2**53) - 1, -(2**62), 2**62 - 1, 2**62 + 1, 1 - 2**63),
    ],
    0.5: [
        *(-12, -9, -7, -1, 0, 1, 5, 8, 1 - 2**15, 2**15 - 2, 2**15, 1 - 2**16, 2**16),
        *(-(2**32), 1 - 2**32, 2**32 - 1, 2**32, 2**32 + 1, -(2**53), 2**53 - 1, 2**53 + 1, 1 - 2**62, 2**62),
    ],
    0.9: [
        *(-11, -10, -6, -5, -4, -3, 4, 6, 7, 10, 12, -(2**15), 2**15 - 1, -(2**24), 1 - 2**24),
        *(-(2**31) - 1, -(2**31), 2**31 - 1, 2**31, 2**53, -(2**62) - 1, -(2**63), 2**63 - 1),
    ],
    1: [-8, -2, 2, 3, -(2**16), 2**16 + 1, -(2**24) - 1, 2**24 - 1, 2**24, -(2**32) - 1, 1 - 2**53],
}
# The least fraction at which an id is chosen. These pin all 53 bits, and that the comparison is strict.
THRESHOLDS = {
    0: 0.2546076471826577,
    1: 0.4816611082285157,
    -1: 0.3612747620648319,
    2**15 - 1: 0.7344423772339409,
    -(2**31): 0.5154264665052244,
    2**32: 0.4816611082285157,
    2**53 + 1: 0.4692776959202294,
    2**63 - 1: 0.5154264665052244,
    -(2**63): 0.6855826270445413,
}
# For 100,000 consecutive ids, by first id and fraction: how many are chosen, and the sum of their offsets.
RUNS = {
    (0, 0.0001): (9, 559377),
    (0, 0.01): (966, 48593637),
    (0, 0.3): (30058, 1509049738),
    (8_500_000_000, 0.0001): (12, 632075),
    (8_500_000_000, 0.01): (985, 49596714),
    (8_500_000_000, 0.3): (29876, 1491109257),
    (-(2**40), 0.0001): (9, 559078),
    (-(2**40), 0.01): (963, 48295652),
    (-(2**40), 0.3): (30054, 1508643693),
}
WIDTHS = (16, 32, 64)


def hash_of(id):
    """Compute PostgreSQL's 64-bit hash of a bigint with seed 0: Bob Jenkins' lookup3, on the id folded to 32 bits."""
    mask = 2**32 - 1
    folded = (id ^ ((id if id >= 0 else ~id) >> 32)) & mask
    start = 0x9E3779B9 + 4 + 3923095  # the golden ratio, the key's length in bytes, and PostgreSQL's own constant
    words = [(start + folded) & mask, start, start]
    for step, bits in enumerate((14, 11, 25, 16, 4, 14, 24)):
        target, source = (step + 2) % 3, words[(step + 1) % 3]
        words[target] = ((words[target] ^ source) - (source << bits | source >> (32 - bits))) & mask
    return words[1] << 32 | words[2]


def is_chosen(id, fraction):
    return hash_of(id) % 2**53 < fraction * 2**53


def fitting(ids, width):
    return sorted(id for id in ids if -(2 ** (width - 1)) <= id < 2 ** (width - 1))


def publish_ids(name, ids, width):
    publish(f"sample_pins.{name}", {"id": pa.array(ids, f"int{width}")})
    return f"sample_pins.{name}"


def chosen(query, table, fraction):
    return query(f"SELECT id FROM {table} WHERE sim_sample(id, {fraction}) = 1 ORDER BY id")["id"].to_pylist()


@on_both_engines
@pytest.mark.parametrize("width", WIDTHS)
def test_each_fraction_chooses_the_released_ids_whatever_their_type(query, width):
    table = publish_ids(f"edges{width}", fitting([id for ids in JOINING.values() for id in ids], width), width)

    expected = []
    for fraction, ids in JOINING.items():
        expected += ids
        assert chosen(query, table, fraction) == fitting(expected, width), fraction


@on_both_engines
def test_an_id_joins_the_sample_exactly_at_its_released_threshold(query):
    publish("sample_pins.thresholds", {"id": list(THRESHOLDS), "threshold": list(THRESHOLDS.values())})

    found = query(
        f"SELECT sim_sample(id, threshold - {2.0**-53!r}) AS below, sim_sample(id, threshold) AS reached "
        "FROM sample_pins.thresholds"
    )

    assert found.to_pylist() == [{"below": 0, "reached": 1}] * len(THRESHOLDS)


@on_both_engines
def test_long_runs_of_ids_give_the_released_samples(query):
    table = publish_ids("run", np.arange(100_000), 64)

    for (first, fraction), expected in RUNS.items():
        found = query(f"SELECT COUNT(*), SUM(id) FROM {table} WHERE sim_sample(id + {first}, {fraction}) = 1")
        assert tuple(found.to_pylist()[0].values()) == expected, (first, fraction)


@on_both_engines
def test_null_gives_null_and_a_column_of_fractions_may_leave_the_range(query):
    fractions = [-1.0, 2.0, math.inf, None, 1.0]
    publish("sample_pins.odd", {"n": range(5), "id": [7, 7, 7, 7, None], "fraction": fractions})

    found = query("SELECT sim_sample(id, fraction) AS v FROM sample_pins.odd ORDER BY n")

    assert found["v"].to_pylist() == [0, 1, 1, None, None]


def test_the_independent_hash_gives_the_released_thresholds():
    assert {id: (hash_of(id) % 2**53 + 1) / 2**53 for id in THRESHOLDS} == THRESHOLDS


@on_both_engines
@pytest.mark.parametrize("width", WIDTHS)
def test_random_ids_are_chosen_as_the_independent_hash_says(query, width):
    rng = random.Random(width)
    ids = sorted({(rng.getrandbits(width) - 2 ** (width - 1)) >> rng.randrange(width // 2) for _ in range(5000)})
    table = publish_ids(f"random{width}", ids, width)

    for fraction in (0.003, 0.1, 0.5, 0.999):
        expected = [id for id in ids if is_chosen(id, fraction)]
        assert expected, "an empty sample would prove nothing"
        assert chosen(query, table, fraction) == expected, fraction
