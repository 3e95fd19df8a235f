"""What queries mean: clauses, joins, subqueries and set operations."""

import pytest

from tapservice.errors import QueryError
from tests.engines import on_both_engines

RESULTS = {
    # Everyday SQL
    "SELECT id FROM t WHERE m > (SELECT AVG(m) FROM t)": [(3,)],
    "SELECT CASE WHEN n > 20 THEN 'big' ELSE 'small' END FROM t ORDER BY id": [("small",), ("small",), ("big",)],
    "SELECT CASE id WHEN 1 THEN 0.5 WHEN 2 THEN 2 END FROM t ORDER BY id": [(0.5,), (2.0,), (None,)],
    "SELECT 1": [(1,)],
    "SELECT *, id + 1 FROM u WHERE id = 2": [(2, "b_1", 3)],
    "SELECT sim.t.id, sim..t.n FROM sim.t WHERE T.ID = 1": [(1, 10)],
    "SELECT COUNT(*) FROM sim.view": [(5,)],
    "SELECT DISTINCT snapnum FROM halos ORDER BY snapnum DESC": [(30,), (20,), (10,)],
    "SELECT id FROM t WHERE id NOT BETWEEN 2 AND 5 OR n IS NULL ORDER BY 1": [(1,), (2,)],
    "SELECT id FROM t WHERE NOT id = 1 AND id = 2 OR id = 3 ORDER BY 1": [(2,), (3,)],
    "SELECT id FROM t WHERE n NOT IN (10, NULL)": [],
    "SELECT id FROM t WHERE 25 IN (id, n)": [(3,)],
    "SELECT id FROM t WHERE n IS DISTINCT FROM 10 ORDER BY 1": [(2,), (3,)],
    "SELECT id FROM t WHERE (n > 20) IS NOT TRUE ORDER BY 1": [(1,), (2,)],
    # Order and limits
    "SELECT id FROM t ORDER BY id LIMIT 2": [(1,), (2,)],
    "SELECT TOP 0 id FROM t": [],
    "SELECT TOP 1 id FROM t ORDER BY id OFFSET 1": [(2,)],
    "SELECT id FROM t ORDER BY id LIMIT 1 OFFSET 2": [(3,)],
    "SELECT id FROM t ORDER BY id OFFSET 2 LIMIT ALL": [(3,)],
    "SELECT TOP 99999999999999999999999 id FROM t WHERE id = 1": [(1,)],
    "SELECT id FROM t ORDER BY n DESC": [(3,), (1,), (2,)],
    "SELECT id FROM t ORDER BY n DESC NULLS FIRST": [(2,), (3,), (1,)],
    "SELECT TOP 1 id FROM t ORDER BY LOG10(id - 1) DESC": [(3,)],
    "SELECT TOP 1 k FROM (SELECT t.id AS k FROM u LEFT JOIN t USING (id)) s ORDER BY k DESC": [(3,)],
    "SELECT n FROM t UNION SELECT 1 ORDER BY n DESC LIMIT 1": [(25,)],
    "SELECT RANK() OVER (ORDER BY n DESC) FROM t ORDER BY id": [(2,), (3,), (1,)],
    "SELECT -id AS id FROM t ORDER BY id": [(-3,), (-2,), (-1,)],
    "SELECT -id AS id FROM t ORDER BY t.id": [(-1,), (-2,), (-3,)],
    "SELECT id - 2 AS d FROM t ORDER BY ABS(d), id DESC": [(0,), (1,), (-1,)],
    "SELECT id FROM t ORDER BY 1 + 1, id DESC": [(3,), (2,), (1,)],
    "(SELECT TOP 2 id FROM t ORDER BY id DESC) ORDER BY id LIMIT 1": [(2,)],
    # Groups
    "SELECT 0.5 + FLOOR(LOG10(m)) AS b, COUNT(*) FROM t GROUP BY FLOOR(LOG10(m)) ORDER BY b": [(11.5, 2), (12.5, 1)],
    "SELECT FLOOR(LOG10(m)) AS b, COUNT(*) AS c FROM t GROUP BY b HAVING c > 1": [(11.0, 2)],
    "SELECT m > 1e12, COUNT(*) FROM t GROUP BY 1 ORDER BY COUNT(*)": [(True, 1), (False, 2)],
    "SELECT 7 AS seven, 'a' AS letter, COUNT(*) FROM t GROUP BY seven, letter": [(7, "a", 3)],
    "SELECT t.id, n, COUNT(*) FROM t, u WHERE t.id = 1 GROUP BY t.id": [(1, 10, 3)],
    "SELECT id, (SELECT COUNT(*) FROM t WHERE t.id < u.id) FROM u GROUP BY id ORDER BY 1": [(2, 1), (3, 2), (4, 3)],
    "SELECT COUNT(DISTINCT snapnum), COUNT(*) FILTER (WHERE snapnum = 10) FROM halos": [(3, 10_000)],
    "SELECT MEDIAN(id), PERCENTILE(id, 0.25), STDDEV(id), VARIANCE(id) FROM t": [(2.0, 1.5, 1.0, 1.0)],
    "SELECT PERCENTILE_CONT(0.75) WITHIN GROUP (ORDER BY id) FROM t": [(2.5,)],
    "SELECT PERCENTILE_DISC(0.75) WITHIN GROUP (ORDER BY id) FROM t": [(3,)],
    "SELECT REGR_SLOPE(3 * id + 1, id), REGR_INTERCEPT(3 * id + 1, id), CORR(id, -id) FROM t": [(3.0, 1.0, -1.0)],
    # Windows
    "SELECT ROW_NUMBER() OVER (ORDER BY m DESC), SUM(id) OVER (ORDER BY id) FROM t ORDER BY id": [
        (3, 1),
        (2, 3),
        (1, 6),
    ],
    "SELECT LAG(id, 1, 0) OVER (ORDER BY id), LEAD(n) OVER (ORDER BY id) FROM t": [(0, None), (1, 25), (2, None)],
    "SELECT AVG(id) OVER (ORDER BY id ROWS BETWEEN 1 PRECEDING AND CURRENT ROW) FROM t": [(1.0,), (1.5,), (2.5,)],
    "SELECT COUNT(*) OVER (PARTITION BY m > 1e12) FROM t ORDER BY id": [(2,), (2,), (1,)],
    "SELECT SUM(COUNT(*)) OVER (ORDER BY snapnum DESC) FROM rockstar GROUP BY snapnum ORDER BY 1": [(2,), (4,)],
    "SELECT COUNT(*) OVER (ORDER BY m RANGE 4e11 PRECEDING), NTILE(2) OVER (ORDER BY m) FROM t": [
        (1, 1),
        (2, 1),
        (1, 2),
    ],
    # Joins
    "SELECT id, n, name FROM t JOIN u USING (id) ORDER BY id": [(2, None, "b_1"), (3, 25, "Çà")],
    "SELECT id, t.id, u.id FROM t FULL JOIN u USING (id) WHERE id IN (1, 4) ORDER BY 1": [(1, 1, None), (4, None, 4)],
    "SELECT id FROM t NATURAL RIGHT JOIN u ORDER BY id": [(2,), (3,), (4,)],
    "SELECT * FROM u NATURAL JOIN (SELECT n, id FROM t) s WHERE n = 25": [(3, "Çà", 25)],
    "SELECT COUNT(*), COUNT(u.id) FROM t LEFT OUTER JOIN u ON u.id = t.id AND n > 0": [(3, 1)],
    "SELECT COUNT(*) FROM t CROSS JOIN u, t AS c": [(27,)],
    "SELECT COUNT(*) FROM t a LEFT JOIN (u JOIN t b ON b.id = u.id) ON a.id < u.id": [(4,)],
    "SELECT COUNT(*) FROM t a JOIN u JOIN t b ON b.id = u.id ON a.id < u.id": [(3,)],
    "SELECT s.k FROM t, LATERAL (SELECT MIN(id) AS k FROM u WHERE u.id > t.id) s ORDER BY 1": [(2,), (3,), (4,)],
    # Subqueries
    "SELECT id FROM t WHERE EXISTS (SELECT * FROM u WHERE u.id = t.id + 2) ORDER BY 1": [(1,), (2,)],
    "SELECT id FROM t WHERE id NOT IN (SELECT id FROM u)": [(1,)],
    "SELECT id FROM t WHERE id IN ((SELECT id FROM u)) ORDER BY 1": [(2,), (3,)],
    "SELECT id FROM t WHERE id IN ((SELECT MIN(id) FROM u), 1) ORDER BY 1": [(1,), (2,)],
    "SELECT id FROM u WHERE id > ALL (SELECT id FROM t)": [(4,)],
    "SELECT ((SELECT MAX(id) FROM t) + 1) * 2": [(8,)],
    "SELECT b FROM (SELECT id, n FROM t) AS s (a, b) WHERE a = 3": [(25,)],
    "SELECT MAX(id) FROM ((SELECT id FROM t))": [(3,)],
    "WITH a (k) AS (SELECT id FROM t), b AS (SELECT MAX(k) AS k FROM a) SELECT a.k FROM a JOIN b USING (k)": [(3,)],
    "WITH t AS (SELECT id + 10 AS id FROM t) SELECT MIN(a.id), MIN(b.id) FROM t a, sim.t b": [(11, 1)],
    "SELECT * FROM (WITH a AS (SELECT 5 AS k) SELECT k FROM a) s": [(5,)],
    # Sets
    "SELECT id FROM t UNION SELECT id FROM u ORDER BY id DESC LIMIT 2": [(4,), (3,)],
    "SELECT id FROM t EXCEPT SELECT id FROM u": [(1,)],
    "SELECT 1 UNION SELECT id FROM t INTERSECT SELECT id FROM u WHERE id > 2 ORDER BY 1": [(1,), (3,)],
    "SELECT id FROM t EXCEPT SELECT 1 EXCEPT SELECT 2 UNION ALL SELECT 3": [(3,), (3,)],
    "(SELECT TOP 1 id FROM t ORDER BY m) UNION (SELECT TOP 1 id FROM t ORDER BY m DESC) ORDER BY 1": [(1,), (3,)],
    "SELECT NULL UNION SELECT NULL UNION ALL SELECT 16777217 UNION SELECT zred FROM sim.redshifts WHERE snapnum = 10 "
    "ORDER BY 1": [(1.0,), (16777217.0,), (None,)],
    # Text
    "SELECT id FROM u WHERE name ILIKE 'B_1' AND name NOT LIKE 'B%'": [(2,)],
    "SELECT 'a_b' LIKE 'a!_b' ESCAPE '!', 'axb' LIKE 'a!_b' ESCAPE '!', 'a\\b' LIKE 'a\\_'": [(True, False, True)],
    "SELECT 'it''s' ' \\'' {0} %s $$', 'halo ' || id || '!' FROM t WHERE id = 1": [("it's \\' {0} %s $$", "halo 1!")],
    "SELECT UPPER(name), LENGTH(name), SUBSTRING(name, 2), CONCAT(id, NULL, name) FROM u WHERE id = 2": [
        ("B_1", 3, "_1", "2b_1")
    ],
    # The kinds of value that only uploads have
    "SELECT v[2], v FROM kinds WHERE flag": [(2.0, [1.0, 2.0, 3.0])],
    "SELECT v[1] FROM kinds WHERE flag = 0": [(4.0,)],
    "SELECT MIN(flag), MAX(flag), SUM(flag), COUNT(DISTINCT v) FROM kinds": [(False, True, 1, 2)],
    "SELECT flag FROM kinds WHERE seen = '2021-01-14T00:00:00'": [(True,)],
    "SELECT flag FROM kinds WHERE seen BETWEEN '2021-01-14T11:25:00.5' AND '2022-01-01'": [(False,)],
    "SELECT CAST(seen AS TIMESTAMP) FROM kinds WHERE NOT flag": [("2021-01-14T11:25:00.5",)],
    "SELECT COUNT(*) FROM kinds WHERE CAST(label AS POINT) = place": [(2,)],
    "SELECT CAST('12.5 45' AS POINT), CAST(place AS VARCHAR) FROM kinds WHERE flag": [([12.5, 45.0], "10 20")],
}


@on_both_engines
@pytest.mark.parametrize("adql", RESULTS)
def test_query_gives_its_rows(world, adql):
    assert world.rows(adql) == RESULTS[adql]


@on_both_engines
@pytest.mark.parametrize(
    ("test", "selects_near"),
    [
        *((test, True) for test in ("1 = {}", "{} = 1", "{} > 0", "0 < {}", "{} <> 0", "{}", "{} = TRUE", "{} IN (1)")),
        *((test, False) for test in ("{} = 0", "{} < 1", "NOT {} = 1", "1 <> {}", "NOT {}")),
    ],
)
def test_a_predicate_works_in_every_spelling(world, test, selects_near):
    predicate = "sim_in_sphere(x, y, z, 1, 1, 1, 20)"
    counts = dict(world.rows(f"SELECT {predicate} AS near, COUNT(*) FROM halos GROUP BY near"))

    assert counts.keys() == {0, 1}
    assert world.column(f"SELECT COUNT(*) FROM halos WHERE {test.format(predicate)}") == [counts[selects_near]]


@on_both_engines
def test_a_list_of_twenty_thousand_values_works(world):
    assert world.column(f"SELECT id FROM t WHERE id IN ({', '.join(map(str, range(2, 20_002)))}) ORDER BY 1") == [2, 3]


@on_both_engines
@pytest.mark.parametrize("bracketed", [False, True])
def test_two_thousand_alternatives_work(world, bracketed):
    tests = [f"id = {number}" for number in range(2, 2002)]
    condition = "(" * 2000 + ") OR ".join(tests) + ")" if bracketed else " OR ".join(tests)

    assert world.column(f"SELECT id FROM t WHERE {condition} ORDER BY 1") == [2, 3]


@on_both_engines
def test_text_that_is_not_the_geometry_asked_for_is_an_error(world):
    with pytest.raises(QueryError, match="'10 20' has the wrong number of values for a CIRCLE"):
        world.rows("SELECT CAST(label AS CIRCLE) FROM kinds")


@on_both_engines
def test_max_rows_limits_the_result_but_never_raises_a_limit(world):
    assert world.column("SELECT id FROM t UNION SELECT id FROM u ORDER BY 1", max_rows=2) == [1, 2]
    assert world.column("SELECT TOP 1 id FROM t ORDER BY 1", max_rows=2) == [1]


@on_both_engines
def test_a_random_value_between_two_bounds_is_drawn_once(world):
    [share] = world.column("SELECT AVG(RAND() BETWEEN 0.45 AND 0.55) FROM halos")

    assert share == pytest.approx(0.1, abs=0.02)


@on_both_engines
def test_alternatives_on_one_column_become_a_list_and_keep_their_meaning(world):
    adql = "SELECT n = 10 OR id = 9 OR n IN (7, 8) OR n = 25.5 OR n = 11 OR id = 3 FROM t ORDER BY id"

    assert world.column(adql) == [True, None, True]
    assert world.compile(adql).sql.count(" IN (") == 2
    assert world.column(f"SELECT haloId FROM halos WHERE haloId = {2**53 + 1} OR haloId = 0.5") == [2**53 + 1]
