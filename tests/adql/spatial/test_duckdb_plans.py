"""DuckDB reads only the row groups near a shape, and tests only the pairs that are near each other."""

import json
import re
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest

from tapservice.adql.dialects.duckdb.emitter import DuckDBEmitter
from tests.adql.pruning.counting import large_from, prepared, session, small_row_groups
from tests.adql.spatial.universe import BOX, positions, publish, rows, xyz

ROWS, HALOS = 40_000, 400
NEAR = "sim_in_sphere(p.x, p.y, p.z, h.x, h.y, h.z, h.r) = 1"
APART = "sim_distance(p.x, p.y, p.z, h.x, h.y, h.z)"
TEN = "(SELECT TOP 10 * FROM near.halos ORDER BY id)"
TRIANGLE = "POLYGON(h.ra, h.dec, h.ra + 3, h.dec, h.ra, h.dec - 3)"
TESTS = ("sim_in_sphere", "sim_in_shell", "sim_in_box", "sim_in_cylinder", "sim_in_cone", "contains", "intersects")


@pytest.fixture(scope="module")
def tables(database):
    rng = np.random.default_rng(1)

    def made_up(count):
        sky = {"ra": rng.uniform(0, 360, count), "dec": np.degrees(np.arcsin(rng.uniform(-1, 1, count)))}
        return {"snapnum": np.arange(count) % 2, **xyz(rng.uniform(0, BOX, (count, 3))), **sky}

    particles, halos = made_up(ROWS), made_up(HALOS) | {"r": rng.uniform(2, 5, HALOS)}
    wild = made_up(HALOS) | {"r": 10 ** rng.uniform(-9, 1, HALOS)}
    wild["r"][:7] = np.inf, 1e300, 3 * BOX, 100, np.nan, -1, -np.inf
    wild["x"][7:10] = np.nan, 1e6 * BOX, -7
    field = {"ra": rng.uniform(-0.1, 0.1, ROWS) % 360, "dec": rng.uniform(10, 10.2, ROWS)}
    sources = {name: each[:HALOS] + 1e-4 for name, each in field.items()} | {"radius": np.full(HALOS, 5e-4)}
    sources["radius"][:4] = np.inf, 30, np.nan, -np.inf
    with small_row_groups(100):
        return {
            "particles": publish("near", "particles", particles, "libhilbert"),
            "stars": publish("near", "stars", {name: particles[name] for name in ("ra", "dec")}),
            "field": publish("near", "field", field),
            "halos": publish("near", "halos", halos, "gadget2"),
            "wild": publish("near", "wild", wild),
            "sources": publish("near", "sources", sources),
        }


@pytest.fixture(scope="module")
def world(tables):
    from tapservice.catalog.access import OPERATOR
    from tapservice.catalog.visible import catalog_for

    return SimpleNamespace(catalog=catalog_for(OPERATOR))


@pytest.fixture(scope="module")
def work(world):
    """Run a query, and return its rows, the share read of the large table, and how often it tested a shape."""
    calls = Counter()

    def counter(values):
        calls["tests"] += len(values)
        return values

    def counted(name):
        spell, function = DuckDBEmitter.operations[name], "count_test" if name in TESTS else "count_length"
        return lambda call, args: f"{function}({spell(call, args)})"

    def run(text):
        with large_from(ROWS // 4), prepared(world, text) as (cursor, sql, read):
            calls.clear()
            found = sorted(cursor.execute(sql).fetchall(), key=repr)
        return SimpleNamespace(rows=found, share=max(read.values()) / ROWS, tests=calls["tests"])

    for function, type in ("count_test", "BOOLEAN"), ("count_length", "DOUBLE"):
        session().create_function(function, counter, [type], type, type="arrow", null_handling="special")
    spellings = {name: counted(name) for name in (*TESTS, "sim_distance", "sim_offset", "distance")}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(DuckDBEmitter, "operations", DuckDBEmitter.operations | spellings)
        yield run


def by_postgres(query, text):
    found = sorted(zip(*query(text, engine="postgres").to_pydict().values(), strict=True), key=repr)
    assert found
    return found


@pytest.mark.parametrize(
    "text",
    [
        *(
            f"SELECT id FROM near.particles WHERE {condition}"
            for condition in [
                "sim_in_sphere(x, y, z, 1, 1, 249, 15) = 1",
                "snapnum = 1 AND sim_in_shell(1, 1, 249, x, y, z, 10, 15) > 0",
                "sim_in_box(x, y, z, -10, 40, 40, 10, 60, 60)",
                "sim_in_cylinder(x, y, z, 0, 0, 0, 50, 40, 30, 4) = 1",
                "sim_in_cone(x, y, z, 9, 9, 9, 1, 2, -3, 10, 80) = 1",
                "sim_in_sphere(x, y, z, 1, 1, 1, 9) = 1 OR snapnum = 0 AND 9 > pdist(250, x, y, z, 99, 9, 9)",
                "ABS(x - 50) < 9 AND ABS(sim_offset(y, 0)) < 9 AND z BETWEEN 10 AND 30",
                "sim_in_sphere(x, y, z, (SELECT MAX(x) FROM near.halos), 0, 0, 15) = 1",
            ]
        ),
        "SELECT id FROM (SELECT id, sim_distance(x, y, z, 0, 0, 0) AS d FROM near.particles) s WHERE d < 15",
        "WITH s AS (SELECT * FROM near.particles) SELECT id FROM s WHERE sim_distance(x, y, z, 0, 0, 0) < 15",
        "SELECT id FROM near.stars WHERE CONTAINS(POINT(ra, dec), CIRCLE(0, 90, 4)) = 1",
        "SELECT id FROM near.stars WHERE INTERSECTS(POLYGON(350, -1, 30, -1, 30, 1, 350, 1), POINT(ra, dec)) = 1",
        "SELECT id FROM near.stars WHERE CONTAINS(POINT(ra, dec), BOX(0, 40, 5, 5)) = 1",
        f"SELECT p.id FROM near.halos h JOIN near.particles p ON {APART} < 15 WHERE h.id = 7",
        f"SELECT p.id FROM (SELECT TOP 1 * FROM near.halos ORDER BY r DESC) h, near.particles p WHERE {APART} < 15",
    ],
)
def test_one_shape_reads_few_row_groups(work, query, text):
    done = work(text)

    assert done.rows == by_postgres(query, text)
    assert done.share < 0.08


JOINS = [
    f"SELECT h.id, p.id FROM HALOS h JOIN near.particles p ON {NEAR}",
    f"SELECT h.id, p.id FROM near.particles p, HALOS h WHERE 2 * h.r > 2 * {APART} AND p.snapnum = h.snapnum",
    f"SELECT h.id, p.id FROM HALOS h LEFT JOIN near.particles p ON {NEAR} AND p.snapnum = h.snapnum",
    f"SELECT h.id, p.id FROM near.particles p RIGHT JOIN HALOS h ON {NEAR} AND p.snapnum = 1",
    f"SELECT h.id, p.id FROM HALOS h LEFT JOIN near.particles p ON p.snapnum = h.snapnum WHERE {NEAR}",
    f"SELECT h.id, (SELECT COUNT(*) FROM near.particles p WHERE {NEAR}) FROM HALOS h",
    f"SELECT MAX((SELECT COUNT(*) FROM near.particles p WHERE {NEAR})) FROM HALOS h",
    f"SELECT id FROM HALOS h WHERE NOT EXISTS (SELECT 1 FROM near.particles p WHERE {NEAR})",
    f"SELECT id FROM near.particles p WHERE EXISTS (SELECT 1 FROM HALOS h WHERE {NEAR})",
    f"SELECT h.id, s.id FROM HALOS h, LATERAL (SELECT TOP 1 id FROM near.particles p WHERE {NEAR} ORDER BY x) s",
    f"SELECT h.id, s.id FROM HALOS h OUTER APPLY (SELECT id FROM near.particles p WHERE {NEAR}) s",
    f"SELECT a, b FROM (SELECT h.id AS a, p.id AS b, {APART} AS d FROM HALOS h, near.particles p) s WHERE d < 5",
    f"SELECT a, b FROM (SELECT h.id a, p.id b, h.r, {APART} d FROM HALOS h, near.particles p) s WHERE d / r < 1",
    f"SELECT h.id, p.id FROM HALOS u JOIN near.halos h ON h.id = u.id JOIN near.particles p ON {NEAR}",
    *(
        f"SELECT h.id, p.id FROM HALOS h JOIN near.particles p ON {condition}"
        for condition in [
            "sim_in_shell(h.x, h.y, h.z, p.x, p.y, p.z, 1, 1.5 * h.r) = 1",
            "sim_in_box(p.x, p.y, p.z, h.x, h.y, h.z, h.x + 9, h.y + 9, h.z + h.r) = 1",
            "sim_in_cylinder(p.x, p.y, p.z, h.x, h.y, h.z - 20, h.x, h.y, h.z + 20, 2) = 1",
            "sim_in_cone(p.x, p.y, p.z, h.x, h.y, h.z, 0, 0, 1, 30, 10) = 1",
            "ABS(p.x - h.x) < 4 AND p.y BETWEEN h.y - 4 AND h.y + 4 AND ABS(sim_offset(h.z, p.z)) < 4",
            f"{APART} < h.r + p.ra / 360",
            f"{APART} / h.r < 1.5",
        ]
    ),
    "SELECT h.id, p.id FROM near.stars p JOIN HALOS h ON CONTAINS(POINT(h.ra, h.dec), CIRCLE(p.ra, p.dec, 1)) = 1",
    "SELECT h.id, p.id FROM HALOS h JOIN near.stars p ON CONTAINS(POINT(p.ra, p.dec), BOX(h.ra, h.dec, 2, 1)) = 1",
]


@pytest.mark.parametrize("text", JOINS)
def test_a_join_reads_the_row_groups_near_its_shapes(work, query, text):
    text = text.replace("HALOS", "(SELECT TOP 20 * FROM near.halos ORDER BY id)")

    done = work(text)

    assert done.rows == by_postgres(query, text)
    assert done.share < 0.45
    assert 0 < done.tests < ROWS / 40


@pytest.mark.parametrize(
    "text",
    [
        f"SELECT h.id, p.id FROM near.particles p LEFT JOIN near.halos h ON {NEAR}",
        f"SELECT h.id, p.id FROM near.halos h JOIN (SELECT DISTINCT * FROM near.particles) p ON {NEAR}",
        f"SELECT h.id, p.id FROM near.particles h JOIN near.particles p ON {APART} < 1 AND h.id < p.id",
        f"WITH s AS (SELECT TOP 9000 * FROM near.particles ORDER BY id) "
        f"SELECT h.id, p.id FROM s h, s p WHERE {APART} < 2",
        f"SELECT h.id, q.id FROM near.halos h JOIN near.particles p ON {NEAR} "
        "JOIN near.particles q ON sim_in_sphere(q.x, q.y, q.z, p.x, p.y, p.z, 2) = 1",
        f"SELECT h.id, p.id FROM near.halos h JOIN near.halos p ON {APART} < h.r + p.r",
        "SELECT h.id, p.id FROM near.halos h JOIN near.particles p "
        "ON sim_in_sphere(p.x, p.y, p.z + p.ra / 100, h.x, h.y, h.z, h.r) = 1 WHERE h.id < 20",
    ],
)
def test_a_join_tests_few_more_pairs_than_it_finds(work, query, text):
    done = work(text)

    assert done.rows == by_postgres(query, text)
    assert len(done.rows) / 100 < done.tests < 5 * len(done.rows) + 2 * ROWS


@pytest.mark.parametrize("divisor", ["h.r", "(h.r - 3)", "(h.r + p.ra / 360)"])
def test_a_distance_in_units_of_a_radius_finds_every_pair(work, query, divisor):
    pairs = f"SELECT h.id a, p.id b, 2 * {APART} / {divisor} AS d FROM {TEN} h, near.particles p WHERE p.id < 4000"

    searched, scanned = (f"SELECT a, b FROM ({pairs}) s WHERE {each} < 12" for each in ("d", "FLOOR(d)"))

    assert work(searched).rows == by_postgres(query, searched) == by_postgres(query, scanned)


def test_a_few_boundless_radii_do_not_make_the_others_search_far(tables, work, query):
    wild, points = tables["wild"], positions(tables["particles"])
    counts = []
    for centre, radius in zip(positions(wild) % BOX, wild["r"], strict=True):
        apart = np.abs(points - centre)
        counts.append((np.linalg.norm(np.minimum(apart, BOX - apart), axis=1) <= radius).sum())

    done = work(f"SELECT h.id, COUNT(p.id) FROM near.wild h LEFT JOIN near.particles p ON {NEAR} GROUP BY h.id")

    assert sorted(done.rows) == list(enumerate(counts))
    assert done.tests < 2 * sum(counts)


def test_a_cross_match_in_a_small_field_bears_a_few_huge_radii(work, query):
    text = (
        "SELECT s.id, COUNT(*) FROM near.sources s JOIN near.field f "
        "ON DISTANCE(s.ra, s.dec, f.ra, f.dec) < s.radius {} GROUP BY s.id"
    )

    done = work(text.format(""))

    assert sorted(done.rows) == rows(query(text.format("AND s.radius > 0"), engine="postgres"))
    assert done.tests < 3 * ROWS


@pytest.mark.parametrize(
    ("count", "condition", "share"),
    [
        (3, f"CONTAINS(POINT(p.ra, p.dec), {TRIANGLE})", 0.08),
        (20, f"CONTAINS(POINT(p.ra, p.dec), {TRIANGLE})", 0.45),
        (20, "INTERSECTS(h.region, POINT(p.ra, p.dec))", 1),
        (20, "INTERSECTS(CIRCLE(h.ra, h.dec, h.r / 3), CIRCLE(p.ra, p.dec, p.ra / 360))", 1),
    ],
)
def test_regions_that_postgres_pairs_with_every_row_meet_by_cells(work, query, count, condition, share):
    text = (
        f"SELECT h.id, p.id FROM (SELECT TOP {count} h.*, {TRIANGLE} AS region FROM near.halos h ORDER BY id) h "
        f"JOIN near.stars p ON {condition} = 1"
    )

    done = work(text)

    assert done.rows == by_postgres(query, f"{text} AND DISTANCE(p.ra, p.dec, h.ra, h.dec) < 9")
    assert done.share <= share
    assert 0 < done.tests < count * ROWS / 50


def test_two_lists_of_shapes_do_not_meet_before_the_positions(world):
    text = (
        f"SELECT COUNT(*) FROM {TEN} h, {TEN} g, near.particles p WHERE g.snapnum = h.snapnum AND {APART} < 20 "
        "AND sim_in_sphere(p.x, p.y, p.z, g.x, g.y, g.z, 20) = 1"
    )

    with prepared(world, text) as (cursor, sql, _):
        [(_, plan)] = cursor.execute(f"EXPLAIN (ANALYZE, FORMAT JSON) {sql}").fetchall()

    assert max(map(int, re.findall(r'"intermediate_rows": (\d+)', plan))) <= ROWS


def test_only_the_shapes_of_the_snapshot_that_is_searched_count(work):
    text = f"SELECT p.id FROM near.halos h JOIN near.particles p ON {NEAR} AND h.snapnum = p.snapnum WHERE h.id < 30"

    by_halos, by_particles = (work(f"{text} AND {table}.snapnum = 1") for table in "hp")

    assert (by_particles.rows, by_particles.share) == (by_halos.rows, by_halos.share)


@pytest.mark.parametrize(
    "joined",
    [
        "near.halos h JOIN near.particles p",
        "near.particles p JOIN near.halos h",
        "near.halos h LEFT JOIN near.particles p",
        "near.particles p LEFT JOIN near.halos h",
    ],
)
def test_the_large_table_streams_past_every_hash_table(world, joined):
    def is_streamed(step):
        children = step["children"][: 1 if "JOIN" in step["name"] or "PRODUCT" in step["name"] else None]
        return "c_dec" in step["extra_info"].get("Projections", "") or any(map(is_streamed, children))

    with prepared(world, f"SELECT h.id, p.dec FROM {joined} ON {NEAR}") as (cursor, sql, _):
        [plan] = json.loads(cursor.execute(f"EXPLAIN (FORMAT JSON) {sql}").fetchall()[0][1])

    assert is_streamed(plan)


def test_the_counts_notice_a_scan_of_all_pairs(work):
    done = work(f"SELECT COUNT(*) FROM {TEN} h JOIN near.particles p ON {APART} < h.r OR p.id + h.id < 0")

    assert done.share == 1
    assert done.tests >= 10 * ROWS
