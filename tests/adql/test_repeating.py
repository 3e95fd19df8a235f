"""Tests which queries are taken to give the same rows each time, and the advice for the others."""

import random
import re
from collections import Counter
from datetime import UTC, datetime

import pytest

from tapservice.adql import bind_query
from tapservice.adql.repeating.obstacles import obstacles
from tapservice.adql.repeating.releases import for_newest_releases
from tapservice.adql.repeating.rounding import tolerances
from tapservice.engine.execution import run_query
from tapservice.metadata import Catalog, Column, DataType, InlineRows, Release, RowBlock, Simulation, Table
from tapservice.science.functions import table_functions

RUN = {"hubble": 0.7, "omega_matter": 0.3, "omega_lambda": 0.7, "box_size": 100, "length_unit": "Mpc/'littleh'"}
_values = random.Random(3)
ROWS = {
    "halos": [
        (n, _values.randrange(2), _values.randrange(3), _values.choice([None, 0, 1, 2]), 1.0, 2.0, 3.0)
        for n in range(14)
    ],
    "subs": [(snap, n, _values.randrange(5), _values.randrange(3)) for snap in (0, 1) for n in range(6)],
    "bare": [(_values.randrange(2), _values.randrange(3), _values.randrange(2)) for _ in range(12)],
}
LAYOUTS = {
    "halos": ("id snapnum mass kind x y z", ("id",)),
    "subs": ("snapnum id host mass", ("snapnum", "id")),
    "bare": ("a b mass", ()),
}
MATCHED = "sim_abundance_match(R.halos, 'mass', (SELECT a AS value, b AS density FROM R.bare), 0, 1)"


def table(schema, name, seed=0):
    names, key = LAYOUTS[name]
    columns = tuple(
        Column(each, DataType.DOUBLE if each in ("x", "y", "z") else DataType.INTEGER, sql_name=f"c{n}")
        for n, each in enumerate(names.split())
    )
    rows = tuple(random.Random(seed).sample(ROWS[name], len(ROWS[name])))
    box = {"roles": {axis: axis for axis in "xyz"}, "box_size": 100.0} if name == "halos" else {}
    storage = InlineRows((RowBlock(rows),))
    return Table(schema, name, columns, primary_key=key, storage=storage, row_count=len(rows), **box)


def catalog(seed=0):
    release = Release("run", "dr1", datetime(2026, 1, 1, tzinfo=UTC))
    simulations = [Simulation("run", **RUN), Simulation("run_dr1", release=release, **RUN), Simulation("new", **RUN)]
    others = [table("run", "halos"), table("run", "subs"), table("new", "subs"), table("mydb", "bare")]
    return Catalog(simulations, [*others, *(table("run_dr1", name, seed) for name in ROWS)])


def bound(query):
    return bind_query(query.replace("R.", "run_dr1."), catalog())


def faults(query, row_count=None):
    return [each.message for each in obstacles(bound(query), row_count)]


@pytest.mark.parametrize(
    "query",
    [
        "SELECT * FROM R.halos ORDER BY mass",
        "SELECT TOP 3 * FROM R.halos ORDER BY mass DESC, id",
        "SELECT TOP 3 mass, 2 * mass FROM R.halos ORDER BY mass DESC",
        "SELECT TOP 1 * FROM R.halos WHERE id = 4",
        "SELECT TOP 100 * FROM R.halos",
        "SELECT TOP 0 * FROM R.halos",
        "SELECT TOP 2 x FROM R.halos ORDER BY sim_random(id, 1), id",
        "SELECT CAST(ROUND(AVG(x), 2) AS VARCHAR), CAST(MAX(x) AS VARCHAR), CAST(SUM(id) AS VARCHAR) FROM R.halos",
        "SELECT TOP 3 * FROM R.subs WHERE snapnum = 1 ORDER BY id",
        "SELECT TOP 2 kind, AVG(x), COUNT(*) FROM R.halos GROUP BY kind ORDER BY kind",
        "SELECT TOP 2 sim_bin(x, 5) AS bin, COUNT(*) FROM R.halos GROUP BY 1 ORDER BY bin",
        "SELECT TOP 1 MAX(mass) FROM R.halos",
        "SELECT TOP 2 * FROM R.subs AS s JOIN R.halos AS h ON h.id = s.host ORDER BY s.id, s.snapnum",
        "SELECT TOP 2 * FROM R.subs AS s LEFT JOIN R.halos AS h ON h.id = s.host ORDER BY s.id, s.snapnum",
        "WITH h AS (SELECT TOP 1 * FROM R.halos ORDER BY mass, id) SELECT TOP 2 * FROM h, R.halos AS o ORDER BY o.id",
        "SELECT id FROM R.halos AS h WHERE EXISTS (SELECT TOP 1 * FROM R.subs WHERE host = h.id)",
        "SELECT (SELECT TOP 1 mass FROM R.subs WHERE host = h.id ORDER BY mass DESC) FROM R.halos AS h",
        "SELECT mass FROM R.halos UNION SELECT mass FROM R.subs ORDER BY mass LIMIT 2",
        "SELECT mass, ROW_NUMBER() OVER (ORDER BY mass DESC) / sim_volume('run_dr1') FROM R.halos",
        "SELECT id, RANK() OVER (ORDER BY mass), SUM(x) OVER (ORDER BY mass) FROM R.halos",
        "SELECT id, FIRST_VALUE(mass) OVER (PARTITION BY kind ORDER BY mass) FROM R.halos",
        "SELECT kind, SUM(COUNT(*)) OVER (ORDER BY kind ROWS UNBOUNDED PRECEDING) FROM R.halos GROUP BY kind",
        "SELECT TOP 2 *, ROW_NUMBER() OVER (ORDER BY id) AS n FROM R.halos ORDER BY n",
        "SELECT MAX_BY(id, mass), MEDIAN(x) FROM R.halos WHERE sim_sample(id, 0.5) = 1",
        "SELECT TOP 2 * FROM sim_xi(R.halos, 1, 10, 4) AS xi ORDER BY r_low",
    ],
)
def test_a_query_that_leaves_nothing_to_chance_has_no_obstacle(query):
    assert faults(query) == []


@pytest.mark.parametrize(
    ("query", "given", "advice"),
    [
        ("SELECT TOP 3 * FROM R.halos {}", "", "ORDER BY id"),
        ("WITH h AS (SELECT TOP 1 * FROM R.halos {}) SELECT x FROM h", "ORDER BY mass DESC", "ORDER BY mass DESC, id"),
        ("SELECT * FROM R.subs {} OFFSET 2", "ORDER BY id NULLS FIRST", "ORDER BY id NULLS FIRST, snapnum"),
        ("SELECT TOP 3 x FROM R.halos {}", "ORDER BY mass  /  2", "ORDER BY mass / 2, id"),
        ("SELECT TOP 3 mass AS id FROM R.halos AS h {}", "ORDER BY kind", "ORDER BY kind, h.id"),
        ("SELECT TOP 3 a, b FROM R.bare {}", "ORDER BY b", "ORDER BY b, a"),
        ("SELECT TOP 1 kind, COUNT(*) AS n FROM R.halos GROUP BY kind {}", "ORDER BY n", "ORDER BY n, kind"),
        ("SELECT DISTINCT TOP 2 mass, kind + 1 FROM R.halos {}", "ORDER BY 1", "ORDER BY mass, 2"),
        ("SELECT TOP 3 * FROM (SELECT id AS k, mass, x FROM R.halos) AS q {}", "", "ORDER BY k"),
        ("SELECT TOP 3 * FROM R.halos AS h JOIN R.subs AS s ON h.id = s.host {}", "", "ORDER BY s.snapnum, s.id"),
        ("SELECT id, mass FROM R.halos UNION SELECT a, b FROM R.bare {} LIMIT 2", "ORDER BY 2", "ORDER BY mass, id"),
        ("SELECT * FROM sim_xi((SELECT TOP 5 x, y, z FROM R.halos {}), 1, 10, 4) AS xi", "", "ORDER BY id"),
        (f"SELECT TOP 2 * FROM {MATCHED} AS m {{}}", "ORDER BY matched DESC", "ORDER BY matched DESC, id"),
        ("SELECT TOP 2 * FROM sim_series(1, 5) AS s {}", "", "ORDER BY n"),
        ("DECLARE @id BIGINT = (SELECT TOP 1 id FROM R.halos {}); SELECT @id", "ORDER BY x", "ORDER BY x, id"),
        ("SELECT id, ROW_NUMBER() OVER ({}) FROM R.halos", "ORDER BY mass DESC", "ORDER BY mass DESC, id"),
        ("SELECT LAG(mass) OVER (PARTITION BY snapnum {}) FROM R.subs", "", "ORDER BY id"),
        ("SELECT id, NTILE(2) OVER ({}) FROM R.halos", "ORDER BY kind", "ORDER BY kind, id"),
        ("SELECT LAST_VALUE(x) OVER ({}) FROM R.halos", "ORDER BY kind", "ORDER BY kind, id"),
        ("SELECT SUM(x) OVER ({} ROWS 1 PRECEDING) FROM R.halos", "ORDER BY kind", "ORDER BY kind, id"),
    ],
)
def test_an_open_order_is_refused_with_one_that_is_accepted(query, given, advice):
    [fault] = faults(query.format(given))

    assert fault.endswith(f" {advice}.")
    assert faults(query.format(advice)) == []


@pytest.mark.parametrize(
    ("query", "place", "words"),
    [
        ("SELECT id FROM R.halos WHERE RAND() < 0.5", "RAND()", "sim_sample(id, fraction)"),
        ("SELECT TOP 2 id FROM R.halos ORDER BY RAND()", "RAND()", "ORDER BY sim_random(id, seed), id"),
        ("SELECT CAST(2 * AVG(x) AS VARCHAR) FROM R.halos", "2 * AVG(x)", "ROUND it"),
        ("SELECT CONCAT(1, total) FROM (SELECT SUM(x) AS total FROM R.halos) AS q", "total", "ROUND it"),
        ("SELECT STRING_AGG(id, ',') FROM R.halos", "STRING_AGG(id, ',')", "no particular order"),
        ("SELECT * FROM R.halos, mydb.bare", "mydb.bare", "a user's table"),
        ("SELECT * FROM run.halos", "run.halos", "newest release is run_dr1"),
        ("SELECT * FROM new.subs", "new.subs", "cosmotap release new LABEL"),
        ("SELECT x / sim_volume('run') FROM R.halos", "'run'", "newest release is run_dr1"),
    ],
)
def test_an_obstacle_points_at_its_cause(query, place, words):
    [found] = obstacles(compiled := bound(query), None)

    assert compiled.context.text[found.column - 1 :][: found.length] == place
    assert words in found.message


def test_only_the_outermost_limit_is_excused_by_a_short_result():
    assert faults("SELECT TOP 5 * FROM R.halos WHERE kind = 1", 4) == []
    assert faults("SELECT TOP 5 * FROM R.halos WHERE kind = 1", 5)
    assert faults("SELECT TOP 5 * FROM R.halos WHERE kind = 1 OFFSET 1", 4)
    assert faults("SELECT * FROM (SELECT TOP 5 * FROM R.halos) AS q WHERE kind = 1", 4)


def test_every_table_function_of_ours_is_repeatable():
    assert [name for name, each in table_functions().items() if name[:4] == "sim_" and not each.is_repeatable] == []


@pytest.mark.parametrize(
    ("query", "rewritten"),
    [
        (
            "SELECT RUN.halos.x / sim_volume('Run') AS run FROM run..halos",
            "SELECT run_dr1.halos.x / sim_volume('run_dr1') AS run FROM run_dr1..halos",
        ),
        ("SELECT * FROM run.halos, new.subs", ""),
        ("SELECT * FROM R.halos", ""),
    ],
)
def test_a_query_is_rewritten_only_if_all_its_simulations_have_releases(query, rewritten):
    assert for_newest_releases(bound(query)) == rewritten


def test_only_floats_that_are_computed_may_round():
    query = "SELECT x, id + 1, q.y, AVG(z) OVER (), CAST(EXP(x) AS REAL) FROM (SELECT * FROM R.halos) AS q"

    assert tolerances(bound(query)) == [0, 0, 0, 1e-9, 1e-6]


def random_query(rng):
    derived = [
        ("(SELECT kind AS id, MAX(mass) AS mass FROM R.halos GROUP BY kind)", "id mass"),
        ("(SELECT DISTINCT a AS id, mass FROM R.bare)", "id mass"),
        ("(SELECT id, mass, 1 AS one FROM R.subs WHERE snapnum = 1)", "id mass one"),
        ("(SELECT id, mass FROM R.halos UNION ALL SELECT host, mass FROM R.subs)", "id mass"),
    ]
    stored = [("R.halos", "id snapnum mass kind"), ("R.subs", "snapnum id host mass"), ("R.bare", "a b mass")]
    (first, own), (second, other) = rng.choices([*stored, *derived], k=2)
    columns, source = [f"p.{each}" for each in own.split()], f"{first} AS p"
    if join := rng.choice(["", "INNER", "LEFT", "RIGHT", "FULL"]):
        more = [f"q.{each}" for each in other.split()]
        extra = rng.choice(["", f" AND {rng.choice(columns + more)} = 1"])
        source += f" {join} JOIN {second} AS q ON {rng.choice(columns)} = {rng.choice(more)}{extra}"
        columns += more
    source += rng.choice(["", "", f" WHERE {rng.choice(columns)} = 1"])
    outputs = ", ".join(rng.sample(columns, rng.randint(1, 2)))
    order = "ORDER BY " + ", ".join(rng.sample(columns, rng.randint(1, 2)))
    if rng.random() < 0.6:
        return f"SELECT TOP {rng.randint(1, 5)} {outputs} FROM {source} {{}}", order
    function = rng.choice(["ROW_NUMBER()", f"LAG({rng.choice(columns)})", f"FIRST_VALUE({rng.choice(columns)})"])
    return f"SELECT {outputs}, {function} OVER ({{}}) FROM {source}", order


def rows_in_each_stored_order(query):
    for seed in range(4):
        with run_query(query.replace("R.", "run_dr1."), catalog(seed), seconds=60, engine="postgres") as result:
            rows = Counter(
                row for batch in result.batches for row in zip(*(c.to_pylist() for c in batch.columns), strict=True)
            )
        yield frozenset(rows.items())


def test_accepted_and_advised_queries_give_the_same_rows_however_those_are_stored(database):
    rng, changed = random.Random(11), 0
    for _ in range(50):
        query, order = random_query(rng)
        if found := faults(query.format(order)):
            changed += len(set(rows_in_each_stored_order(query.format(order)))) > 1
            order = re.search(r"(ORDER BY .*)\.$", found[0])[1]

        assert faults(query.format(order)) == [], query.format(order)
        assert len(set(rows_in_each_stored_order(query.format(order)))) == 1, query.format(order)
    assert changed > 5, "the orders must matter to some of the refused queries"
