"""The estimates of a query's work are near the truth, and a query that runs out of time is told what was costly."""

import random
from contextlib import suppress

import pytest

from tapservice import adql
from tapservice.adql.syntax.lexer import tokenize
from tapservice.catalog.access import OPERATOR
from tapservice.catalog.visible import catalog_for
from tapservice.engine import advice
from tapservice.engine.executors import executors
from tapservice.errors import LimitError, QueryError
from tests.adql.test_dialects import ACCEPTED
from tests.adql.test_fuzz import mutate
from tests.adql.test_queries import RESULTS
from tests.adql.test_warnings import CAREFUL, MISLEADING
from tests.adql.world import make_world
from tests.service_fixtures import ENDLESS


def random_condition(choose):
    low, width = choose.uniform(0, 60), choose.uniform(10, 40)
    return choose.choice(
        [
            f"snapnum = {choose.randrange(3)}",
            f"snapnum IN (0, 2) AND mass > {choose.uniform(2, 50)}e11",
            f"LOG10(mass) BETWEEN 11.5 AND {choose.uniform(12, 13)}",
            f"id BETWEEN {low * 1000:.0f} AND {(low + width) * 1000:.0f}",
            f"{low} < x AND x < {low + width}",
            f"sim_in_sphere(x, y, z, {low}, 99, 1, {width}) = 1",
            f"sim_distance(x, y, z, 50, 50, {low}) < {width}",
            f"sim_sample(id, {width / 100}) = 1",
            f"(explain > {10 * width} OR explain < -{10 * width})",
            "id IN (SELECT id FROM mixed.warm WHERE snapnum = 1)",
        ]
    )


def test_estimated_rows_are_within_a_factor_of_two_of_counted_ones(query, mixed):
    choose, catalog = random.Random(5), catalog_for(OPERATOR)
    forms = [
        "SELECT id FROM mixed.dual WHERE {}",
        "WITH w AS (SELECT * FROM mixed.dual) SELECT id FROM w WHERE {}",
        "SELECT a.id FROM (SELECT * FROM mixed.dual WHERE {}) a JOIN mixed.dual b ON a.id = b.id",
        "SELECT a.id FROM mixed.redshifts r JOIN (SELECT * FROM mixed.dual WHERE {}) a USING (snapnum)",
    ]
    for _ in range(40):
        text = choose.choice(forms).format(random_condition(choose))

        estimated = adql.workload_of(adql.bind_query(text, catalog)).result_rows

        assert 0.5 < estimated / query(text, engine="postgres").num_rows < 2, text


def test_any_query_that_binds_has_a_cost_on_each_engine(database):
    choose, queries = random.Random(1), [*RESULTS, *ACCEPTED, *MISLEADING, *CAREFUL]
    cut = [[text[slice(*token.span)] for token in tokenize(text)] for text in queries]
    workloads = []
    with make_world() as world:
        for text in [*queries, *(mutate(choose.choice(cut), cut, choose) for _ in range(1500))]:
            with suppress(QueryError):
                workloads.append((text, adql.workload_of(adql.bind_query(text, world.catalog))))

    assert len(workloads) > len(queries) / 2
    for text, workload in workloads:
        assert all(each.cost(workload).seconds >= 0 for each in executors()), text


def test_queries_that_use_each_other_many_times_over_are_estimated_at_once(mixed):
    steps = [f"w{n + 1} AS (SELECT a.id FROM w{n} a JOIN w{n} b ON a.id = b.id)" for n in range(25)]
    text = f"WITH w0 AS (SELECT id FROM mixed.dual), {', '.join(steps)} SELECT * FROM w25"

    assert 0 < len(adql.workload_of(adql.bind_query(text, catalog_for(OPERATOR))).reads) < 300


def test_a_late_query_is_told_of_its_pairs_and_its_scan(query, basic):
    with pytest.raises(LimitError) as caught:
        query(ENDLESS, seconds=0.1)

    assert "join with basic.million tests all pairs of rows, about 1 trillion" in str(caught.value)
    assert "It reads all 1 million rows of basic.million." in str(caught.value)
    assert "`cosmotap store basic.million both`" in str(caught.value)


@pytest.mark.parametrize(
    ("text", "said", "unsaid"),
    [
        (
            "SELECT AVG(x) FROM mixed.dual",
            ["all 150,000 rows", "a snapshot (snapnum", "a region"],
            ["store", "sim_sample"],
        ),
        ("SELECT AVG(x) FROM mixed.dual WHERE snapnum = 1", ["about 50,000 of the 150,000", "region"], ["a snapshot"]),
        (
            "SELECT x FROM mixed.dual ORDER BY explain",
            ["sorts about 150,000", "sim_sample(id", "returns about 150,000"],
            ["pairs"],
        ),
        ("SELECT TOP 5 x FROM mixed.dual ORDER BY explain", ["reads all"], ["sorts", "returns"]),
        ("SELECT 1 FROM mixed.dual a JOIN mixed.dual b USING (snapnum)", ["all pairs of rows, about 7.5 billion"], []),
        ("SELECT 1 FROM mixed.dual a JOIN mixed.dual b USING (id)", ["reads all"], ["pairs"]),
        ("SELECT (SELECT COUNT(*) FROM mixed.dual b WHERE b.x > a.x) FROM mixed.warm a", ["all pairs"], []),
        ("SELECT 1 FROM mixed.dual a LEFT JOIN mixed.warm b USING (id)", ["reads all"], ["pairs"]),
        ("SELECT 1 FROM mixed.warm a RIGHT JOIN mixed.dual b USING (id)", ["reads all"], ["pairs"]),
        ("SELECT 1 FROM mixed.dual a FULL JOIN mixed.warm b USING (id)", [], ["pairs"]),
        ("SELECT 1 FROM mixed.dual a WHERE x = (SELECT MAX(x) FROM mixed.warm b WHERE b.y < a.y)", ["all pairs"], []),
        ("SELECT x FROM mixed.dual WHERE id = 1", [], ["reads", "sorts"]),
    ],
)
def test_the_advice_fits_the_query(mixed, monkeypatch, text, said, unsaid):
    monkeypatch.setattr(advice, "MANY_ROWS", 10_000)
    workload = adql.workload_of(adql.bind_query(text, catalog_for(OPERATOR)))

    words = " ".join(advice.costly_parts(workload, executors()[0].cost(workload)))

    assert [each for each in [*said, *unsaid] if each in words] == said, words
