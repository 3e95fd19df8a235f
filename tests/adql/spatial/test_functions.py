"""Distances, offsets, means and keys, and what the spatial functions refuse."""

import numpy as np
import pytest

from tapservice.adql import compile_query
from tapservice.errors import QueryError
from tapservice.space import curves
from tests.adql.spatial.universe import BOX, LENGTH, positions, publish, rows
from tests.engines import on_both_engines
from tests.space import oracles


@pytest.fixture(scope="module")
def compile_on_cube(cube):
    from tapservice.catalog.access import OPERATOR
    from tapservice.catalog.visible import catalog_for

    publish("smallCube", "halos", {axis: np.ones(2) for axis in "xyz"}, "libhilbert", box_size=62.5)
    return lambda text: compile_query(text, catalog_for(OPERATOR))


@on_both_engines
def test_distances_and_offsets_go_the_shortest_way_round(cube, query):
    points = positions(cube["snaps"])

    result = query(
        "SELECT sim_distance(x, y, z, 249, 3, 700), pdist(250, x, y, z, 249, 3, 700), sim_offset(x, 240) "
        "FROM (SELECT * FROM cube.snaps) s ORDER BY id"
    )

    distance, legacy, offset = (column.to_numpy() for column in result.columns)
    np.testing.assert_allclose(distance, oracles.distances(points, [249, 3, 700], BOX), atol=1e-12)
    np.testing.assert_array_equal(legacy, distance)
    np.testing.assert_allclose(offset, (points[:, 0] - 240 + BOX / 2) % BOX - BOX / 2, atol=1e-12)


@on_both_engines
def test_the_mean_of_a_lopsided_group_is_its_plain_mean_wherever_it_lies(database, query):
    offsets, centres = np.random.default_rng(2).exponential(12, 200), np.array([240, 0, 100, 120, -3])
    x = (centres[:, None] + offsets).ravel() % BOX
    publish("cube", "groups", {"halo": np.repeat(np.arange(5), 200), "x": x, "y": x, "z": x}, "libhilbert")

    grouped = query("SELECT sim_mean(x) FROM cube.groups GROUP BY halo ORDER BY halo")
    windowed = query("SELECT DISTINCT halo, sim_mean(x) OVER (PARTITION BY halo) FROM cube.groups ORDER BY halo")

    np.testing.assert_allclose(grouped.column(0), (centres + offsets.mean()) % BOX, atol=1e-9)
    np.testing.assert_allclose(windowed.column(1), grouped.column(0), atol=1e-9)


@on_both_engines
def test_the_mean_of_a_wide_group_is_the_circular_mean(cube, query):
    angle = np.angle(np.nanmean(np.exp(2j * np.pi * cube["flat"]["x"] / BOX)))

    assert rows(query("SELECT sim_mean(x) FROM cube.flat")) == [(pytest.approx(angle / 2 / np.pi * BOX % BOX),)]
    assert rows(query("SELECT sim_mean(x) FROM cube.flat WHERE id < 0")) == [(-1,)]


@pytest.mark.parametrize("name", ["snaps", "flat"])
@on_both_engines
def test_the_key_of_a_position_is_the_stored_one(cube, query, name):
    result = query(f"SELECT sim_phkey(x, y, z), phkey FROM cube.{name}")

    assert result.column(0).to_pylist() == result.column(1).to_pylist()
    assert 0 < result.column(0).null_count < 40


@pytest.mark.parametrize("bits", [1, 7, 21])
@on_both_engines
def test_hilbert_key_is_on_cosmosims_curve_whatever_the_table_uses(cube, query, bits):
    points = positions(cube["flat"])
    expected = curves.keys(*curves.cells(points.T, 100, bits), "libhilbert", bits)

    result = query(f"SELECT id, hilbertKey({bits}, 100.0, 3, x, y, z) FROM cube.flat")

    assert rows(result) == list(enumerate(np.where(np.isfinite(points).all(axis=1), expected, -1).tolist()))


@on_both_engines
def test_a_radius_in_kpc_finds_the_neighbours_within_it_once_converted(database, query):
    x = np.array([0.05, 249.95, 0.35])
    publish("cube", "rockstar", {"x": x, "y": 0 * x, "z": 0 * x, "Rvir": np.full(3, 200.0)}, "libhilbert")
    for radius in ("h.Rvir / 1000", "IN_UNIT(h.Rvir, 'Mpc/h')"):
        result = query(
            "SELECT n.id FROM cube.rockstar h JOIN cube.rockstar n "
            f"ON sim_in_sphere(n.x, n.y, n.z, h.x, h.y, h.z, {radius}) = 1 WHERE h.id = 0"
        )

        assert rows(result) == [(0,), (1,)]


@pytest.mark.parametrize(
    "condition",
    [
        *(
            f"sim_in_sphere(x, y, z, 1, 2, 3, {radius}) = 1"
            for radius in (
                "Rvir",
                "2 * Rvir",
                "Rvir / 4",
                "r + Rvir",
                "Rvir * snapnum",
                "COALESCE(Rvir, 1)",
                "CASE WHEN id > 3 THEN 1 ELSE 3 * Rvir END",
                "(SELECT 2 * MAX(Rvir) FROM cube.halos)",
                "(SELECT MAX(twice) FROM (SELECT 2 * Rvir AS twice FROM cube.halos) s)",
            )
        ),
        "sim_in_shell(x, y, z, 1, 2, 3, Rvir, 5) = 1",
        "sim_in_box(1, 2, 3, x - Rvir, y, z, x, y, z) = 1",
        "sim_in_cylinder(x, y, z, 1, 2, 3, 4, 5, 6, Rvir) = 1",
        "sim_in_cone(x, y, z, 1, 2, 3, 4, 5, 6, 10, Rvir) = 1",
        "sim_distance(x, y, z, 1, 2, 3) < Rvir",
        "2 * Rvir > pdist(250, x, y, z, 1, 2, 3)",
        "sim_distance(x, y, z, 1, 2, 3) BETWEEN 0 AND Rvir",
        "ABS(sim_offset(x, 1)) < Rvir",
    ],
)
def test_a_length_in_another_unit_is_refused_with_the_right_spelling(compile_on_cube, condition):
    with pytest.raises(QueryError, match=r"Rvir is in kpc.* Write Rvir / 1000 or IN_UNIT\(Rvir, 'Mpc/h'\)"):
        compile_on_cube(f"SELECT id FROM cube.halos WHERE {condition}")


@pytest.mark.parametrize(
    "radius",
    [
        "3 * r",
        "r / 1000",
        "2 * Rvir / 1000",
        "0.005 * Rvir",
        "Rvir * (snapnum * 0.001)",
        "Rvir / 1000 + r",
        "2 * IN_UNIT(Rvir, 'Mpc/h')",
        "Rphys * 0.7 / 1000",
        "r * Rvir / Rvir",
        "CASE WHEN Rvir > 100 THEN 1 ELSE 2 END",
    ],
)
def test_a_converted_length_is_accepted(compile_on_cube, radius):
    assert not compile_on_cube(
        f"SELECT id FROM cube.halos WHERE sim_in_sphere(x, y, z, 1, 2, 3, {radius}) = 1"
    ).warnings


def test_a_distance_has_the_unit_of_the_positions(compile_on_cube):
    compiled = compile_on_cube("SELECT sim_distance(1, 2, 3, x, y, z), sim_offset(x, 1) FROM cube.flat")

    assert [column.unit for column in compiled.columns] == [LENGTH, LENGTH]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("SELECT sim_distance(x, y, z, 1, 2, 3) FROM cube.unboxed", "none of them comes from a table with a periodic"),
        ("SELECT sim_offset(a.x, b.x) FROM cube.flat a, smallCube.halos b", "cannot mix boxes"),
        ("SELECT sim_mean(x) FROM (SELECT x FROM cube.flat UNION SELECT x FROM smallCube.halos) s", "cannot mix boxes"),
        ("SELECT sim_mean(DISTINCT x) FROM cube.flat", "does not take DISTINCT"),
        ("SELECT sim_in_sphere(x, y, z, 1, 2, 3, Rphys) FROM cube.halos", r"Write Rphys / 1000 \* h"),
        ("SELECT sim_in_sphere(x, y, z, 1, 2, 3, 'wide') FROM cube.flat", "needs a number"),
        ("SELECT sim_in_cylinder(x, y, z, 1, 2, 3, 1, 2, 3, 5) FROM cube.flat", "same point"),
        ("SELECT sim_in_cone(x, y, z, 1, 2, 3, 0, 0, 0, 5, 5) FROM cube.flat", "direction"),
        ("SELECT pdist(0, x, y, z, 1, 2, 3) FROM cube.flat", "must be positive"),
        ("SELECT hilbertKey(22, 250, 3, x, y, z) FROM cube.flat", "from 1 to 21"),
        ("SELECT hilbertKey(10, 250, 2, x, y, z) FROM cube.flat", "3 dimensions"),
    ],
)
def test_a_call_that_has_no_right_answer_is_refused(compile_on_cube, text, message):
    with pytest.raises(QueryError, match=message):
        compile_on_cube(text)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("sim_in_box(x, y, z, 240, 0, 0, 10, 5, 5)", "add 250 to x1"),
        ("sim_in_shell(x, y, z, 1, 2, 3, 9, 4)", "outer radius"),
        ("sim_in_sphere(x, y, z, 1, 2, 3, -4)", "radius is negative"),
        ("sim_distance(x, y, z, 1, 2, 3) / Rvir", "Rvir / 1000"),
        ("pdist(1000, x, y, z, 1, 2, 3)", "has the side 250, not 1000"),
        ("POINT('GALACTIC', 1, 2)", "not converted"),
        ("CONTAINS(CIRCLE(1, 2, 3), POINT(1, 2))", "takes the point first"),
    ],
)
def test_a_call_that_is_probably_a_slip_draws_a_warning(compile_on_cube, expression, message):
    (warning,) = compile_on_cube(f"SELECT {expression} FROM cube.halos").warnings

    assert message in warning.message
