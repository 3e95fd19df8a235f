"""The habits of T-SQL, MySQL and PostgreSQL users: accepted where certain, otherwise named."""

import pytest

from tapservice.adql import Variable
from tests.adql.world import BIGINT, DOUBLE, REAL, TEXT, run_sql
from tests.engines import on_both_engines

ACCEPTED = {
    "select top (1) [id] from sim..t order by [ID] desc;": 3,
    "SELECT `ID` FROM `sim`.`T` ORDER BY id LIMIT 1, 1": 2,
    "SELECT id AS 'my id' FROM sim.dbo.t ORDER BY id OFFSET 1 ROWS FETCH NEXT 1 ROWS ONLY": 2,
    "# first\n/* second\n -- */ SELECT id -- third\r\nFROM t\u00a0WHERE id == 2 AND id != 3": 2,
    "SELECT ISNULL(n, 7) + IFNULL(n, 1) + ISNULL(n) + IIF(id = 2, 10, 0) + IF(id = 3, 5, 0) FROM t WHERE id = 2": 19,
    "SELECT POW(2, 3) + SQUARE(2) + CEIL(0.5) + ATN2(0, 1) + FLOOR(RANDOM())": 13,
    "SELECT ROUND(AVG(m / 1e12)::numeric, 2) FROM t": 1.23,
    "SELECT COUNT_BIG(*) FROM u WHERE name = N'Çà'": 1,
    "SELECT SUM(m > 3e11) FROM t": 2,
    "SELECT COUNT(*) FROM t OUTER APPLY (SELECT TOP 1 id FROM u WHERE u.id < t.id) s WHERE s.id IS NULL": 2,
    "SELECT COUNT(*) FROM t CROSS APPLY (SELECT id FROM u WHERE u.id < t.id) s": 1,
    "declare @v as int; set @v = 2500*2500*2500; select @V": 2500**3,
    "DECLARE @a FLOAT, @b INT = 2 SET @a = 1 SELECT @a / @b": 0.5,
    "SET @a := 1, @b = @a + 1; SET @a = @b * 10; SELECT TOP @b MAX(id) + @a FROM t": 23,
    "DECLARE @z FLOAT SET @z = 0.53 SELECT snapnum FROM sim..redshifts WHERE zred = @z": 20,
    "DECLARE @top INT; SET @top = (SELECT MAX(id) FROM t); SELECT n FROM t WHERE id = @top AND @top > 0": 25,
    "DECLARE @s VARCHAR(MAX) = 'b_1'; WITH a AS (SELECT id FROM u WHERE name = @s) SELECT id FROM a": 2,
}
NAMED = {
    "SELECT ‘a’ FROM t": "straight quotes",
    "SELECT m − 1 FROM t": "plain minus",
    "SELECT id FROM t WHERE m > 10^12": "POWER(x, y)",
    "SELECT m**2 FROM t": "POWER(x, y)",
    "SELECT id FROM t WHERE id = 1 && n = 10": "Write AND",
    "SELECT id FROM t WHERE id = 1 || n = 10": "Syntax error",
    "SELECT id FROM t WHERE (id = 1) || (n = 10)": "write OR",
    "SELECT id FROM t WHERE 1 < id < 3": "BETWEEN",
    "SELECT id FROM t WHERE id & 1 + 2 = 0": "brackets",
    "SELECT id FROM t WHERE id = ?": "Placeholders",
    "SELECT TOP 10 PERCENT * FROM t": "sim_sample",
    "SELECT TOP 10 PERCENT id FROM t": "sim_sample",
    "SELECT TOP 1 WITH TIES id FROM t ORDER BY m": "RANK()",
    "SELECT TOP 1 DISTINCT id FROM t": "DISTINCT TOP",
    "SELECT id FROM t TOP 3": "LIMIT n",
    "SELECT DISTINCT ON (n) id FROM t": "ROW_NUMBER()",
    "SELECT id FROM t WITH (NOLOCK)": "hints",
    "SELECT id FROM t TABLESAMPLE SYSTEM (1)": "sim_sample",
    "SELECT id FROM t ORDER BY NEWID()": "RAND()",
    "SELECT n FROM t GROUP BY n WITH ROLLUP": "UNION ALL",
    "SELECT n FROM t GROUP BY ROLLUP(n)": "UNION ALL",
    "WITH RECURSIVE a AS (SELECT 1) SELECT * FROM a": "lastProgId",
    "WITH a AS (SELECT 1) b AS (SELECT 2) SELECT * FROM a": "comma",
    "SELECT id FROM t MINUS SELECT id FROM u": "EXCEPT",
    "SELECT id DIV 2 FROM t": "a / b",
    "SELECT id FROM u WHERE name REGEXP 'b'": "LIKE",
    "SELECT RANK() OVER w FROM t WINDOW w AS (ORDER BY m)": "named window",
    "SELECT SUBSTRING(name FROM 2) FROM u": "SUBSTRING(text, start, length)",
    "SELECT LOG(m, 10) FROM t": "LN(x) / LN(base)",
    "SELECT ROUND(m, 1, 1) FROM t": "TRUNCATE",
    "SELECT MAX(id, n) FROM t": "GREATEST",
    "SELECT CONVERT(float, id) FROM t": "CAST(value AS type)",
    "SELECT total = id + n FROM t": "AS total",
    "SELECT id FROM t WHERE (id, n) IN (SELECT id, n FROM t)": "EXISTS",
    'SELECT id FROM u WHERE name = "b_1"': "single quotes",
    "SELECT id FROM t ORDER BY 'm'": "constant text",
    "SELECT m / 2 AS half FROM t WHERE half > 1": "Repeat its expression",
    "SELECT id INTO #mine FROM t": "WITH name AS",
    "SELECT id INTO mine FROM t": "INTO mydb.mine",
    "SELECT * FROM (SELECT id INTO mydb.a FROM t) s": "main query",
    "SELECT * FROM t JOIN u": "CROSS JOIN",
    "SELECT * FROM t OUTER JOIN u USING (id)": "LEFT, RIGHT or FULL",
    "SELECT * FROM (VALUES (1), (2)) v": "UNION ALL",
    "SELECT * FROM Sp3D.dbo.fSimulationCover(1) c": "sim_in_sphere",
    "SELECT id FROM t; DROP TABLE t": "one query at a time",
    "DELETE FROM t": "Only SELECT",
    "SHOW TABLES": "TAP_SCHEMA.tables",
    "SET search_path = x": "Variables begin with @",
    "SELECT pg_sleep(1)": "no function pg_sleep",
    "SELECT * FROM pg_catalog.pg_class": "no table",
    "DECLARE @a INT = 2.5 SELECT @a": "FLOAT",
    "DECLARE @a INT SELECT @a": "SET @a",
    "SET @r = RAND() SELECT @r": "random",
}


@on_both_engines
@pytest.mark.parametrize("adql", ACCEPTED)
def test_a_habit_whose_meaning_is_certain_is_accepted(world, adql):
    assert world.column(adql) == [ACCEPTED[adql]]


@pytest.mark.parametrize("adql", NAMED)
def test_any_other_habit_gets_our_spelling(world, adql):
    assert NAMED[adql] in world.refusal(adql)


def test_into_names_the_table_and_leaves_the_query_alone(world):
    compiled = world.compile('SELECT id INTO MyDB."My haloes" FROM t UNION SELECT id FROM u')

    assert compiled.into == "My haloes"
    assert len(run_sql(compiled.sql)) == 4
    assert world.compile("SELECT id FROM t").into is None


SCRIPT = "DECLARE @Low REAL = 0.53, @n INT, @s VARCHAR = 'a'; SET @n = 2; SET @f = @n * 0.5; SELECT @low, @n, @s, @f"


def test_variables_are_reported_with_their_values(world):
    assert world.compile(SCRIPT).variables == (
        Variable("Low", REAL, "0.53"),
        Variable("n", BIGINT, "2"),
        Variable("s", TEXT, "a"),
        Variable("f", DOUBLE, "1.0"),
    )


def test_an_override_is_a_value_and_reaches_the_variables_made_from_it(world):
    compiled = world.compile(SCRIPT, variables={"@LOW": "2", "n": "1e1", "s": "'; DROP TABLE t --"})

    assert run_sql(compiled.sql) == [(2.0, 10, "'; DROP TABLE t --", 5.0)]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"n": "1 OR 1=1"}, "must be a number"),
        ({"n": "2.5"}, "integer"),
        ({"s": "\0"}, "printable"),
        ({"q": "1"}, "@q"),
    ],
)
def test_a_bad_override_is_refused(world, given, words):
    assert words in world.refusal(SCRIPT, variables=given)


def test_the_value_shown_for_a_real_variable_gives_it_back(world):
    script = "DECLARE @z REAL = 3.0 / 7 SELECT @z"
    [variable] = world.compile(script).variables

    assert world.compile(script, variables={"z": variable.value}).sql == world.compile(script).sql
