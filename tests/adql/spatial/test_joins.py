"""Spatial joins of every build give the pairs that brute force does."""

import numpy as np
import pytest

from tests.adql.spatial.universe import BOX, ids, numbers, positions, publish, rows, where, xyz
from tests.engines import on_both_engines
from tests.space import oracles

pytestmark = on_both_engines

NEAR = "sim_in_sphere(p.x, p.y, p.z, h.x, h.y, h.z, h.r) = 1"
SAME = "p.snapnum = h.snapnum"


@pytest.fixture(scope="module")
def distance(cube):
    """From each halo to each particle."""
    return np.array([oracles.distances(positions(cube["snaps"]), centre, BOX) for centre in positions(cube["halos"])])


@pytest.fixture(scope="module")
def near(cube, distance):
    """Whether a particle is in a halo's sphere and snapshot."""
    halos = cube["halos"]
    return (distance <= halos["r"][:, None]) & (halos["snapnum"][:, None] == cube["snaps"]["snapnum"])


def pairs(matches, lone_halos=False, lone_particles=False):
    found = [tuple(pair) for pair in np.argwhere(matches).tolist()]
    assert len(found) > 20
    found += [(halo, -1) for halo in where(~matches.any(axis=1)) if lone_halos]
    return sorted(found + [(-1, particle) for particle in where(~matches.any(axis=0)) if lone_particles])


@pytest.mark.parametrize(
    "tables",
    [
        f"cube.halos h JOIN cube.snaps p ON {NEAR} AND {SAME}",
        f"cube.snaps p JOIN cube.halos h ON {NEAR} WHERE {SAME}",
        f"cube.snaps p JOIN cube.halos h USING (snapnum) WHERE {NEAR}",
        f"cube.snaps p, cube.halos h WHERE {SAME} AND sim_in_sphere(h.x, h.y, h.z, p.x, p.y, p.z, h.r) = 1",
        f"cube.halos h, cube.snaps p WHERE {SAME} AND sim_distance(h.x, h.y, h.z, p.x, p.y, p.z) <= h.r",
        f"cube.halos h LEFT JOIN cube.snaps p ON {SAME} WHERE {NEAR}",
        f"cube.snaps p LEFT JOIN cube.halos h ON {SAME} WHERE {NEAR}",
        f"cube.snaps p FULL JOIN cube.halos h ON {SAME} WHERE {NEAR}",
        f"cube.snaps p LEFT JOIN cube.flat f ON f.id = 2 * p.id JOIN cube.halos h ON {NEAR} AND {SAME}",
        f"cube.snaps p, cube.halos h, cube.halos g WHERE {NEAR} AND g.id = h.id AND p.snapnum = g.snapnum",
        f"cube.halos h JOIN cube.snaps p ON ({NEAR} OR p.id < 0) AND {SAME}",
        f"(SELECT * FROM (SELECT id, x, y, z, snapnum FROM cube.snaps) s) p JOIN cube.halos h ON {NEAR} AND {SAME}",
        f"(SELECT DISTINCT * FROM cube.snaps) p JOIN (SELECT TOP 99 * FROM cube.halos) h ON {NEAR} AND {SAME}",
        f"(SELECT * FROM cube.snaps WHERE id < 700 UNION ALL SELECT * FROM cube.snaps WHERE id >= 700) p "
        f"JOIN cube.halos h ON {NEAR} AND {SAME}",
    ],
)
def test_an_inner_join_finds_every_pair_once(query, near, tables):
    assert rows(query(f"SELECT h.id, p.id FROM {tables}")) == pairs(near)


@pytest.mark.parametrize(
    ("tables", "lone_halos", "lone_particles"),
    [
        ("cube.halos h LEFT JOIN cube.snaps p", True, False),
        ("cube.snaps p RIGHT JOIN cube.halos h", True, False),
        ("cube.snaps p LEFT JOIN cube.halos h", False, True),
        ("cube.halos h FULL JOIN cube.snaps p", True, True),
        ("cube.halos h LEFT JOIN (cube.snaps p JOIN cube.flat f ON f.id = p.id)", True, False),
        ("cube.halos h LEFT JOIN (SELECT * FROM cube.snaps) p", True, False),
    ],
)
def test_an_outer_join_keeps_each_unmatched_row_once(query, near, tables, lone_halos, lone_particles):
    result = query(f"SELECT h.id, p.id FROM {tables} ON {NEAR} AND {SAME}")

    assert rows(result) == pairs(near, lone_halos, lone_particles)


def test_a_constant_shape_in_an_outer_join_drops_no_preserved_row(cube, query):
    inside = oracles.distances(positions(cube["snaps"]), [0, 0, 0], BOX) <= 30

    result = query(
        "SELECT p.id, f.id FROM (SELECT id, x, y, z FROM cube.snaps) p "
        "LEFT JOIN cube.flat f ON f.id = p.id AND sim_in_sphere(p.x, p.y, p.z, 0, 0, 0, 30) = 1"
    )

    assert rows(result) == [(id, id if matched else -1) for id, matched in enumerate(inside)]


def test_subqueries_search_round_the_row_of_the_outer_query(query, near):
    inner = f"FROM cube.snaps p WHERE {NEAR} AND {SAME}"

    counts = query(f"SELECT id, (SELECT COUNT(*) {inner}) FROM cube.halos h")
    occupied = query(f"SELECT id FROM cube.halos h WHERE EXISTS (SELECT 1 {inner})")
    empty = query(f"SELECT id FROM cube.halos h WHERE NOT EXISTS (SELECT 1 {inner})")
    unmatched = query(
        f"SELECT h.id FROM cube.halos h LEFT JOIN cube.snaps p ON {NEAR} AND {SAME} WHERE p.snapnum IS NULL"
    )

    assert rows(counts) == list(enumerate(near.sum(axis=1).tolist()))
    assert ids(occupied) == where(near.any(axis=1))
    assert ids(empty) == ids(unmatched) == where(~near.any(axis=1))


@pytest.mark.parametrize(
    ("condition", "snapshots"),
    [
        ("1 = 1", [3, 7, 8]),
        ("p.snapnum = 7", [7]),
        ("p.snapnum IN (3, 8)", [3, 8]),
        ("p.snapnum NOT IN (3)", [7, 8]),
        ("p.snapnum > 3", [7, 8]),
        ("p.snapnum = (SELECT MAX(snapnum) FROM cube.halos)", [8]),
        ("p.snapnum IN (SELECT snapnum FROM cube.halos WHERE snapnum < 8)", [3, 7]),
    ],
)
def test_a_join_searches_the_snapshots_that_the_query_allows(cube, query, distance, condition, snapshots):
    matches = (distance <= cube["halos"]["r"][:, None]) & np.isin(cube["snaps"]["snapnum"], snapshots)

    result = query(f"SELECT h.id, p.id FROM cube.halos h JOIN cube.snaps p ON {NEAR} WHERE {condition}")

    assert rows(result) == pairs(matches)


def test_rows_without_a_snapshot_are_found_too(cube, query, distance):
    particles = cube["snaps"]
    snapnum = np.ma.masked_equal(particles["snapnum"], 7)
    publish("cube", "undated", {"snapnum": snapnum, **xyz(positions(particles))}, "libhilbert")
    sphere = f"sim_in_sphere(x, y, z, {numbers(positions(cube['halos'])[9])}, 40) = 1"

    joined = query(f"SELECT h.id, p.id FROM cube.halos h JOIN cube.undated p ON {NEAR}")
    undated = query(f"SELECT id FROM cube.undated WHERE {sphere} AND snapnum IS NULL")

    assert rows(joined) == pairs(distance <= cube["halos"]["r"][:, None])
    assert ids(undated) == where((distance[9] <= 40) & snapnum.mask) != []


def test_a_with_query_can_be_joined_to_itself(cube, query):
    points, last = positions(cube["snaps"]), where(cube["snaps"]["snapnum"] == 8)
    expected = [(a, last[b]) for a in last for b in where(oracles.distances(points[last], points[a], BOX) <= 8)]

    result = query(
        "WITH everything AS (SELECT * FROM cube.snaps), now AS (SELECT id, x, y, z FROM everything WHERE snapnum = 8) "
        "SELECT a.id, b.id FROM now a JOIN now b ON sim_in_sphere(a.x, a.y, a.z, b.x, b.y, b.z, 8) = 1"
    )

    assert rows(result) == expected


@pytest.mark.parametrize("radius", [1e-9, 8, BOX / 8, BOX / 4.001])
def test_subqueries_that_no_index_serves_find_every_pair_once(cube, query, radius):
    points = positions(cube["flat"])[:500]
    matches = np.array([oracles.distances(points, each, BOX) <= radius for each in points])

    result = query(
        "WITH few AS (SELECT TOP 500 * FROM cube.flat ORDER BY id) SELECT a.id, b.id "
        f"FROM few a LEFT JOIN few b ON sim_distance(a.x, a.y, a.z, b.x, b.y, b.z) <= {radius}"
    )

    assert rows(result) == pairs(matches, lone_halos=True)


def test_a_filler_for_a_position_does_not_stop_a_join_of_subqueries(cube, query):
    points = positions(cube["flat"])[:200]
    matches = np.array([oracles.distances(points, each, BOX) <= 30 for each in points])

    result = query(
        "WITH few AS (SELECT id, x, y, z FROM cube.flat WHERE id < 200 "
        "UNION SELECT id, 3.1e37 * id, y, z FROM cube.flat WHERE id BETWEEN 200 AND 250) "
        "SELECT a.id, b.id FROM few a JOIN few b ON sim_distance(a.x, a.y, a.z, b.x, b.y, b.z) <= 30"
    )

    assert [pair for pair in rows(result) if max(pair) < 200] == pairs(matches)


def test_limits_on_each_coordinate_make_a_join(cube, query):
    offsets = positions(cube["snaps"]) - positions(cube["halos"])[:, None]
    for limit, expected in {
        "p.@ BETWEEN h.@ - 20 AND h.@ + 20": abs(offsets) <= 20,
        "ABS(h.@ - p.@) <= 20": abs(offsets) <= 20,
        "ABS(sim_offset(p.@, h.@)) <= 20": (offsets + 20) % BOX <= 40,
    }.items():
        condition = " AND ".join(limit.replace("@", axis) for axis in "xyz")

        result = query(f"SELECT h.id, p.id FROM cube.halos h, cube.snaps p WHERE {condition}")

        assert rows(result) == pairs(expected.all(axis=2)), limit


def test_a_limit_on_a_selected_distance_affects_only_the_query_that_sets_it(query, distance):
    inner = (
        "SELECT h.id AS h, p.id AS p, sim_distance(p.x, p.y, p.z, h.x, h.y, h.z) AS d FROM cube.halos h, cube.snaps p"
    )

    alone = query(f"SELECT h, p FROM ({inner}) s WHERE d < 15")
    shared = query(f"WITH s AS ({inner}) SELECT COUNT(*), (SELECT COUNT(*) FROM s) FROM s WHERE d < 15")

    assert rows(alone) == pairs(distance < 15)
    assert rows(shared) == [((distance < 15).sum(), distance.size)]


def test_a_subquery_may_test_the_grouped_columns_of_its_outer_query(cube, query):
    inside = oracles.distances(positions(cube["halos"]), [0, 0, 0], BOX) <= 40

    result = query(
        "SELECT MIN(id) FROM cube.halos h GROUP BY x, y, z "
        "HAVING EXISTS (SELECT 1 FROM cube.unboxed WHERE sim_in_sphere(h.x, h.y, h.z, 0, 0, 0, 40) = 1)"
    )

    assert inside.any()
    assert ids(result) == where(inside)


def test_a_shape_applies_after_the_top_of_a_subquery(cube, query):
    expected = where(oracles.distances(positions(cube["snaps"])[:300], [0, 0, 0], BOX) <= 40)

    result = query(
        "SELECT id FROM (SELECT TOP 300 * FROM cube.snaps ORDER BY id) s WHERE sim_in_sphere(x, y, z, 0, 0, 0, 40) = 1"
    )

    assert ids(result) == expected


def test_a_random_radius_is_drawn_once_for_each_test(cube, query):
    # Ranges for one draw and a test with another would keep about a quarter of the pairs, not half.
    total = np.isfinite(positions(cube["flat"])).all(axis=1).sum() * 20

    result = query(
        "SELECT COUNT(*) FROM cube.unboxed h, cube.flat p "
        "WHERE sim_in_sphere(p.x, p.y, p.z, h.x, h.y, h.z, CASE WHEN RAND() < 0.5 THEN 1000 ELSE -1 END) = 1"
    )

    assert rows(result)[0][0] == pytest.approx(total / 2, rel=0.04)
