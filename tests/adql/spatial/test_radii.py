"""Pairs within a distance that depends on both rows use the keys, and are those that brute force finds."""

import numpy as np
import pytest

from tests.adql.plans import rows_handled
from tests.adql.spatial.universe import BOX, positions, publish, rows, xyz
from tests.engines import on_both_engines

pytestmark = on_both_engines

COUNT = 1200
APART = "sim_distance(a.x, a.y, a.z, b.x, b.y, b.z)"
# With the limit on the distance as a function of the two radii.
LIMITS = {
    f"{APART} < a.r + b.r": np.add,
    "sim_in_sphere(a.x, a.y, a.z, b.x, b.y, b.z, 2 * (a.Rvir + b.Rvir) / 1000) = 1": lambda a, b: 2 * (a + b),
    f"{APART} < 3 * GREATEST(a.r, b.r)": lambda a, b: 3 * np.fmax(a, b),
    f"LEAST(a.r, b.r) * 3 >= {APART}": lambda a, b: 3 * np.fmin(a, b),
    f"{APART} < IN_UNIT(a.Rvir + b.Rvir, 'Mpc/h')": np.add,
    f"1000 * {APART} < a.Rvir + b.Rvir": np.add,
    f"{APART} < 6 + a.r - b.r": lambda a, b: 6 + a - b,
    f"{APART} < 4 * SQRT(a.r * b.r)": lambda a, b: 4 * np.sqrt(a * b),
    "sim_in_shell(a.x, a.y, a.z, b.x, b.y, b.z, a.r - b.r - 9, a.r + b.r) = 1": np.add,
}


@pytest.fixture(scope="module")
def halos(database):
    rng = np.random.default_rng(8)
    radii = np.where(rng.random(COUNT) < 0.02, np.nan, np.minimum(1 + rng.pareto(2, COUNT), 5))
    places = xyz(rng.uniform(0, BOX, (COUNT, 3)))
    publish("radii", "endless", {"r": np.append(radii[1:], np.inf), **places}, "libhilbert")
    return publish("radii", "halos", {"r": radii, "Rvir": radii * 1000, **places}, "libhilbert")


def pairs_within(halos, limits):
    offsets = positions(halos)[:, None] - positions(halos)
    distances = np.linalg.norm(offsets - BOX * np.round(offsets / BOX), axis=2)
    return [*map(tuple, np.argwhere(distances < limits).tolist())]


@pytest.mark.parametrize("limit", LIMITS)
def test_a_limit_made_of_both_radii(halos, engine, query, limit):
    text = f"SELECT a.id, b.id FROM radii.halos a JOIN radii.halos b ON {limit}"

    assert rows(query(text)) == pairs_within(halos, LIMITS[limit](halos["r"][:, None], halos["r"]))
    assert engine != "postgres" or rows_handled(text) < COUNT**2 / 10


@pytest.mark.parametrize("top", ["", "TOP 9999"])
def test_radii_that_a_subquery_computes(halos, engine, query, top):
    text = (
        f"WITH s AS (SELECT {top} id, x, y, z, Rvir / 1000 AS r FROM radii.halos) "
        f"SELECT a.id, b.id FROM s a JOIN s b ON {APART} < a.r + b.r"
    )

    assert rows(query(text)) == pairs_within(halos, halos["r"][:, None] + halos["r"])
    assert engine != "postgres" or rows_handled(text) < COUNT**2 / 5


def test_an_infinite_radius_still_reaches_every_row(halos, query):
    text = f"SELECT b.id FROM radii.endless a JOIN radii.endless b ON {APART} < a.r + b.r WHERE a.id < 3 AND a.r > 0"

    assert query(text)[0].to_pylist().count(COUNT - 1) == np.isfinite(halos["r"][1:4]).sum()
