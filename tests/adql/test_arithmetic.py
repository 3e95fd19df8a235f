"""Numbers: exact ids, double precision, domains, and conditions that keep their indexes."""

import math

import numpy as np
import pytest

from tapservice.errors import QueryError
from tests.adql.world import BIGINT, DOUBLE, HALOS, run_sql
from tests.engines import on_both_engines
from tests.publishing import publish

# {0} is a zero: once a constant, so that the compiler computes the value, and once a column, so that PostgreSQL does.
VALUES = {
    "LOG(100 + {0})": math.log(100),
    "LOG2(8 + {0})": 3.0,
    "(7 + {0}) / -2": -3,
    "(7 + {0}) / 2.0": 3.5,
    "MOD(-7 + {0}, 3)": -1,
    "MOD(-7.5 + {0}, 2)": -1.5,
    "(9007199254740993 + {0}) % 10": 3,
    "FLOOR(9007199254740993 + {0})": 9007199254740993,
    "ABS(-9007199254740993 + {0})": 9007199254740993,
    "(2000000000 + {0}) * 2000000000": 4 * 10**18,
    "2 - -(3 + {0}) * 4 - 1": 13,
    "(12 + {0}) & 0x0A": 8,
    "(12 + {0}) | 1 | 2": 15,
    "ROUND(2.5 + {0})": 3.0,
    "ROUND(-0.5 + {0})": -1.0,
    "ROUND(0.49999999999999994 + {0})": 0.0,
    "ROUND(2.675 + {0}, 2)": 2.68,
    "ROUND(1250 + {0}, -2)": 1300,
    "ROUND(1234567890123456.0 + {0}, 1)": 1234567890123456.0,
    "TRUNCATE(0.29 + {0}, 2)": 0.29,
    "TRUNCATE(-1.7 + {0})": -1.0,
    "CEILING(-1.5 + {0})": -1.0,
    "POWER(-2 + {0}, 3)": -8.0,
    "POWER(-2, 3 + {0})": -8.0,
    "POWER(10, -400 + {0})": 0.0,
    "EXP(-1000 + {0})": 0.0,
    "SQRT({0})": 0.0,
    "ACOS(-1 + {0})": math.pi,
    "ASIN(1 + {0})": math.pi / 2,
    "LOG10({0})": None,
    "LOG(-1 + {0})": None,
    "SQRT(-1e-300 + {0})": None,
    "POWER(-8 + {0}, 0.5)": None,
    "POWER(-8, 0.5 + {0})": None,
    "ACOS(1.0000000000000002 + {0})": None,
    "ASIN(-7 + {0})": None,
    "COT({0})": None,
    "SQRT(NULL + {0})": None,
    "ASIN(NULL + {0})": None,
    "EXP(NULL + {0})": None,
    "1 / NULLIF({0}, 0)": None,
    "CASE WHEN {0} = 0 THEN 5 ELSE 1 / {0} END": 5,
    "GREATEST({0}, 2.5, NULL)": 2.5,
    "CAST(2.6 + {0} AS INTEGER)": 3,
    "CAST(1.005 + {0} AS DECIMAL(5, 2))": 1.01,
    "CAST(12345 + {0} AS VARCHAR(3))": "123",
    "CAST(CAST(12 + {0} AS TEXT) AS FLOAT)": 12.0,
    "(1 + {0})::double precision / 4": 0.25,
    "sim_bin(-0.1 + {0}, 0.25)": -0.125,
    "sim_bin(0.3 + {0}, 0.1)": 0.35,
    "sim_bin(7 + {0}, 3)": 7.5,
    "sim_snapnum('SIM', 0.4 + {0})": 20,
    "sim_snapnum('sim', 0.2 + {0})": 30,
    "sim_snapnum('sim', 9 + {0})": 10,
    "sim_volume('sim') + {0}": 1e6,
}


@on_both_engines
@pytest.mark.parametrize("zero", ["0", "(id - 1)"])
@pytest.mark.parametrize("expression", VALUES)
def test_expression_has_its_value_and_type(world, expression, zero):
    value = world.value(expression.format(zero))

    assert (value, type(value)) == (VALUES[expression], type(VALUES[expression]))


@on_both_engines
def test_a_column_is_guarded_only_if_it_has_values_outside_the_domain(world):
    assert world.column("SELECT LOG10(zred) FROM sim.redshifts WHERE snapnum <> 20 ORDER BY snapnum") == [0, None]
    assert world.column("SELECT SQRT(PID) FROM rockstar ORDER BY M") == [None, 0, 1, None]
    assert "NULLIF" not in world.compile("SELECT LOG10(Mvir), SQRT(Mvir) FROM halos").sql


@on_both_engines
def test_minus_infinity_among_positive_values_is_outside_the_domain_too(database, query):
    publish("infinite.t", {"id": [1, 2, 3], "v": [100.0, -math.inf, 10_000.0]})

    found = query("SELECT LOG10(v) AS a, SQRT(v) AS b FROM infinite.t ORDER BY id")
    assert found.to_pydict() == {"a": [2, None, 4], "b": [10, None, 100]}


@on_both_engines
def test_log_is_to_base_ten_only_in_the_postgresql_language(world):
    assert world.rows("SELECT LOG(100), LOG(100 * id) FROM t WHERE id = 1", language="PostgreSQL") == [(2.0, 2.0)]
    assert "Unknown query language 'SQL'" in world.refusal("SELECT 1", language="SQL")


@on_both_engines
def test_aggregates_of_integers_are_numbers(world):
    adql = "SELECT COUNT(*), COUNT(n), SUM(id), AVG(n) FROM t"

    assert world.rows(adql) == [(3, 2, 6, 17.5)]
    assert [column.type for column in world.compile(adql).columns] == [BIGINT, BIGINT, BIGINT, DOUBLE]
    assert world.rows("SELECT SUM(n), COUNT(*) FROM t WHERE id < 0") == [(None, 0)]


@on_both_engines
@pytest.mark.parametrize(
    "test",
    [
        *("zred = 0.53", "0.53 = zred", "zred IN (0.53, 7)", "zred BETWEEN 0.53 AND 0.53", "zred = 53 / 100.0"),
        *("0.53 BETWEEN zred AND zred", "zred = '0.53'", "-zred = -0.53", "COALESCE(zred, 0) = 0.53"),
        *("CASE zred WHEN 0.53 THEN 1 END = 1", "NULLIF(zred, 0.53) IS NULL", "TRUNCATE(zred, 2) = 0.53"),
        "zred > 1e-60 AND zred < 1e60 AND zred < 1",
    ],
)
def test_a_real_column_meets_a_literal_as_real(world, test):
    assert world.column(f"SELECT snapnum FROM (SELECT * FROM sim.redshifts) r WHERE {test}") == [20]


@on_both_engines
def test_reals_compute_in_double_precision(world):
    masses = np.array(world.column("SELECT Mvir FROM halos"))
    [(total, cube)] = world.rows("SELECT SUM(Mvir), MAX(Mvir * Mvir * Mvir) FROM halos")

    assert total == pytest.approx(math.fsum(masses), rel=1e-12)
    assert cube == pytest.approx(masses.max() ** 3, rel=1e-15)


@on_both_engines
def test_ids_stay_exact_beside_floats(world):
    odd = 2**53 + 1

    assert world.column(f"SELECT haloId FROM halos WHERE haloId IN ({odd}, 2.5)") == [odd]
    assert world.column(f"SELECT haloId FROM halos WHERE haloId = {2**53}.0") == [2**53]


@on_both_engines
@pytest.mark.parametrize("expression", ["1 / 0", "m / (id - 1)", "MOD(m, id - 1)", "MOD(n, 0)"])
def test_division_by_zero_suggests_nullif(world, expression):
    with pytest.raises(QueryError, match="NULLIF"):
        world.value(expression)


@pytest.mark.parametrize(
    "test",
    [
        *(
            f"haloId = {2**53 + 5}",
            "haloId IN (1, 2, 3)",
            "haloId = '5'",
            "haloId BETWEEN 1e8 AND 2e8",
            "haloId = 2 + 3",
        ),
        *("Mvir > 9.9e14", "Mvir BETWEEN 1e12 AND 1.001e12", "Mvir > POWER(10, 14.99)", "Mvir < 5", "np < 1e2"),
        *("np < 20.5", "np BETWEEN 20.5 AND 30.5", "haloId = (SELECT MAX(id) FROM t)", "snapnum = 10 AND phkey = 7"),
    ],
)
def test_a_condition_on_an_indexed_column_uses_the_index(world, test):
    plan = run_sql("EXPLAIN " + world.compile(f"SELECT x FROM halos WHERE {test}").sql)

    assert any("Index Cond" in line for [line] in plan), plan


@on_both_engines
@pytest.mark.parametrize("sign", ["<", "<=", ">", ">=", "=", "<>"])
@pytest.mark.parametrize("bound", [1.5, -0.5, 1e30])
def test_an_integer_column_meets_a_fraction_exactly(world, sign, bound):
    python = {"=": "==", "<>": "!="}.get(sign, sign)
    for test in ("id {} {}", "{1} {0} id"):
        expected = [id for id in (1, 2, 3) if eval(test.format(python, bound))]
        assert world.column(f"SELECT id FROM t WHERE {test.format(sign, bound)} ORDER BY 1") == expected


def test_the_largest_values_are_read_from_the_end_of_an_index(world):
    plan = run_sql("EXPLAIN " + world.compile("SELECT TOP 3 x FROM (SELECT * FROM halos) s ORDER BY Mvir DESC").sql)

    assert any("Index Scan Backward" in line for [line] in plan), plan


def test_a_join_on_an_id_uses_the_index(world):
    plan = run_sql("EXPLAIN " + world.compile("SELECT h.x FROM u JOIN halos h ON h.haloId = u.id + 1").sql)

    assert any("Index Cond" in line for [line] in plan), plan


def test_a_mass_function_can_run_in_parallel(world):
    adql = """SELECT sim_bin(LOG10(Mvir), 0.1), SUM(np), AVG(ROUND(vx)), STDDEV(EXP(-x)), SUM(POWER(x, y / 50))
        FROM halos WHERE sim_sample(haloId, 0.5) = 1 AND MOD(x, 2) < 1 GROUP BY 1"""
    free = "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0"
    plan = "\n".join(line for [line] in run_sql(free, "EXPLAIN " + world.compile(adql).sql))

    assert "Parallel Seq Scan" in plan


@on_both_engines
@pytest.mark.parametrize(
    "wrapper", ["SQRT({})", "ASIN({})", "ROUND({})", "MOD({}, 2.5)", "POWER({}, id)", "LN(EXP({}))"]
)
def test_nested_functions_do_not_grow_exponentially(world, wrapper):
    expression = "(id - 1.0)"
    for _ in range(60):
        expression = wrapper.format(expression)

    assert world.value(expression) == 0


@on_both_engines
def test_samples_are_repeatable_nested_and_even(world):
    def sample(fraction):
        return set(world.column(f"SELECT haloId FROM halos WHERE sim_sample(haloId, {fraction}) = 1"))

    tenth = sample(0.1)

    assert sample(0) == set() < sample(0.01) < tenth == sample(0.1)
    assert len(sample(1)) == HALOS
    for residue in range(4):
        assert sum(each % 4 == residue for each in tenth) == pytest.approx(HALOS / 40, abs=110)


@on_both_engines
@pytest.mark.parametrize("width", ["0.1", "0.01", "0.3"])
def test_a_real_on_the_edge_of_a_bin_falls_in_the_bin_that_starts_there(world, width):
    edge = f"CAST((np - 50000) * {width} AS REAL)"
    rows = world.rows(f"SELECT np - 50000, sim_bin({edge}, {width}) FROM halos WHERE np < 100000")

    assert [centre for _, centre in rows] == pytest.approx([(n + 0.5) * float(width) for n, _ in rows], rel=1e-9)


@on_both_engines
@pytest.mark.parametrize("modulus", ["1e8", "POWER(10, 8)"])
def test_the_remainder_of_a_long_id_is_exact_whatever_the_spelling_of_the_modulus(world, modulus):
    assert world.column(f"SELECT haloId % {modulus} FROM halos WHERE haloId = {2**53 + 1}") == [(2**53 + 1) % 10**8]
