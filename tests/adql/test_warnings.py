"""Queries that run but mislead draw one warning, and their careful forms none."""

from dataclasses import replace

import pytest

from tapservice.adql import compile_query
from tapservice.metadata import Catalog

NEAR = "halos a JOIN halos b ON sim_in_sphere(b.x, b.y, b.z, a.x, a.y, a.z, 1) = 1"
MISLEADING = {
    "SELECT COUNT(*) FROM halos": "all 3 snapshots of sim.halos. For one time, add WHERE snapnum = 30",
    "SELECT AVG(Mvir) FROM halos WHERE hostId = -1 GROUP BY FLOOR(x)": "AVG(Mvir) combines all 3 snapshots",
    "WITH s AS (SELECT LOG10(Mvir) AS m FROM halos) SELECT COUNT(*) FROM s": "all 3 snapshots",
    f"SELECT b.x FROM {NEAR} WHERE a.snapnum = 30 AND a.haloId <> b.haloId": "condition on b.snapnum",
    f"SELECT b.x FROM {NEAR} WHERE a.haloId = 5": "condition on b.snapnum",
    "SELECT b.x FROM halos a, halos b WHERE sim_distance(a.x, a.y, a.z, b.x, b.y, b.z) < 1": "different times",
    "SELECT s.ID FROM rockstar s JOIN rockstar h ON h.ID = s.PID WHERE s.snapnum = 30": "condition on h.snapnum",
    "SELECT * FROM rockstar WHERE ID IN (SELECT id FROM t)": "ID is unique only within one snapshot",
    "SELECT 4 / 3 * PI()": "4 / 3 divides integers",
    "SELECT POWER(m, 1/3) FROM t": "1/3 divides integers",
    "SELECT a.np / b.np FROM halos a, halos b": "divides integers",
    "SELECT COUNT(*) / 1000 FROM t": "divides integers",
    "SELECT np / 2 FROM halos": "divides integers",
    "SELECT x + Rvir FROM halos": "mixes Mpc/'littleh' with kpc/'littleh'",
    "SELECT id FROM t WHERE n = NULL": "IS NULL",
    "SELECT CAST(x AS INT) FROM halos": "T-SQL would truncate",
    "SELECT FLOOR(m) AS m FROM t GROUP BY m": "uses the table's column",
    "SELECT RAND(7)": "ignores its seed",
    "SELECT id FROM u WHERE name LIKE 'b\\_1'": "ESCAPE",
    "SELECT id FROM u WHERE name LIKE '[a-c]%'": "Square brackets",
    "SELECT sim_snapnum('sim', 6)": "the nearest is at 1",
    "SELECT * FROM t NATURAL JOIN sim.redshifts": "share no column",
    "SELECT COUNT(*) FROM halos WHERE snapnum = 30 AND np > 99 OR np < 30": "all 3 snapshots",
    "SELECT COUNT(*) FROM halos JOIN rockstar USING (snapnum)": "all 3 snapshots",
    "SELECT x FROM halos WHERE snapnum = 25": "no snapshot 25, so no row meets this condition. The nearest: 20 and 30",
    "SELECT * FROM rockstar WHERE snapnum = sim_snapnum('sim', 1)": "sim.rockstar has no snapshot 10",
    "SELECT x FROM halos WHERE z = 0": "For a redshift, write snapnum = sim_snapnum('sim', 0)",
    "SELECT FLOOR((np - 500) / 10) FROM halos": "rounds towards zero",
    "SELECT FLOOR(hostId / 10) FROM halos": "rounds towards zero",
    "SELECT x FROM halos UNION SELECT Rvir FROM halos": "UNION mixes Mpc/'littleh' with kpc/'littleh'",
    "SELECT CASE WHEN np > 99 THEN x ELSE Rvir END FROM halos": "CASE mixes",
    "SELECT COS(place[2]) FROM kinds": "COS takes an angle in rad, but place[2] is in deg",
    "SELECT haloId - 1e15 FROM halos": "last digits of haloId",
    "SELECT FLOOR(haloId / POWER(10, 8)) FROM halos": "last digits of haloId",
    "SELECT x y, z FROM halos": "Is a comma missing",
    "SELECT x FROM halos WHERE haloId IN (SELECT haloId FROM t)": "compared with itself",
    "SELECT x FROM halos WHERE x BETWEEN 90 AND 10": "holds nothing",
    "SELECT x FROM halos WHERE x BETWEEN -5 AND 5": "does not wrap",
    "SELECT AVG(M) FROM rockstar WHERE ID = 1": "all 2 snapshots",
    "SELECT ID, COUNT(*) FROM rockstar GROUP BY ID": "all 2 snapshots",
    "SELECT x + 2 * Rvir FROM halos": "Write Rvir / 1000 or IN_UNIT",
    "SELECT x FROM halos WHERE SQRT(x * x + y * y) < Rvir / 2": "mixes Mpc/'littleh' with kpc/'littleh'",
}
CAREFUL = [
    "SELECT x FROM halos WHERE z < 1",
    "SELECT COUNT(*) FROM t",
    "SELECT * FROM halos",
    "SELECT MIN(x), MAX(x) FROM halos",
    "SELECT COUNT(DISTINCT snapnum) FROM halos",
    "SELECT COUNT(*) FROM halos WHERE snapnum = 30",
    "SELECT COUNT(*) FROM rockstar WHERE scale = 1",
    "SELECT snapnum, COUNT(*) FROM halos GROUP BY snapnum",
    "SELECT COUNT(*) FROM halos JOIN sim.redshifts USING (snapnum) WHERE zred = 0",
    "SELECT COUNT(*) FROM (SELECT * FROM halos) s WHERE snapnum = 30",
    "SELECT COUNT(*) FROM halos WHERE hostId = 5",
    "SELECT hostId, COUNT(*) FROM halos GROUP BY hostId",
    "SELECT COUNT(*) FROM halos h JOIN halos s ON s.hostId = h.haloId WHERE h.snapnum = 30",
    f"SELECT b.x FROM {NEAR} AND a.snapnum = b.snapnum",
    f"SELECT b.x FROM {NEAR} WHERE a.haloId = 5 AND b.snapnum = 30",
    "SELECT x FROM halos WHERE sim_in_sphere(x, y, z, 1, 1, 1, 5) = 1",
    "SELECT s.ID FROM rockstar s JOIN rockstar h ON h.ID = s.PID AND h.snapnum = s.snapnum",
    "SELECT * FROM rockstar JOIN t USING (id) ORDER BY snapnum",
    "SELECT ix / 16, haloId / 100000000, FLOOR(np / 10), np / 2.0, 1.0 * np / np, 6 / 3 FROM halos",
    "SELECT CAST(FLOOR(x) AS INT), x + Rvir / 1000, x + IN_UNIT(Rvir, 'Mpc/h') FROM halos",
    "SELECT COUNT(*) FROM halos WHERE snapnum = 30 AND np > 99 OR snapnum = 20 AND np < 30",
    "SELECT COUNT(*) FROM halos WHERE haloId = 5 OR hostId = 5",
    "SELECT COUNT(*) FROM halos h JOIN rockstar r USING (snapnum) WHERE r.scale = 1",
    "SELECT COUNT(*) FROM halos h JOIN rockstar r USING (snapnum) GROUP BY r.snapnum",
    "SELECT (SELECT COUNT(*) FROM halos h WHERE h.snapnum = r.snapnum) FROM rockstar r",
    "SELECT x FROM halos WHERE snapnum IN (25, 30)",
    "SELECT x + 2 * Rvir / 1000, x + vx / 100, x - 2 * y FROM halos WHERE 1000 * x < Rvir",
    "SELECT x AS y, x x, np n, haloId % 1e8, np / 1e8, TRUNCATE(hostId / 10) FROM halos",
    "SELECT COS(RADIANS(place[2])), SIN(place[1] * PI() / 180) FROM kinds",
    "SELECT x FROM halos WHERE x BETWEEN -1 AND 101 AND vx BETWEEN -5 AND 5",
]


@pytest.mark.parametrize("adql", MISLEADING)
def test_a_misleading_query_draws_one_warning(world, adql):
    [warning] = world.warnings(adql)

    assert MISLEADING[adql] in warning


@pytest.mark.parametrize("adql", CAREFUL)
def test_a_careful_query_draws_none(world, adql):
    assert world.warnings(adql) == []


def test_a_warning_knows_its_place(world):
    [warning] = world.compile("SELECT id,\n  n / id FROM t").warnings

    assert (warning.line, warning.column, warning.length) == (2, 3, 6)


@pytest.mark.parametrize(("redshift", "count"), [(0.5, 1), (0.53, 0), (0, 0)])
def test_a_redshift_that_no_snapshot_has_draws_a_warning(world, redshift, count):
    table = replace(world.catalog.table("sim", "redshifts"), roles={"snapshot": "snapnum"})
    adql = f"SELECT COUNT(*) FROM redshifts WHERE zred = {redshift}"
    warnings = compile_query(adql, Catalog(world.catalog.simulations, (table,))).warnings

    assert ["sim_snapnum('sim', 0.5)" in each.message for each in warnings] == [True] * count
