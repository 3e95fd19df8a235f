"""Both engines give the same answers on edges, where rounding decides, and fail on the same values."""

import itertools

import numpy as np
import pytest

from tapservice.errors import QueryError
from tests.adql.spatial.universe import BOX, publish, xyz
from tests.engines import ENGINES

OCTANT = "POLYGON(0, 0, 90, 0, 0, 90)"
OWN = "POLYGON(ra, dec, ra + 30, dec, ra + 30, dec, 45, 45)"
REGIONS = ["POINT(ra, dec)", "CIRCLE(ra, dec, w)", OWN]
OTHERS = ["POINT(90, 30)", "CIRCLE(0, 0, 60)", OCTANT]


@pytest.fixture(scope="module")
def lattice(database):
    """Round numbers, so that many rows lie exactly on an edge, or half a box from a centre."""
    rng = np.random.default_rng(5)
    places = np.array([*itertools.product([-BOX, -125, -1e-20, 0, 30, 40, 50, 125, 375, np.nan], repeat=3)])
    values = {
        "ra": rng.choice([-450, -90, 0, 30, 45, 60, 90, 135, 180, 270, 360, 17.3, np.nan], len(places)),
        "dec": rng.choice([-90, -60, -30, 0, 30, 45, 60, 90, 71.9, np.nan], len(places)),
        "w": rng.choice([-1, 0, 30, 50, 60, 90, 125, 180, 400, np.nan], len(places)),
    }
    publish("lattice", "points", xyz(places) | values, "gadget2")
    publish("lattice", "endless", {name: np.array([np.inf, -np.inf, 1]) for name in ("x", "y", "z", "w")}, "gadget2")


def answers(query, expressions, table="points"):
    text = f"SELECT {', '.join(expressions)} FROM lattice.{table} ORDER BY id"
    return zip(expressions, *(query(text, engine=engine).columns for engine in ENGINES), strict=True)


@pytest.mark.parametrize(
    "expressions",
    [
        [
            "sim_offset(x, 0)",
            "sim_offset(250, y)",
            "sim_distance(x, y, z, 0, 0, 0)",
            "pdist(w + 2, x, y, z, 0, 0, 0)",
            "sim_offset(x / 0.7, 125 / 0.7)",
            "sim_phkey(x, y, z)",
            "hilbertKey(21, w + 2, 3, x, y, z)",
            "sim_in_sphere(x, y, z, 0, 0, 0, w)",
            "sim_in_sphere(x * (w + 2), y * (w + 2), z * (w + 2), 0, 0, 0, 50 * (w + 2))",
            "sim_in_shell(x, y, z, 0, 0, 0, w, 125)",
            "sim_in_box(x, y, z, 0, -125, 30, w, 125, 280)",
        ],
        [
            "sim_in_cylinder(x, y, z, 0, 0, 0, 0, 0, 50, w)",
            "sim_in_cylinder(x, y, z, 0, 0, 0, 0, 0, 12 * w, 50)",
            "sim_in_cone(x, y, z, 0, 0, 0, 1, 0, 0, dec, w)",
            "sim_in_cone(x, y, z, 0, 0, 0, ra, dec, 0, 45, 125)",
        ],
        [f"CONTAINS({a}, {b})" for a in REGIONS for b in OTHERS],
        [f"INTERSECTS({a}, {b})" for a in REGIONS[1:] for b in OTHERS[1:]],
        ["CONTAINS(POINT(30, 30), BOX(ra, dec, w, 60))", "CONTAINS(POINT(ra, dec), BOX(0, 0, 60, 60))", *REGIONS],
    ],
    ids=["distances", "images", "contains", "intersects", "boxes"],
)
def test_answers_on_edges_are_identical(lattice, query, expressions):
    for expression, first, second in answers(query, expressions):
        assert first.to_pylist() == second.to_pylist(), expression
        assert 0 < first.null_count < len(first)


def test_measures_on_the_sky_agree(lattice, query):
    expressions = ["DISTANCE(ra, dec, 90, 30)", *(f"AREA({each})" for each in (*REGIONS, "BOX(ra, dec, w, 60)"))]
    expressions += [f"COORD{n}(CENTROID({each}))" for n in (1, 2) for each in REGIONS]

    for expression, first, second in answers(query, expressions):
        assert first.is_null() == second.is_null(), expression
        np.testing.assert_allclose(first, second, rtol=1e-13, err_msg=expression)


def test_infinite_lengths_give_the_same_answers(lattice, query):
    shapes = ["sphere(1, 2, 3, x, y, z, 9)", "sphere(x, y, z, 1, 2, 3, w)", "box(x, y, z, -w, 0, 0, w, 9, 9)"]
    expressions = ["sim_phkey(x, y, z)", "sim_offset(x, 1)", *(f"sim_in_{each}" for each in shapes)]

    for expression, first, second in answers(query, expressions, "endless"):
        np.testing.assert_array_equal(first, second, err_msg=expression)


@pytest.mark.parametrize(
    "expression",
    [
        "pdist(id, 1, 2, 3, 4, 5, 6)",
        "hilbertKey(3, id, 3, 1, 2, 3)",
        "DISTANCE(w, 0, 0, 0)",
        f"CONTAINS(POINT(w, 0), {OCTANT})",
        "sim_in_cylinder(x, y, z, 0, 0, 0, 1, 1, 1, 1e5)",
    ],
)
def test_both_fail_with_the_same_words(lattice, query, expression):
    messages = []
    for engine in ENGINES:
        with pytest.raises(QueryError) as caught:
            query(f"SELECT {expression} FROM lattice.endless", engine=engine)
        messages.append(str(caught.value))

    assert messages[0] == messages[1]
