"""PostgreSQL really uses the keys: its own count of the rows that it read says so."""

import numpy as np
import pytest

from tapservice.adql import compile_query
from tests.adql.spatial.universe import BOX, numbers, publish, xyz

ROWS = 120_000
NEAR = "sim_in_sphere(p.x, p.y, p.z, h.x, h.y, h.z, 5) = 1"


@pytest.fixture(scope="module")
def rows_read(cursor):
    from tapservice.catalog.access import OPERATOR
    from tapservice.catalog.visible import catalog_for

    rng = np.random.default_rng(1)

    def made_up(count):
        sky = {"ra": rng.uniform(0, 360, count), "dec": np.degrees(np.arcsin(rng.uniform(-1, 1, count)))}
        return {"snapnum": np.arange(count) % 3, **xyz(rng.uniform(0, BOX, (count, 3))), **sky}

    publish("plans", "particles", made_up(ROWS), "libhilbert")
    publish("plans", "history", made_up(ROWS) | {"snapnum": np.arange(ROWS) % 30}, "gadget2")
    publish("plans", "halos", made_up(12), "libhilbert")

    def count(node):
        own = node["Actual Rows"] + node.get("Rows Removed by Filter", 0) if "Relation Name" in node else 0
        return own * node["Actual Loops"] + sum(map(count, node.get("Plans", [])))

    def run(text, count=count):
        cursor.execute("EXPLAIN (ANALYZE, FORMAT JSON) " + compile_query(text, catalog_for(OPERATOR)).sql)
        plan = cursor.fetchone()[0][0]["Plan"]
        assert plan["Actual Rows"] > 0
        return count(plan)

    return run


@pytest.mark.parametrize(
    "condition",
    [
        "sim_in_sphere(x, y, z, 1, 1, 249, 15) = 1",
        "snapnum = 1 AND 1 = sim_in_sphere(1, 1, 249, x, y, z, 15)",
        "snapnum > 0 AND sim_in_shell(x, y, z, 1, 1, 249, 10, 15) > 0",
        "snapnum IN (0, 2) AND sim_in_box(x, y, z, -10, 40, 40, 10, 60, 60)",
        "sim_in_cylinder(x, y, z, 0, 0, 0, 50, 40, 30, 4) = 1",
        "sim_in_cone(x, y, z, 9, 9, 9, 1, 2, -3, 10, 80) = 1",
        "sim_in_sphere(x, y, z, 1, 1, 1, 9) = 1 OR (snapnum = 2 AND sim_in_sphere(x, y, z, 99, 9, 9, 9) = 1) OR id = 3",
        "sim_distance(x, y, z, 1, 1, 249) < 15",
        "pdist(250, 1, 1, 249, x, y, z) BETWEEN 10 AND 15",
        "x BETWEEN 10 AND 30 AND y >= 40 AND y < 60 AND 20 > z",
        "CONTAINS(POINT(ra, dec), CIRCLE(0, 90, 4)) = 1",
        "DISTANCE(ra, dec, 0, 0) < 4",
        "INTERSECTS(POLYGON(350, -1, 30, -1, 30, 1, 350, 1), POINT(ra, dec)) = 1",
        "CONTAINS(POINT(ra, dec), BOX(0, 40, 5, 5)) = 1",
    ],
)
def test_a_constant_shape_reads_few_rows(rows_read, condition):
    assert rows_read(f"SELECT id FROM plans.particles WHERE {condition}") < ROWS / 40


@pytest.mark.parametrize(
    "text",
    [
        f"SELECT p.id FROM plans.halos h JOIN plans.particles p ON {NEAR}",
        f"SELECT p.id FROM plans.halos h LEFT JOIN plans.particles p ON {NEAR} AND p.snapnum = h.snapnum",
        f"SELECT p.id FROM plans.particles p RIGHT JOIN plans.halos h ON {NEAR} AND p.snapnum = 1",
        "SELECT p.id FROM plans.particles p, plans.halos h WHERE sim_distance(h.x, h.y, h.z, p.x, p.y, p.z) < 5",
        f"SELECT (SELECT COUNT(*) FROM plans.particles p WHERE {NEAR}) FROM plans.halos h",
        f"SELECT id FROM plans.halos h WHERE EXISTS (SELECT 1 FROM plans.particles p WHERE {NEAR})",
        f"SELECT p.id FROM plans.particles h JOIN plans.particles p ON {NEAR} WHERE h.id = 7",
        f"SELECT h.id FROM plans.particles h JOIN plans.particles p ON {NEAR} WHERE p.id < 9",
        f"SELECT p.id FROM plans.halos h JOIN plans.particles p ON {NEAR} JOIN plans.particles q ON q.id = p.id",
        f"SELECT p.id FROM plans.halos h JOIN plans.particles p ON {NEAR} "
        "JOIN plans.particles q ON sim_in_sphere(p.x, p.y, p.z, q.x, q.y, q.z, 1) = 1",
        "WITH now AS (SELECT id, x, y, z FROM plans.particles WHERE snapnum = 2) "
        f"SELECT p.id FROM now h JOIN now p ON {NEAR} WHERE h.id < 30",
        "SELECT id FROM (SELECT id, x, y, z FROM plans.particles) s WHERE sim_in_sphere(x, y, z, 0, 0, 0, 9) = 1",
        "SELECT id FROM (SELECT id, sim_distance(x, y, z, 0, 0, 0) AS r FROM plans.particles) s WHERE r < 9",
        "SELECT id FROM plans.history WHERE sim_in_sphere(x, y, z, 1, 1, 249, 15) = 1",
        f"SELECT p.id FROM plans.halos h JOIN plans.history p ON {NEAR} AND p.snapnum > h.snapnum",
        "WITH region AS (SELECT * FROM plans.history WHERE sim_in_box(x, y, z, 0, 0, 0, 30, 30, 30) = 1) "
        f"SELECT p.id FROM region h JOIN region p ON {NEAR} AND p.snapnum = h.snapnum",
        "SELECT TOP 3 id FROM plans.particles WHERE sim_in_sphere(x, y, z, 200, 20, 200, 30) = 1",
        "SELECT id FROM plans.particles WHERE sim_in_sphere(x, y, z, (SELECT MAX(x) FROM plans.halos), 0, 0, 9) = 1",
        "SELECT p.id FROM plans.halos h JOIN plans.particles p "
        "ON sim_in_cylinder(p.x, p.y, p.z, h.x, h.y, h.z - 20, h.x, h.y, h.z + 20, 2) = 1",
        "SELECT p.id FROM plans.halos h JOIN plans.particles p "
        "ON ABS(p.x - h.x) < 4 AND p.y BETWEEN h.y - 4 AND h.y + 4 AND ABS(sim_offset(h.z, p.z)) < 4",
        "SELECT p.id FROM plans.particles p JOIN plans.halos h "
        "ON CONTAINS(POINT(h.ra, h.dec), CIRCLE(p.ra, p.dec, 1)) = 1",
    ],
)
def test_joins_and_subqueries_read_few_rows(rows_read, text):
    assert rows_read(text) < ROWS / 40


def rows_handled(node):
    own = node["Actual Rows"] + node.get("Rows Removed by Join Filter", 0)
    return own * node["Actual Loops"] + sum(map(rows_handled, node.get("Plans", [])))


@pytest.mark.parametrize("join", ["JOIN", "LEFT JOIN"])
@pytest.mark.parametrize(
    "chosen",
    [
        "TOP 2000 * FROM plans.particles WHERE snapnum = 1 ORDER BY id",
        "snapnum, x, y, z + ra / 100 AS z FROM plans.particles WHERE id < 2000",
        "* FROM plans.particles WHERE id < (SELECT 200 * MAX(id) FROM plans.halos)",
        "TOP 2000 * FROM plans.particles WHERE MOD(id, 2) = 0 AND MOD(id, 4) = 0 AND MOD(id, 8) = 0",  # 1 is expected
    ],
)
def test_a_with_query_that_no_index_serves_is_not_tested_against_all_its_rows(rows_read, chosen, join):
    text = f"WITH s AS (SELECT {chosen}) SELECT p.x FROM s h {join} s p ON {NEAR} AND p.snapnum = h.snapnum"

    assert rows_read(text, rows_handled) < 2000**2 / 5


def test_each_of_many_shapes_under_or_keeps_close_ranges(rows_read):
    centres = np.random.default_rng(2).uniform(0, BOX, (300, 3))
    shapes = " OR ".join(f"sim_in_sphere(x, y, z, {numbers(centre)}, 2) = 1" for centre in centres)

    assert rows_read(f"SELECT id FROM plans.particles WHERE snapnum = 1 AND ({shapes})") < ROWS / 200


def test_a_join_by_id_is_not_turned_into_a_search_of_every_sphere(rows_read):
    text = (
        "SELECT p.id FROM plans.halos h JOIN plans.particles p ON p.id = h.id "
        "WHERE sim_distance(p.x, p.y, p.z, h.x, h.y, h.z) < 200"
    )

    assert rows_read(text) < 100


def test_the_count_of_rows_read_notices_a_scan(rows_read):
    assert rows_read("SELECT id FROM plans.particles WHERE sim_in_sphere(x + 0, y, z, 0, 0, 0, 9) = 1") > 0.99 * ROWS
