"""The key ranges that the database computes for joins."""

import numpy as np
import pytest

from tapservice.adql.dialects.postgres.helpers.keys import first_state
from tapservice.space import curves
from tests.space.test_ranges import covered


@pytest.mark.parametrize("bits", [10, 21])
@pytest.mark.parametrize("curve", curves.CURVES)
def test_disjoint_ranges_hold_every_point_of_a_box_of_any_proportions(cursor, curve, bits):
    rng = np.random.default_rng(bits)
    for _ in range(300):
        low = np.round(rng.uniform(-1, 2, 3) * 16) / 16 * 100 + rng.choice([0, 1e-14, -0.3, 2.7], 3)
        size = 100 * 10 ** (rng.uniform(-6, 0) + rng.uniform(0, 2, 3) * rng.integers(2))
        points = low + size * rng.uniform(-0.3, 1.3, (200, 3)).clip(0, 1)
        grid = [bits, first_state(curve), int(rng.integers(bits + 1))]

        cursor.execute(
            "SELECT * FROM cosmotap.cover(%s, %s, %s, %s, %s, %s, 100, %s, %s, %s) ORDER BY low",
            [*low.tolist(), *(low + size).tolist(), *grid],
        )

        ranges = cursor.fetchall()
        assert covered(curves.keys(*curves.cells(points.T, 100, bits), curve, bits), ranges).all(), (low, size)
        assert (np.diff(np.ravel(ranges))[1::2] > 0).all()


def test_the_ranges_of_a_sphere_hold_a_few_times_its_volume(cursor):
    cursor.execute("SELECT sum(high - low + 1)::float8 FROM cosmotap.cover_sphere(1, 500, 1023, 7, 1024, 10, 0, 0)")

    assert 1 < cursor.fetchone()[0] / (4 / 3 * np.pi * 7**3) < 8


@pytest.mark.parametrize(("radius", "keys"), [("Infinity", 8**10), ("1e300", 8**10), ("-1", 0), (None, 0)])
def test_a_boundless_sphere_covers_everything_and_an_impossible_one_nothing(cursor, radius, keys):
    cursor.execute("SELECT * FROM cosmotap.cover_sphere(1, 2, 3, %s, 100, 10, 0, 2)", [radius])

    assert sum(high - low + 1 for low, high in cursor.fetchall()) == keys
