"""Random queries give the same rows with the keys as without them."""

import os
import random

import numpy as np
import pytest

from tapservice.adql import bind_query, compile_query, translate
from tapservice.adql.dialects.duckdb import DUCKDB
from tapservice.adql.dialects.postgres import POSTGRES
from tests.adql.spatial.universe import BOX, publish, rows, xyz

SOURCES = [
    "tangle.a",
    "tangle.a",
    "tangle.b",
    "tangle.b",
    "shared",
    "(SELECT * FROM shared WHERE id > 2)",
    "(SELECT id, x, y, z, snapnum FROM tangle.b WHERE snapnum = 2)",
    "(SELECT TOP 9 * FROM tangle.a ORDER BY id)",
    "(SELECT TOP 100 * FROM tangle.a)",
    "(SELECT DISTINCT * FROM shared)",
    "sealed",
    "(SELECT u.* FROM tangle.a v LEFT JOIN tangle.b u ON u.id = v.id + 5)",
]
CONDITIONS = [
    "sim_in_sphere(A.x, A.y, A.z, B.x, B.y, B.z, 45) = 1",
    "sim_in_sphere(A.x, A.y, A.z, B.x, B.y, B.z, 45) = 1",
    "sim_distance(A.x, A.y, A.z, B.x, B.y, B.z) < COALESCE(C.id, 3) * 5",
    "sim_in_box(A.x, A.y, A.z, COALESCE(B.x, 0) - 60, -50, -50, COALESCE(C.x, 0) + 30, 50, 50) = 1",
    "sim_in_shell(A.x, A.y, A.z, B.x, B.y, B.z, 10, 50) = 1 AND A.snapnum = COALESCE(C.snapnum, 1)",
    "sim_in_sphere(A.x, A.y, A.z, B.x, B.y, B.z, 50) = 1 AND A.snapnum <= B.snapnum",
    "sim_in_sphere(A.x, A.y, A.z, 0, 0, 0, 50) = 1",
    "(sim_in_sphere(A.x, A.y, A.z, 0, 0, 0, 40) = 1 OR B.id IS NULL)",
    "EXISTS (SELECT 1 FROM tangle.b e WHERE sim_in_sphere(e.x, e.y, e.z, A.x, A.y, B.z, 25) = 1)",
]


@pytest.fixture(scope="module")
def catalog(database):
    from tapservice.catalog.access import OPERATOR
    from tapservice.catalog.visible import catalog_for

    rng = np.random.default_rng(4)
    for name, count, snapshots in (("a", 14, 2), ("b", 20, 7)):
        positions = rng.normal(0, 25, (count, 3)) % BOX
        positions[3, 1] = np.nan
        publish("tangle", name, {"snapnum": np.arange(count) % snapshots + 1, **xyz(positions)}, "libhilbert")
    return catalog_for(OPERATOR)


def condition(rng, choices, first, second):
    aliases = [rng.choice(first), rng.choice(second)]
    rng.shuffle(aliases)
    text = rng.choice(choices)
    for placeholder, alias in zip("ABC", [*aliases, rng.choice(first + second)], strict=True):
        text = text.replace(f"{placeholder}.", f"{alias}.")
    return text


def join(rng, choices, aliases):
    if len(aliases) == 1:
        return f"{rng.choice(SOURCES)} {aliases[0]}"
    cut = rng.randrange(1, len(aliases))
    left, right = aliases[:cut], aliases[cut:]
    kind = rng.choice(["INNER", "INNER", "LEFT", "LEFT", "RIGHT", "FULL"])
    equality = f" AND {left[0]}.snapnum = {right[0]}.snapnum" if kind == "FULL" or rng.random() < 0.3 else ""
    first, second = join(rng, choices, left), join(rng, choices, right)
    return f"({first} {kind} JOIN {second} ON {condition(rng, choices, left, right)}{equality})"


def random_query(rng, choices=CONDITIONS):
    aliases = list("pqrs")[: rng.randint(1, 4)]
    cut = rng.choice([0, 0, 1])
    tables = ", ".join(join(rng, choices, part) for part in (aliases[:cut], aliases[cut:]) if part)
    where = f"WHERE {condition(rng, choices, aliases[:1], aliases)}" if cut or rng.random() < 0.5 else ""
    outputs = ", ".join(f"{alias}.id" for alias in aliases)
    common = "shared AS (SELECT * FROM tangle.b), sealed AS (SELECT TOP 100 * FROM tangle.b)"
    return f"WITH {common} SELECT {outputs} FROM {tables} {where}"


def test_the_rewrites_never_change_a_result(catalog, cursor, monkeypatch):
    rng = random.Random(1)
    queries = [random_query(rng) for _ in range(400)]
    with_keys = [compile_query(text, catalog).sql for text in queries]
    monkeypatch.setattr(POSTGRES, "select_rewrites", [])
    telling = by_cells = 0

    for text, rewritten in zip(queries, with_keys, strict=True):
        results = []
        for sql in (rewritten, compile_query(text, catalog).sql):
            cursor.execute(sql)
            results.append(sorted(map(repr, cursor.fetchall())))

        assert results[0] == results[1], text
        telling += bool(results[0]) and "LATERAL" in rewritten
        by_cells += bool(results[0]) and "cells_round" in rewritten
    assert telling > 80
    assert by_cells > 10


NEAR = "sim_in_sphere(e.x, e.y, e.z, A.x, A.y, A.z, 30) = 1"
MORE_CONDITIONS = [
    "sim_distance(A.x, A.y, A.z, B.x, B.y, B.z) < 2 * A.id + B.id",
    "sim_distance(A.x, A.y, A.z, B.x, B.y, B.z) < (SELECT 3 * MAX(id) FROM tangle.a) AND RAND() < 2",
    "sim_in_shell(COALESCE(A.x, 0), 0, 0, B.x, B.y, B.z, (SELECT MIN(id) FROM shared WHERE id > C.id), 40) = 1",
    "sim_in_cylinder(A.x, A.y, A.z, B.x, B.y, B.z - 200, B.x, B.y, B.z + 200, 25) = 1",
    "ABS(A.x - B.x) < 40 AND ABS(sim_offset(A.z, B.z)) < 20",
    f"NOT EXISTS (SELECT 1 FROM shared e WHERE {NEAR} AND e.id > B.id)",
    f"(SELECT COUNT(*) FROM tangle.a e WHERE {NEAR} AND e.snapnum = A.snapnum) < 2",
    "B.id IN (SELECT e.id FROM tangle.b e WHERE sim_in_box(A.x, A.y, A.z, e.x, e.y, e.z, e.x + 70, 300, 300) = 1)",
    "A.id = B.id + 1",
    "A.snapnum = 2",
]


def test_duckdb_finds_by_cells_what_postgres_does(catalog, query):
    by_cells, count = 0, int(os.environ.get("SPATIAL_QUERIES", 60))  # `make soak` runs more
    for seed in range(count):
        text = random_query(random.Random(seed), CONDITIONS + MORE_CONDITIONS)

        found = rows(query(text, engine="duckdb"))

        assert found == rows(query(text, engine="postgres")), (seed, text)
        by_cells += bool(found) and "unnest" in translate(bind_query(text, catalog), DUCKDB).sql
    assert by_cells > count / 5
