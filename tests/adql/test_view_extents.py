"""A view of one snapshot has its table's histograms, which prove nothing about its own rows."""

import math

from tests.publishing import publish


def test_a_snapshot_of_infinities_keeps_its_guards(query, engine):
    rows = {"snapnum": [1, 1, 2, 2], "v": [10.0, 100.0, -math.inf, -math.inf]}
    publish("extents.t", rows, roles={"snapshot": "snapnum"}, snapshot_views=True)

    logarithms = [query(f"SELECT LOG10(v) FROM extents.t{each}")[0].to_pylist() for each in (1, 2)]

    assert logarithms == [[1, 2], [None, None]]
