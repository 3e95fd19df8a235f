"""Every shape against brute force, on tables with positions at faces, on cell edges, outside the box and NULL."""

import numpy as np
import pytest

from tapservice.errors import QueryError
from tests.adql.spatial.universe import BOX, ids, numbers, positions, publish, rows, where
from tests.engines import on_both_engines
from tests.space import oracles

pytestmark = on_both_engines

TABLES = pytest.mark.parametrize("name", ["snaps", "flat"], ids=["libhilbert with snapshots", "gadget2 without"])


def predicate(kind, values):
    return f"sim_in_{kind}(x, y, z, {numbers(values)})"


@TABLES
@pytest.mark.parametrize("kind", oracles.KINDS)
def test_a_constant_shape_selects_the_rows_that_brute_force_does(cube, query, name, kind):
    rng, found = np.random.default_rng(3), 0
    for _ in range(15):
        values = oracles.random_shape(kind, rng, BOX)
        expected = where(oracles.inside(kind, values, positions(cube[name]), BOX))

        assert ids(query(f"SELECT id FROM cube.{name} WHERE {predicate(kind, values)} = 1")) == expected, values
        assert ids(query(f"SELECT TOP 9999 id FROM cube.{name} WHERE {predicate(kind, values)} = 1")) == expected
        found += len(expected)
    assert found > 200


@TABLES
@pytest.mark.parametrize("kind", oracles.KINDS)
def test_shapes_from_another_table_select_the_rows_that_brute_force_does(cube, query, name, kind):
    rng = np.random.default_rng(4)
    shapes = np.array([oracles.random_shape(kind, rng, BOX) for _ in range(15)])
    parameters = {f"p{index}": column for index, column in enumerate(shapes.T)}
    publish("cube", f"{kind}_{name}", parameters)
    points = positions(cube[name])
    expected = [(n, id) for n, shape in enumerate(shapes) for id in where(oracles.inside(kind, shape, points, BOX))]

    result = query(
        f"SELECT s.id, p.id FROM cube.{kind}_{name} s JOIN cube.{name} p "
        f"ON sim_in_{kind}(x, y, z, {', '.join(parameters)}) = 1"
    )

    assert len(expected) > 200
    assert rows(result) == expected


@pytest.mark.parametrize("kind", oracles.KINDS)
def test_shapes_combine_by_three_valued_logic(cube, query, kind):
    rng, points, snapnum = np.random.default_rng(8), positions(cube["snaps"]), cube["snaps"]["snapnum"]
    known = np.isfinite(points).all(axis=1)
    for _ in range(3):
        first, second = oracles.random_shape(kind, rng, BOX), oracles.random_shape("sphere", rng, BOX)
        in_a, in_b = oracles.inside(kind, first, points, BOX), oracles.inside("sphere", second, points, BOX)
        a, b = f"{predicate(kind, first)} = 1", f"{predicate('sphere', second)} = 1"
        for condition, expected in {
            f"{a} OR {b}": in_a | in_b,
            f"{a} AND NOT {b}": in_a & ~in_b,
            f"NOT ({a} OR {b})": known & ~in_a & ~in_b,
            f"({a} AND snapnum = 7) OR ({b} AND snapnum > 3) OR id < 9": (
                in_a & (snapnum == 7) | in_b & (snapnum > 3) | (np.arange(len(points)) < 9)
            ),
            f"{predicate(kind, first)} IS NULL": ~known,
        }.items():
            assert ids(query(f"SELECT id FROM cube.snaps WHERE {condition}")) == where(expected), condition


def test_every_spelling_of_a_predicate_means_the_same(cube, query):
    distance = oracles.distances(positions(cube["flat"]), [1, 2, 249], BOX)
    sphere, length = "sim_in_sphere(x, y, z, 1, 2, 249, 20)", "sim_distance(x, y, z, 1, 2, 249)"
    spellings = [f"{sphere} = 1", f"1 = {sphere}", f"{sphere} > 0", f"{sphere} <> 0", sphere]
    spellings += [f"{length} < 20", f"20 >= {length}", f"{length} BETWEEN 0 AND 20"]
    spellings += ["sim_in_sphere(1, 2, 249, x, y, z, 20) = 1", "pdist(250, 1, 2, 249, x, y, z) <= 20"]
    spellings += ["sim_in_sphere(z, x, y, 249, 1, 2, 20) = 1", "sim_in_sphere(x + 5, y, z, 6, 2, 249, 20) = 1"]

    for spelling in spellings:
        assert ids(query(f"SELECT id FROM cube.flat WHERE {spelling}")) == where(distance <= 20), spelling
    for spelling in (f"{sphere} = 0", f"{length} > 20", f"{length} NOT BETWEEN 0 AND 20"):
        assert ids(query(f"SELECT id FROM cube.flat WHERE {spelling}")) == where(distance > 20), spelling
    values = query(f"SELECT {sphere} FROM cube.flat ORDER BY id").column(0).to_pylist()
    assert values == [None if np.isnan(each) else int(each <= 20) for each in distance]
    assert set(values) == {0, 1, None}


@pytest.mark.parametrize("kind", oracles.KINDS)
def test_a_shape_with_any_parameter_missing_is_null(cube, query, kind):
    values = [repr(each) for each in oracles.random_shape(kind, np.random.default_rng(1), BOX)]
    calls = [", ".join([*values[:index], "NULL", *values[index + 1 :]]) for index in range(len(values))]

    result = query(f"SELECT {', '.join(f'COUNT(sim_in_{kind}(x, y, z, {each}))' for each in calls)} FROM cube.flat")

    assert rows(result) == [(0,) * len(values)]


@TABLES
def test_plain_limits_on_coordinates_are_not_periodic_and_keep_rows_without_a_key(cube, query, name):
    x, y, z = positions(cube[name]).T
    for condition, expected in {
        "x BETWEEN -20 AND 20 AND y BETWEEN 0 AND 30 AND z BETWEEN 230 AND 300": (
            (abs(x) <= 20) & (abs(y - 15) <= 15) & (abs(z - 265) <= 35)
        ),
        "x > 10 AND x < 40 AND 200 < y": (x > 10) & (x < 40) & (y > 200),
        "x BETWEEN 0 AND 15": (x >= 0) & (x <= 15),
        "z > 400": z > 400,
        f"x = {x[0]!s}": x == x[0],
        "x < y AND ABS(z - 3) < 9": (x < y) & (abs(z - 3) < 9),
        "x < 5 AND ABS(sim_offset(x, 249)) < 4": (x < 5) & ((x + 5) % BOX < 8) & ((x + 5) % BOX > 0),
    }.items():
        assert expected.any()
        assert ids(query(f"SELECT id FROM cube.{name} WHERE {condition}")) == where(expected), condition


def test_edges_belong_to_a_shape_as_documented(database, query):
    x = np.array([0, 10, 20, 250, -1e-20, 240], dtype=np.float32)
    publish("cube", "edges", {"x": x, "y": np.zeros(6), "z": np.zeros(6)}, "libhilbert")
    for condition, expected in {
        "sim_in_sphere(x, y, z, 10, 0, 0, 10)": [0, 1, 2, 3, 4],
        "sim_in_sphere(x, y, z, 10, 0, 0, 0)": [1],
        "sim_in_shell(x, y, z, 0, 0, 0, 10, 20)": [1, 2, 5],
        "sim_in_box(x, y, z, 0, 0, 0, 20, 1, 1)": [0, 1, 3],
        "sim_in_box(x, y, z, 0, 0, 0, 250, 250, 250)": [0, 1, 2, 3, 4, 5],
        "sim_in_box(x, y, z, 10, 0, 0, 10, 1, 1)": [],
        "sim_in_cylinder(x, y, z, 10, 3, 0, 20, 3, 0, 3)": [1, 2],
        "sim_in_cylinder(x, y, z, 10, 0, 0, 10, 0, 250, 0)": [1],
        "sim_in_cone(x, y, z, 20, 0, 0, -1, -0.01, -0.01, 1, 10)": [1, 2],
        "sim_in_cone(x, y, z, 10, 0, 0, 1, 0, 0, 0, 230)": [1, 2, 5],
    }.items():
        assert ids(query(f"SELECT id FROM cube.edges WHERE {condition} = 1")) == expected, condition


def test_a_cone_through_too_many_copies_of_the_box_is_refused(cube, query):
    with pytest.raises(QueryError, match="copies of the box"):
        query("SELECT id FROM cube.flat WHERE sim_in_cone(x, y, z, 0, 0, 0, 1, 1, 1, 10, 1e6) = 1")
