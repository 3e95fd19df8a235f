"""Both engines agree where random queries seldom go: on guards, digits, infinities and odd forms of query."""

import sys

import pytest

from tapservice.adql import bind_query, faults, translate
from tapservice.adql.dialects.duckdb import DUCKDB
from tests.adql.agreement.comparison import difference, outcome
from tests.adql.agreement.generator import Case
from tests.engines import on_both_engines

PAIRS = "FROM extreme p, extreme q, extreme u WHERE u.id IN (p.id, q.id) AND ABS(p.r) > 3.5e38 GROUP BY p.id, q.id"
TIMES = ("", "T11:25", " 11:25:03.1234567", "T11:25:03Z", "T11:25:03 -03", "T11:25+0530", "T24:00:00", "T23:59:60")
SEVERAL = "(0, 2, 3, 4, 5, 6, 7, 8)"

ANSWERS = [
    # Digits
    "SELECT CAST(CAST(EXP(id / 20.0 - 85) AS REAL) AS VARCHAR), CAST(EXP(id / 3.0 - 650) AS VARCHAR) FROM long "
    "WHERE id < 3400",
    "SELECT CAST(CAST(id * 16.125 + 1e5 AS REAL) AS VARCHAR), CAST(CAST(id * 4 + 33554432 AS REAL) AS VARCHAR), "
    "CAST(id * 1e13 + 0.5 AS VARCHAR), CAST(id * 1e21 AS VARCHAR) FROM long WHERE id < 2000",
    "SELECT CAST(POWER(2, id - 1074) AS VARCHAR), CAST(CAST(POWER(2, id % 277 - 149) AS REAL) AS VARCHAR) FROM long "
    "WHERE id < 2098",
    "SELECT CAST(r AS VARCHAR), CAST(d AS VARCHAR), CAST(d - d AS VARCHAR), CAST(v AS VARCHAR) FROM extreme",
    "SELECT ROUND(id / 1000.0 - 2, 2), TRUNCATE(id / 1000.0, 2), ROUND(CAST(id / 1000.0 AS REAL), 2), ROUND(d, -1), "
    "TRUNCATE(CAST(id * 37.37 AS REAL), 1), ROUND(id * 5e-9, 8), TRUNCATE(EXP(id / 99.0), 3) FROM long WHERE id < 4000",
    "SELECT CAST(day || time AS TIMESTAMP) FROM (SELECT '2021-01-14' AS day UNION SELECT '2021-1-4') a, ("
    + " UNION ".join(f"SELECT '{each}' AS time" for each in TIMES)
    + ") b",
    # Few, equal and infinite values
    "SELECT id, AVG(r), VAR_POP(r), STDDEV_POP(d), VARIANCE(d), COVAR_POP(r, d), COVAR_SAMP(r, d), CORR(r, d), "
    "REGR_SLOPE(r, d), REGR_INTERCEPT(r, d), MEDIAN(d) FROM extreme GROUP BY id",
    f"SELECT p.id, q.id, AVG(u.r), VAR_POP(u.r), VARIANCE(u.r), MEDIAN(u.r), PERCENTILE(u.r, 0) {PAIRS}",
    f"SELECT p.id, q.id, CORR(u.r, u.id), REGR_SLOPE(u.id, u.r), REGR_INTERCEPT(u.r, u.id), COVAR_POP(u.r, 1) {PAIRS}",
    "SELECT CORR(g - g, id), REGR_SLOPE(id, g - g), REGR_SLOPE(g - g, id), REGR_INTERCEPT(id, g - g) FROM one",
    *(f"SELECT PERCENTILE_DISC({q}) WITHIN GROUP (ORDER BY id) FROM long WHERE id < 100" for q in (0, 0.07, 0.56)),
    "SELECT d - d AS k, COUNT(*), COUNT(DISTINCT d), MAX(r - r) FROM extreme GROUP BY k",
    "SELECT COUNT(*) FROM extreme p JOIN extreme q ON p.d - p.d = q.r - q.r",
    "SELECT id, SUM(id) OVER (ORDER BY d RANGE BETWEEN 1e308 PRECEDING AND 1 FOLLOWING), "
    "SUM(id) OVER (ORDER BY b RANGE BETWEEN 9 PRECEDING AND 9 FOLLOWING) FROM extreme",
    "SELECT id, STRING_AGG(t, t) OVER (ORDER BY id), STRING_AGG(t, NULL) OVER (ORDER BY id) FROM two",
    "SELECT id FROM one WHERE r IN (SELECT b FROM one)",
    # Guards
    "SELECT id, COALESCE(id, 5 / n), COALESCE(id + 1, 5 / n), n <> 0 AND 5 / n > 1, n = 0 OR 5 / n > 1 FROM one",
    "SELECT id, n BETWEEN 1 AND 50 / n FROM one",
    "SELECT id FROM one WHERE 5 / n > 1 AND n <> 0",
    f"SELECT id, CASE WHEN n <> 0 THEN 5 / n IN {SEVERAL} END FROM one WHERE n = 0 OR 5 / n IN {SEVERAL}",
    "SELECT id FROM long WHERE id % 50 = 0 AND (ABS(n) + ABS(n) > 0 AND 50 / n > 1 OR r = 0 OR d / r > 7000)",
    "SELECT * FROM (SELECT id, 5 / n AS k FROM one WHERE SIN(n) <> 0) s WHERE k > 1",
    "SELECT * FROM (SELECT id, CAST(t AS INTEGER) AS k FROM one WHERE t LIKE '1%') s WHERE k > 1",
    "SELECT p.id, q.id FROM one p JOIN one q ON p.g = q.g AND p.d <> q.d WHERE 1 / (p.d - q.d) > 1",
    "SELECT g, SUM(5 / n) FILTER (WHERE n <> 0) FROM one GROUP BY g",
    "SELECT id, SUM(5 / n) FILTER (WHERE n <> 0) OVER (ORDER BY id) FROM one",
    "SELECT n FROM one GROUP BY n HAVING n <> 0 AND 5 / SUM(n) > 0",
    "SELECT CASE WHEN id < 0 THEN (SELECT id FROM two) END FROM one",
    "SELECT id, CASE WHEN n = 0 THEN 0 WHEN n > 0 THEN (SELECT SUM(q.id / p.n) FROM two q) "
    "ELSE (SELECT COUNT(*) FROM two q WHERE q.id / p.n < 0) END FROM one p",
    "SELECT id FROM one p WHERE n = 0 OR EXISTS (SELECT 1 FROM two q WHERE q.id / p.n > 1)",
    "WITH unused AS (SELECT 1 / (id - id) AS k FROM two) SELECT id FROM two",
    # Forms of query
    "SELECT TOP 5 id FROM long WHERE n = 3 OFFSET 3000",
    "SELECT id, t, v FROM one GROUP BY id",
    "SELECT COUNT(*) FROM one GROUP BY 1 + 1 ORDER BY 'a' || 'b', -1.5, NULL",
    "SELECT (SELECT id FROM two q WHERE q.id = p.n) + 1 AS k, n IN (SELECT id FROM two) AS j, COUNT(*) FROM one p "
    "GROUP BY k, j HAVING k > 2 ORDER BY k",
    "SELECT FLOOR(RAND()) + 1, COUNT(*) FROM one GROUP BY FLOOR(RAND())",
    "SELECT g, (SELECT COUNT(*) FROM two WHERE RAND() < 2 + p.g), SUM((SELECT FLOOR(RAND()) + p.id)) "
    "FROM one p GROUP BY g",
    "SELECT id, (SELECT SUM(FLOOR(RAND()) + p.id + q.id) FROM two q) FROM one p",
    "SELECT p.id, s.id FROM one p LEFT JOIN LATERAL (SELECT * FROM two WHERE g = p.g) s ON s.id IN (SELECT n FROM two)",
    *(
        f"SELECT q.b, q.d, p.g, p.b, q.n FROM (SELECT * FROM one WHERE id > 1) p {kind} JOIN (SELECT * FROM two) q "
        f"ON p.n = q.n AND {test} LEFT JOIN one u ON p.d > u.d WHERE p.f"
        for kind in ("LEFT", "FULL")
        for test in ("EXISTS (SELECT 1 FROM two WHERE n > 1)", "p.b > (SELECT MIN(n) FROM two)")
    ),
    "SELECT id, (WITH w AS (SELECT q.id FROM two q WHERE q.id < p.id) SELECT COUNT(*) FROM w a, w b) FROM one p",
    "SELECT id, v NOT IN (SELECT v FROM two WHERE id < 3), GREATEST(v, v), NULLIF(v, v) FROM one",
    "SELECT id FROM one WHERE " + " OR ".join(f"(id = {n} AND n > {n % 7})" for n in range(250)),
    "SELECT " + "(" * 100 + "d" + " * d)" * 100 + " AS k FROM two WHERE ABS(d) BETWEEN 0.3 AND 9 GROUP BY k",
]
FAULTS = {
    f"SELECT SUM(p.d) FROM extreme p, two WHERE p.d = {sys.float_info.max!r}": faults.OUT_OF_RANGE,
    "SELECT AVG(d) FROM extreme WHERE ABS(d) < 1e200": faults.OUT_OF_RANGE,
    "SELECT SUM(b) FROM extreme WHERE b > 0": faults.OUT_OF_RANGE,
    "SELECT d * d FROM extreme WHERE d = 1e-300": faults.OUT_OF_RANGE,
    "SELECT b / -1 FROM extreme": faults.OUT_OF_RANGE,
    "SELECT CAST(t || 'x' AS REAL) FROM extreme WHERE t = '1e39'": faults.OUT_OF_RANGE,
    "SELECT CAST(t || 'x' AS SMALLINT) FROM extreme WHERE t = '99999'": faults.OUT_OF_RANGE,
    "SELECT r / r FROM one": faults.DIVISION_BY_ZERO,
    "SELECT 1 / (id - 99000) FROM long": faults.DIVISION_BY_ZERO,  # after many batches
    "SELECT (SELECT v FROM two q WHERE q.g = p.g) FROM one p": faults.SEVERAL_ROWS,
    "SELECT POWER(n, -1) FROM one": "Zero raised to a negative power is undefined.",
    "SELECT SUBSTRING('abc', 1, n) FROM one": "Negative substring length not allowed.",
    "SELECT 'xx!y' LIKE 'x' || t ESCAPE '!' FROM extreme": "LIKE pattern must not end with escape character.",
    "SELECT CAST(t AS INTEGER) FROM one WHERE t = 'it''s'": 'Invalid input syntax for type integer: "it\'s".',
    "SELECT CAST(t AS REAL) FROM one WHERE t = 'Çà'": 'Invalid input syntax for type real: "Çà".',
    "SELECT CAST(t AS TIMESTAMP) FROM extreme WHERE t = '2021-02-30'": (
        'Date/time field value out of range: "2021-02-30".'
    ),
    "SELECT CAST(t AS POLYGON) FROM extreme WHERE t = '1 2'": "'1 2' has the wrong number of values for a POLYGON.",
}


@pytest.mark.parametrize("text", ANSWERS, ids=range(len(ANSWERS)))
def test_the_engines_give_the_same_rows(twins, text):
    expected, found = (twins.rows(text, engine=each) for each in ("postgres", "duckdb"))

    assert expected, "no rows would prove nothing"
    assert difference(Case(text), expected, found) is None


@pytest.mark.parametrize("text", FAULTS)
def test_a_fault_has_the_same_words_on_each_engine(twins, engine, text):
    assert outcome(twins, text, engine) == FAULTS[text]


@on_both_engines
def test_every_use_of_a_with_query_sees_the_same_rows(twins):
    some = "SELECT TOP 50 MIN(id) AS id FROM long GROUP BY b"

    assert twins.column(f"WITH w AS ({some}) SELECT COUNT(*) FROM w p JOIN w q USING (id)") == [50]


@on_both_engines
@pytest.mark.parametrize("text", ["'", "\\'; --", "$$ /*", "{0} %s", "\u00a0\u2003\ufeff", "\n\t\x01", "fault:41", "𝛼"])
def test_a_text_constant_stays_as_it_is(twins, text):
    constant = "'" + text.replace("'", "''") + "'"

    assert twins.rows(f"SELECT {constant}, LEFT({constant} || id, 99) FROM two WHERE id = 1") == [(text, f"{text}1")]


def test_letters_change_case_alike(twins):
    letters = "".join(chr(n) for n in (*range(0x28, 0x180), *range(0x370, 0x530), 0x1E9E, 0x212B))
    text = f"SELECT UPPER('{letters}' || t), LOWER('{letters}' || t) FROM two WHERE t = t"

    assert sorted(twins.rows(text, engine="duckdb")) == sorted(twins.rows(text, engine="postgres"))


@pytest.mark.parametrize(
    "value", ["FLOOR(r / 10)", "SQRT(r * r + n * n)", "sim_bin(r, 0.25)", "AVG(r)", "SUM(r * r) OVER () / 3"]
)
def test_no_guard_is_written_where_extents_prove_it_idle(twins, value):
    sql = translate(bind_query(f"SELECT {value} FROM one", twins.catalog), DUCKDB).sql

    assert not any(word in sql for word in ("CASE", "checked", "invoke"))
