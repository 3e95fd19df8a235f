"""RAND() is drawn once for each row that it filters. Counts must lie within 5 sigma of their expectation."""

import math

import numpy as np
import pytest

from tapservice.adql import compile_query
from tapservice.catalog.access import OPERATOR
from tapservice.catalog.visible import catalog_for
from tests.adql.spatial.universe import BOX, publish, xyz
from tests.engines import on_both_engines

HOSTS, EACH = 400, 40
NEAR = "sim_in_sphere(p.x, p.y, p.z, h.x, h.y, h.z, 1) = 1"
H, P, THREE = "dice.hosts h", "dice.members p", "(SELECT id FROM dice.hosts WHERE id < 3) c"
SOME = "RAND() < h.share"


@pytest.fixture(scope="module")
def dice(database):
    """Hosts far apart, each with as many members close by. Its share of them is one on average."""
    rng, hosts = np.random.default_rng(6), np.arange(HOSTS)
    centres = np.stack([hosts % 20, hosts // 20, np.ones(HOSTS)], axis=1) * BOX / 20
    publish("dice", "hosts", {"share": np.full(HOSTS, 1 / EACH), **xyz(centres)}, "libhilbert")
    places = centres.repeat(EACH, axis=0) + rng.uniform(-0.5, 0.5, (HOSTS * EACH, 3))
    publish("dice", "members", {"host": hosts.repeat(EACH), **xyz(places)}, "libhilbert")


def is_binomial(count, trials, chance):
    return abs(count - trials * chance) < 5 * math.sqrt(trials * chance * (1 - chance))


def check_sample(pairs):
    """One draw for each host would keep as many members, but all in a few hosts."""
    assert is_binomial(len(pairs), HOSTS * EACH, 1 / EACH)
    assert is_binomial(len({host for host, _ in pairs}), HOSTS, 1 - (1 - 1 / EACH) ** EACH)


def rows(result):
    return list(zip(*(column.to_pylist() for column in result.columns), strict=True))


@on_both_engines
@pytest.mark.parametrize(
    "text",
    [
        f"SELECT h.id, p.id FROM {H} JOIN {P} ON {NEAR} WHERE {SOME}",
        f"SELECT h.id, p.id FROM {P}, {H} WHERE p.host = h.id AND RAND() BETWEEN 0 AND h.share",
        f"SELECT h.id, p.id FROM {H} JOIN {P} ON {NEAR} AND {SOME}",
        f"SELECT * FROM (SELECT h.id, p.id AS m FROM {H} LEFT JOIN {P} ON {NEAR} AND {SOME}) s WHERE m >= 0",
        f"SELECT h.id, p.id FROM {H} LEFT JOIN {P} ON p.host = h.id WHERE {SOME} OR h.id < 0",
        f"SELECT h.id, m.id FROM {H}, LATERAL (SELECT p.id FROM {P} WHERE {NEAR} AND {SOME}) m",
        f"SELECT h.id, p.id FROM {H} JOIN {P} ON {NEAR}, LATERAL (SELECT RAND() AS u) r WHERE r.u < h.share",
        f"SELECT h.id, p.id FROM {H} JOIN {P} ON {NEAR}, LATERAL (SELECT RAND() / h.share AS u) r WHERE r.u < 1",
        f"SELECT h.id, p.id FROM {H} JOIN {P} ON {NEAR} WHERE (SELECT RAND() / h.share) < 1",
        f"WITH s AS (SELECT h.id, p.id AS m, h.share FROM {H} JOIN {P} ON {NEAR}) SELECT id, m FROM s h WHERE {SOME}",
        f"SELECT id, m FROM (SELECT h.id, p.id AS m, share FROM {H} JOIN {P} ON p.host = h.id AND p.id < 99 "
        f"UNION ALL SELECT h.id, p.id, share FROM {H} JOIN {P} ON p.host = h.id AND p.id >= 99) h WHERE {SOME}",
        f"SELECT h.id, p.id FROM (SELECT TOP 999 * FROM dice.hosts) h JOIN (SELECT TOP 99999 * FROM dice.members) p "
        f"ON {NEAR} WHERE {SOME}",
    ],
)
def test_each_pair_has_a_draw_of_its_own(dice, query, text):
    check_sample(rows(query(text)))


@on_both_engines
@pytest.mark.parametrize(
    "text",
    [
        f"SELECT h.id, p.id FROM {H} JOIN {P} ON {NEAR} AND {SOME} JOIN {THREE} ON c.id <= h.id + 2",
        f"SELECT h.id, p.id FROM {THREE}, {H} JOIN {P} ON p.host = h.id AND {SOME} WHERE h.x >= 0",
        f"SELECT h.id, p.id FROM {H} JOIN {P} ON {NEAR}, LATERAL (SELECT RAND() AS u) r, {THREE} WHERE u < share",
        f"SELECT p.host, p.id FROM {THREE} JOIN (SELECT * FROM dice.members WHERE RAND() < 0.025) p ON p.id > c.id - 3",
        f"SELECT p.host, p.id FROM {THREE}, LATERAL (SELECT * FROM {P} WHERE p.id >= c.id - 3 "
        "AND p.id IN (SELECT id FROM dice.members WHERE RAND() < 0.025)) p",
        "SET @least = (SELECT RAND() / 1e9) WITH s AS (SELECT * FROM dice.members WHERE RAND() < 0.025) "
        f"SELECT host, s.id FROM s, {THREE} WHERE @least = @least",
    ],
)
def test_a_draw_is_not_repeated_for_the_rows_that_are_joined_later(dice, query, text):
    found = rows(query(text))

    assert sorted(found) == sorted([*set(found)] * 3)
    check_sample(set(found))


@on_both_engines
@pytest.mark.parametrize(
    "lateral",
    [
        "SELECT RAND() AS u",
        "SELECT RAND() + h.share AS u",
        f"SELECT TOP 1 p.x AS u FROM {P} WHERE p.id < 2000 ORDER BY RAND()",
        "SELECT RAND() AS u UNION SELECT RAND()",
        f"SELECT p.x AS u FROM (SELECT TOP 1 id FROM {P} WHERE id < 2000 ORDER BY RAND()) s JOIN {P} ON p.id = s.id",
    ],
)
def test_a_lateral_subquery_draws_for_every_row(dice, query, lateral):
    assert len(set(query(f"SELECT u FROM {H} CROSS JOIN LATERAL ({lateral}) r")[0].to_pylist())) > 0.8 * HOSTS


@on_both_engines
@pytest.mark.parametrize(
    "rows_before",
    [
        "w",
        "(SELECT share FROM w) h",
        "(SELECT share FROM dice.hosts ORDER BY id) h",
        f"(SELECT 1 AS one) o LEFT JOIN (SELECT share FROM {H}) h ON share < one",
    ],
)
def test_a_lateral_subquery_draws_for_every_row_of_a_subquery(dice, query, rows_before):
    partner = "SELECT TOP 1 RAND() + x AS u FROM w ORDER BY RAND()"
    drawn = query(f"WITH w AS (SELECT * FROM dice.hosts) SELECT u FROM {rows_before}, LATERAL ({partner}) r")[0]

    assert len(set(drawn.to_pylist())) == HOSTS


@on_both_engines
@pytest.mark.parametrize(
    "rest",
    [
        f"LATERAL (SELECT RAND() AS u) r JOIN {THREE} ON c.id > u - 2",
        f"LATERAL (SELECT RAND() + h.share AS u) r LEFT JOIN {THREE} ON c.id > u - 2",
        f"(SELECT 1 AS one) o CROSS JOIN LATERAL (SELECT RAND() AS u) r JOIN {THREE} ON c.id > u - 2",
    ],
)
def test_a_lateral_subquery_draws_for_every_row_before_a_comma(dice, query, rest):
    drawn = query(f"SELECT u FROM {H}, {rest}")[0].to_pylist()

    assert (len(drawn), len(set(drawn))) == (3 * HOSTS, HOSTS)


@on_both_engines
@pytest.mark.parametrize(
    ("condition", "chance"),
    [
        ("FLOOR(RAND() * 2) IN (host - host, host - host + 1)", 1),
        ("FLOOR(RAND() * 4) NOT IN (0, 1.0, host - host + 2)", 0.25),
        ("RAND() NOT BETWEEN 0.25 AND 0.75", 0.5),
        ("(SELECT RAND() + id - p.id FROM dice.hosts WHERE id = 0) + p.id BETWEEN 0.25 AND 0.75", 0.5),
        ("CAST(CAST(FLOOR(RAND() * 4) AS INTEGER) AS VARCHAR) BETWEEN '1' AND '2'", 0.5),
    ],
)
def test_an_operator_that_compares_twice_draws_once(dice, query, condition, chance):
    count = query(f"SELECT COUNT(*) FROM {P} WHERE {condition}")[0][0].as_py()

    assert count == HOSTS * EACH if chance == 1 else is_binomial(count, HOSTS * EACH, chance)


@pytest.mark.parametrize(
    ("value", "is_repeated"),
    [("sim_mean(x + RAND())", True), ("AREA(CIRCLE(0, 0, RAND()))", True), ("SQUARE(RAND()) + RAND()", False)],
)
def test_a_function_that_would_draw_twice_says_so(dice, value, is_repeated):
    warnings = compile_query(f"SELECT {value} FROM dice.hosts", catalog_for(OPERATOR)).warnings

    assert any("drawn anew" in each.message for each in warnings) == is_repeated


@pytest.mark.parametrize(
    ("joined", "is_doubted"), [("CROSS JOIN ({})", True), ("CROSS JOIN {}", False), (", {}", False)]
)
def test_a_lateral_subquery_in_brackets_says_that_it_may_draw_once(dice, joined, is_doubted):
    rest = joined.format(f"LATERAL (SELECT RAND() AS u) r JOIN {THREE} ON c.id > u - 2")

    warnings = compile_query(f"SELECT u FROM {H} {rest}", catalog_for(OPERATOR)).warnings

    assert any("without brackets" in each.message for each in warnings) == is_doubted
