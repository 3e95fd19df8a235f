"""EXPLAIN says in users' words how a query would run, and runs nothing."""

import re

import numpy as np
import pytest

from tapservice.errors import QueryError
from tapservice.store import layout
from tests.accounts.people import new_person
from tests.client import CSRF, error_of, rows_of, statuses, table_of
from tests.engine.conftest import HALOS, PARTICLES
from tests.engines import ENGINES
from tests.publishing import publish

SPHERE = "sim_in_sphere(x, y, z, 50, 50, 50, 5) = 1"
APART, PAIRS = "sim_distance(p.x, p.y, p.z, h.x, h.y, h.z)", "mixed.warm h JOIN mixed.dual p ON"
ROUND_HALOES = (
    "SELECT COUNT(*) FROM mixed.warm h JOIN mixed.dual p ON sim_in_sphere(p.x, p.y, p.z, h.x, h.y, h.z, 1) = 1 "
    "WHERE h.id < 20 AND p.snapnum = 1"
)


@pytest.fixture
def explain(query, mixed):
    return lambda text, **options: query(f"EXPLAIN {text}", **options).to_pylist()


@pytest.mark.parametrize(
    ("text", "method", "fewest", "most"),
    [
        ("SELECT x FROM mixed.dual WHERE id = 7", "an index finds the values of id", 1, 1),
        ("SELECT * FROM (SELECT * FROM mixed.dual) s WHERE id IN (7, 8)", "an index finds the values of id", 2, 2),
        ("SELECT x FROM mixed.dual WHERE id + 0 = 7", "a scan of all rows", PARTICLES, PARTICLES),
        (f"SELECT id FROM mixed.dual WHERE snapnum = 1 AND {SPHERE}", "an index finds the region", 26, 200),
        (f"SELECT id FROM mixed.dual1 WHERE {SPHERE}", "an index finds the region", 26, 200),
        ("SELECT id FROM mixed.dual WHERE mass > 1e14", "an index finds a range of mass", 100, 250),
        ("SELECT TOP 9 * FROM mixed.dual ORDER BY mass DESC", "an index finds the first rows in order of mass", 9, 10),
        ("SELECT TOP 9 * FROM mixed.dual ORDER BY explain", "a scan of all rows", PARTICLES, PARTICLES),
        ("SELECT TOP 9 * FROM mixed.dual", "a scan of all rows, until there are enough rows", 9, 10),
        ("SELECT x FROM mixed.dual WHERE 1 = 0", "not read, as the result does not depend on it", 0, 0),
        (ROUND_HALOES, "an index finds the region that each row of mixed.warm gives", 4, 400),
        ("SELECT MAX(snapnum) FROM mixed.dual", "an index finds the first rows in order of snapnum", 1, 2),
        (
            "SELECT * FROM mixed.dual1 a JOIN mixed.dual2 b USING (x) WHERE a.id = 3",
            "an index finds the snapshots",
            PARTICLES / 3,
            PARTICLES / 3,
        ),
        ("SELECT * FROM mixed.redshifts", "made from the catalogue", 3, 3),
        ("SELECT 1", "no table is read", 0, 0),
    ],
)
def test_it_says_how_postgres_would_read_a_table(explain, text, method, fewest, most):
    *_, last = explain(text, engine="postgres")

    assert (last["engine"], last["method"]) == ("postgres", method)
    assert fewest <= last["estimated_rows"] <= most


@pytest.mark.parametrize(
    ("text", "method", "fewest", "most"),
    [
        ("SELECT AVG(x) FROM mixed.dual", "a scan of all rows", PARTICLES, PARTICLES),
        ("SELECT x FROM mixed.dual WHERE id = 7", r"a scan of 1 of \d+ row groups, chosen by id", 1, PARTICLES / 3),
        (
            "SELECT x FROM mixed.dual1",
            r"a scan of \d of \d+ row groups, chosen by snapnum",
            PARTICLES / 3,
            PARTICLES / 2,
        ),
        (f"SELECT id FROM mixed.dual1 WHERE {SPHERE}", "a scan of .* chosen by .*position.*", 1, PARTICLES / 2),
        ("SELECT TOP 9 * FROM mixed.dual", "a scan of all rows, until there are enough rows", 9, 0.9 * PARTICLES),
        (
            ROUND_HALOES.partition(" AND")[0],
            "a scan of all rows; fewer, if the rows of mixed.warm rule some out",
            1,
            PARTICLES,
        ),
        ("SELECT x FROM mixed.warm", "all rows are handed over from PostgreSQL", HALOS, HALOS),
        ("SELECT x FROM mixed.warm WHERE id = 7", "the rows chosen by id are handed over from PostgreSQL", 1, 1),
    ],
)
def test_it_says_how_duckdb_would_read_a_table(explain, text, method, fewest, most):
    *_, last = explain(text, engine="duckdb")

    assert last["engine"] == "duckdb"
    assert re.fullmatch(method, last["method"])
    assert fewest <= last["estimated_rows"] <= most


def test_duckdb_is_said_to_read_only_the_columns_that_are_used(explain):
    one, three = (explain(f"SELECT {names} FROM mixed.cold")[0]["estimated_bytes"] for names in ("x", "x, y, z"))

    assert 2 * HALOS < one < 5 * HALOS
    assert three == pytest.approx(3 * one, rel=0.2)


def test_only_the_partitions_that_are_read_count(explain, monkeypatch):
    monkeypatch.setattr(layout, "PARTITION_FROM_ROWS", 100)
    publish("parted.t", {"snapnum": np.arange(4000) % 4, "v": np.ones(4000)}, roles={"snapshot": "snapnum"})

    [some], [every] = (explain(f"SELECT AVG(v) FROM parted.t {clause}") for clause in ("WHERE snapnum > 0", ""))

    assert (some["method"], some["estimated_rows"]) == ("a scan of the parts that hold the snapshots", 3000)
    assert (every["method"], every["estimated_rows"]) == ("a scan of all rows", 4000)


def test_each_use_of_a_table_has_a_row_and_all_pairs_are_pointed_out(explain):
    first, second = explain("SELECT MAX(a.x + b.x) FROM mixed.warm a, mixed.warm b")

    assert first["table_name"] == second["table_name"] == "mixed.warm"
    assert second["method"].endswith(f"joined by testing all pairs, about {HALOS**2:,}")


@pytest.mark.parametrize(
    ("text", "engines"),
    [
        (f"SELECT 1 FROM {PAIRS} {APART} < 1", []),
        (f"SELECT 1 FROM {PAIRS} {APART} / (h.mass / 1e11) < 1", []),
        (f"SELECT 1 FROM {PAIRS} {APART} / h.explain < 1", ["postgres", "duckdb"]),
        (f"SELECT 1 FROM {PAIRS} {APART} < 1 OR p.id = h.id", ["postgres", "duckdb"]),
        (f"SELECT 1 FROM {PAIRS} {APART} < SIN(p.explain + h.explain)", ["postgres", "duckdb"]),
        (f"SELECT (SELECT MIN({APART}) FROM mixed.dual p) FROM mixed.warm h", ["postgres", "duckdb"]),
        (f"SELECT 1 FROM {PAIRS} ABS(p.x - h.x) < 1 AND ABS(p.y - h.y) < 1", ["postgres"]),
        (f"SELECT 1 FROM {PAIRS} sim_distance(p.x, p.y, p.z + p.id, h.x, h.y, h.z + h.id) < 1", ["postgres"]),
    ],
)
def test_it_says_which_engine_would_test_all_pairs_of_positions(explain, text, engines):
    assert [each for each in ENGINES if "all pairs" in str(explain(text, engine=each))] == engines


def test_only_postgres_is_said_to_stop_at_each_row_s_first_neighbour(explain):
    text = f"SELECT 1 FROM mixed.dual1 h WHERE EXISTS (SELECT 1 FROM mixed.dual p WHERE {APART} < 9 AND p.snapnum = 1)"

    by_index, by_scan = (explain(text, engine=each)[-1]["method"] for each in ENGINES)

    assert by_index.startswith("an index finds the region")
    assert by_index.endswith("until there are enough rows")
    assert "until" not in by_scan


@pytest.mark.parametrize(
    "text",
    [
        "explain DECLARE @n INT = 7; SELECT x FROM mixed.dual WHERE id = @n",
        "DECLARE @n INT = 7; EXPLAIN SELECT x FROM mixed.dual WHERE id = @n;",
        "DECLARE @n INT SET @n = 7 EXPLAIN SELECT x FROM mixed.dual WHERE id = @n",
        "-- why so slow?\nEXPLAIN WITH w AS (SELECT * FROM mixed.dual) SELECT x FROM w WHERE id = 7",
        "EXPLAIN (SELECT x FROM mixed.dual WHERE id = 7)",
        "EXPLAIN SELECT explain.explain explain FROM mixed.dual explain WHERE id = 7 ORDER BY explain",
    ],
)
def test_it_may_stand_before_or_after_variables(query, mixed, text):
    assert query(text)["estimated_rows"].to_pylist() == [1]


def test_explain_is_still_a_name(query, mixed):
    text = (
        "SET @a = 1 WITH explain AS (SELECT id, explain FROM mixed.warm) SELECT id explain FROM explain WHERE id = @a"
    )

    assert query(text).to_pylist() == [{"explain": 1}]


@pytest.mark.parametrize("words", ["EXPLAIN ANALYZE", "EXPLAIN (FORMAT JSON)", "EXPLAIN EXPLAIN", "EXPLAIN QUERY PLAN"])
def test_other_dialects_options_are_refused_with_a_remedy(query, words):
    with pytest.raises(QueryError, match="Write EXPLAIN once, and then the query"):
        query(f"{words} SELECT 1")


def test_the_query_does_not_run(explain):
    assert explain("SELECT 1 / (id - 7) FROM mixed.dual")[0]["estimated_rows"] == PARTICLES


def test_into_saves_nothing_and_is_free_of_the_row_limit(service, mixed):
    client, text = new_person(service).client, "EXPLAIN SELECT id{} FROM mixed.dual"

    saving, sending = (table_of(client.sync(text.format(into), MAXREC=10)) for into in (" INTO mydb.t", ""))

    assert saving["estimated_rows"][0] == PARTICLES > 10 * sending["estimated_rows"][0]
    assert "mydb" in error_of(client.sync("SELECT * FROM mydb.t"))
    assert client.post(f"{service.url}/query/check", json={"query": text.format(" INTO mydb.t")}, **CSRF).json() == {
        "problems": [],
        "compiled": {"into": None, "variables": {}, "links": {}},
    }


def test_maxrec_limits_the_explanation_too(client, mixed):
    text = "EXPLAIN SELECT 1 FROM mixed.warm JOIN mixed.dual USING (id)"

    assert len(rows_of(cut := client.sync(text, MAXREC=1))) == 1
    assert statuses(cut) == ["OK", "OVERFLOW"]
    assert table_of(client.sync(text, MAXREC=0)).colnames[:3] == ["engine", "table_name", "method"]


@pytest.mark.parametrize("engine", ["postgres", "duckdb"])
def test_a_job_explains_a_join_with_an_upload_without_internal_names(client, mixed, engine):
    text = "EXPLAIN SELECT p.x FROM TAP_UPLOAD.u JOIN mixed.dual p USING (id)"

    job = client.run(text, ENGINE=engine, UPLOAD="u,param:u", files={"u": "id\n1\n2\n"})

    rows = rows_of(client.result(job))
    assert [row[:2] for row in rows] == [(engine, "TAP_UPLOAD.u"), (engine, "mixed.dual")]
    assert not re.search(r"c_|cosmotap|\bt\d|scan\d|/", str(rows))
