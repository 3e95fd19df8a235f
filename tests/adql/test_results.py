"""What is known about a result: names, units, origins and roles."""

import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from astropy import units as u
from astropy.io.votable.ucd import check_ucd

from tapservice.adql import compile_query, names
from tapservice.metadata import Catalog, Column, DataType, Table
from tests.adql.world import KPC, MASS, MPC
from tests.engines import on_both_engines


def names_of(world, adql):
    return [column.name for column in world.compile(adql).columns]


def test_columns_keep_their_published_case(world):
    assert names_of(world, 'SELECT MVIR, h.haloid, x AS "My x", y Why FROM halos h') == [
        "Mvir",
        "haloId",
        "My x",
        "Why",
    ]


@on_both_engines
def test_result_columns_never_share_a_name(world):
    adql = (
        "SELECT a.id, b.id, a.n + 1, a.n + 2, 0 AS id_2, 0 AS expr_3 FROM t AS a JOIN t AS b ON b.id = 3 WHERE a.id = 1"
    )

    assert world.rows(adql) == [(1, 3, 11, 12, 0, 0)]
    assert names_of(world, adql) == ["id", "id_3", "expr_3_2", "expr_4", "id_2", "expr_3"]


def test_made_up_names_need_no_quotes(world):
    found = names_of(world, 'SELECT COUNT(*), MAX("A[x]"), PI(), SQRT(2), MAX(size)::real, -1 FROM names')

    assert found[0] == "count_all"
    assert [names.as_listed(name) for name in found] == found


@on_both_engines
def test_every_listed_name_can_be_pasted_into_a_query(world):
    table = world.catalog.table("TAP_UPLOAD", "names")
    listed = [names.quoted(each.name) if each.name in "rR" else names.as_listed(each.name) for each in table.columns]
    adql = f"SELECT {', '.join(listed)} FROM TAP_UPLOAD.{names.as_listed(table.name)}"

    assert world.rows(adql) == world.rows("SELECT * FROM names") == [tuple(range(len(listed)))]
    assert names_of(world, adql) == [column.name for column in table.columns]


@on_both_engines
@pytest.mark.parametrize("word", ["count", "size", "level", "desc", "end", "limit", "offset", "top", "left", "rows"])
def test_a_reserved_word_works_bare_as_a_column_and_as_an_alias(world, word):
    adql = f"SELECT {word}, COUNT(*) FROM names n WHERE {word} >= n.{word} GROUP BY {word} ORDER BY {word} DESC"

    assert world.rows(adql) == world.rows(f'SELECT "{word}", 1 FROM names')
    assert names_of(world, f"SELECT id AS {word} FROM t") == [word]


@on_both_engines
def test_names_that_differ_only_by_case_need_quotes(world):
    assert world.rows('SELECT "r", "R" FROM names') == [(12, 13)]
    assert 'Write names."r" or names."R".' in world.refusal("SELECT r FROM names")


def test_no_name_from_the_query_reaches_the_sql(world):
    sql = world.compile("WITH zebra AS (SELECT id AS yak FROM t walrus) SELECT yak AS gnu FROM zebra /* emu */").sql

    assert not any(word in sql for word in ("zebra", "yak", "walrus", "gnu", "emu"))


@pytest.mark.parametrize(
    "adql",
    [
        "SELECT Mvir AS m FROM halos",
        "SELECT s.a FROM (SELECT Mvir AS a FROM halos) s JOIN t ON t.m < s.a",
        "WITH s (a) AS (SELECT Mvir FROM halos) SELECT * FROM s",
        "SELECT Mvir FROM halos UNION SELECT Mvir FROM halos",
        "SELECT (SELECT TOP 1 Mvir FROM halos)",
    ],
)
def test_metadata_and_origin_follow_a_column(world, adql):
    compiled = world.compile(adql)
    [column], [(table, stored)] = compiled.columns, compiled.origins

    assert (column.unit, column.ucd, column.description) == (MASS, "phys.mass", "Virial mass")
    assert (table.name, stored.name) == ("halos", "Mvir")


def test_a_computed_or_mixed_column_has_no_origin(world):
    assert world.compile("SELECT Mvir + 0, MAX(x) FROM halos GROUP BY 1").origins == (None, None)
    mixed = world.compile("SELECT x, x FROM halos UNION SELECT y, Rvir FROM halos")
    assert mixed.origins == (None, None)
    assert [column.unit for column in mixed.columns] == [MPC, ""]


UNITS = {
    "x + 1": MPC,
    "ABS(-(x - y))": MPC,
    "SQRT(x * x + POWER(y, 2))": MPC,
    "Mvir / POWER(Rvir, 3)": "solMass.'littleh'**2/kpc**3",
    "SQRT(Mvir / Rvir)": "solMass**(1/2)/kpc**(1/2)",
    "SQUARE(SQRT(Mvir / Rvir))": "solMass/kpc",
    "Mvir * vx": "solMass.km.'littleh'**-1.s**-1",
    "1 / x": "'littleh'/Mpc",
    "SUM(Mvir) / COUNT(*)": MASS,
    "COUNT(*) / sim_volume('sim')": "'littleh'**3/Mpc**3",
    "VARIANCE(vx)": "km**2/s**2",
    "MEDIAN(Rvir)": KPC,
    "COALESCE(Rvir, 0)": KPC,
    "sim_bin(x, 5)": MPC,
    "ATAN2(y, x)": "rad",
    "(SELECT MAX(M * M) FROM rockstar)": "1e20solMass**2/'littleh'**2",
    **dict.fromkeys(["Rvir / 1000", "x + Rvir", "x / y", "LOG10(Mvir)", "Mvir / np", "POWER(x, y)", "x + np"], ""),
}


@pytest.mark.parametrize("expression", UNITS)
def test_an_expression_has_a_valid_unit_only_where_that_is_certain(world, expression):
    [column] = world.compile(f"SELECT {expression} FROM halos").columns

    assert column.unit == UNITS[expression]
    with warnings.catch_warnings(action="ignore"):
        assert not isinstance(u.Unit(column.unit, format="vounit"), u.UnrecognizedUnit)


@on_both_engines
@pytest.mark.parametrize(
    ("value", "target", "unit", "factor"),
    [
        ("Rvir", "Mpc/''littleh''", MPC, 1e-3),
        ("Rvir", "Mpc/h", MPC, 1e-3),
        ("Rvir", "Mpc", "Mpc", 1e-3 / 0.7),
        ("vx", "km/h", "km/h", 3600),
        ("Mvir", "1e10solMass/h", "1e10solMass/'littleh'", 1e-10),
        ("density", "solMass/Mpc**3", "solMass/Mpc**3", 1e9 * 0.7**2),
    ],
)
def test_in_unit_converts(world, value, target, unit, factor):
    source = "(SELECT TOP 1 *, Mvir / POWER(Rvir, 3) AS density FROM halos) s"
    adql = f"SELECT IN_UNIT({value}, '{target}'), {value} FROM {source}"
    [(converted, original)] = world.rows(adql)

    assert converted == pytest.approx(original * factor, rel=1e-13)
    assert world.compile(adql).columns[0].unit == unit


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("42, 'kg'", "no known unit"),
        ("Rvir / 1000, 'Mpc'", "no known unit"),
        ("x, ''", "not a unit"),
        ("x, 'foo'", "not a unit"),
        ("x, 'Mpc/'", "not a unit"),
        ("x, 'kg'", "cannot be converted to kg"),
        ("x, np", "needs a unit"),
    ],
)
def test_in_unit_refuses_what_it_cannot_convert(world, arguments, words):
    assert words in world.refusal(f"SELECT IN_UNIT({arguments}) FROM halos")


@pytest.mark.parametrize("function", ["COUNT", "SUM", "AVG", "MIN", "MAX", "MEDIAN", "STDDEV", "VARIANCE"])
def test_a_statistic_has_a_valid_ucd_or_none(world, function):
    columns = world.compile(f"SELECT {function}(Mvir), {function}(haloId), {function}(np) FROM halos").columns

    assert bool(columns[0].ucd) == (function != "SUM")
    assert all(check_ucd(column.ucd, check_controlled_vocabulary=True) for column in columns if column.ucd)


def test_text_is_marked_ascii_only_where_certain(world):
    values = "label, 'a' || label, CAST(id AS VARCHAR), name, 'é', label || name, COALESCE(label, 'é')"
    columns = world.compile(f"SELECT {values} FROM kinds, u").columns

    assert [column.ascii for column in columns] == [True] * 3 + [False] * 4


def test_roles_and_box_size_survive_under_new_names(world):
    compiled = world.compile("SELECT * FROM (SELECT haloId AS h, x AS a, y, z, Mvir * 2 AS Mvir FROM halos) s, t")

    assert (compiled.roles, compiled.box_size) == ({"id": "h", "x": "a", "y": "y", "z": "z"}, 100)
    assert [table.name for table in compiled.tables] == ["halos", "t"]


def test_coordinates_of_different_rows_are_no_position(world):
    compiled = world.compile("SELECT * FROM (SELECT a.x, a.y, b.z FROM halos a, halos b) s")

    assert (compiled.roles, compiled.box_size) == ({}, None)


def test_threads_compile_as_one_does(world):
    queries = [f"SELECT {n}, SUM(m * {n}) FROM t JOIN u USING (id) WHERE n IN ({n}, 1)" for n in range(200)]

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(world.compile, queries)) == [world.compile(each) for each in queries]


def test_a_plain_query_imports_nothing_slow(world):
    world.compile("SELECT 1")  # caches the parser for the next process
    script = """
import sys
from tapservice.adql import compile_query
from tapservice.metadata import *
table = Table("s", "t", (Column("x", DataType.REAL, "km/s", sql_name="x"),), relation="t")
print(compile_query("SELECT x * x FROM t", Catalog(tables=(table,))).columns[0].unit)
print(*sorted({"astropy", "django", "scipy"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["km**2/s**2"]


@on_both_engines
@pytest.mark.parametrize(
    ("expression", "ratio", "unit"),
    [
        ("IN_UNIT(Mvir, '1e10 Msun/h'), Mvir", 1e-10, "1e10solMass/'littleh'"),
        ("IN_UNIT(x, 'h^-1 kpc'), x", 1000, KPC),
        ("IN_UNIT(sim_volume('sim'), 'Mpc^3'), 1e6", 0.7**-3, "Mpc**3"),
        ("IN_UNIT(Mvir / sim_volume('sim'), 'Msun / Mpc^3'), Mvir / 1e6", 0.7**2, "solMass/Mpc**3"),
    ],
)
def test_in_unit_reads_a_unit_as_papers_spell_it_and_states_a_vounit(world, expression, ratio, unit):
    adql = f"SELECT TOP 1 {expression} FROM halos"
    [(converted, original)] = world.rows(adql)

    assert converted / original == pytest.approx(ratio)
    assert world.compile(adql).columns[0].unit == unit


@pytest.mark.parametrize("unit", ["unknown", "1e999solMass", "1e-999solMass", "0solMass", "log(solMass)", ""])
def test_in_unit_refuses_what_is_no_usable_unit(world, unit):
    assert "is not a unit" in world.refusal(f"SELECT IN_UNIT(Mvir, '{unit}') FROM halos")


def test_a_shifted_logarithm_and_a_truth_have_no_unit():
    table = Table("sim", "g", (Column("m", DataType.REAL, "log(solMass)"),), relation="g")
    compiled = compile_query("SELECT m, m - 10, CAST(m AS BOOLEAN) FROM g", Catalog((), (table,)))

    assert [column.unit for column in compiled.columns] == ["log(solMass)", "", ""]


def test_a_velocity_is_a_length_only_once_it_is_scaled(world):
    assert "vx is in km/s" in world.refusal("SELECT sim_offset(vx, 3) FROM halos")
    assert world.compile("SELECT sim_offset(x + vx / 100, 3) FROM halos").columns[0].unit == MPC
