"""A large table that lies only in PostgreSQL is handed over through its indexes."""

from dataclasses import replace

import numpy as np
import pytest

from tapservice.adql.dialects.postgres.handover import HandOver
from tapservice.engine.execution import plan_query
from tapservice.metadata.row_filters import EVERY_ROW, NO_ROW, AllOf, AnyOf, InRanges
from tests.adql.plans import rows_handled_by_sql
from tests.adql.world import HALOS, run_sql

FIRST = 2**53


def scan_of(world, condition="1 = 1"):
    text = f"SELECT haloId, np FROM halos WHERE {condition}"
    return plan_query(text, world.catalog, engine="duckdb").compiled.scans[0]


@pytest.mark.parametrize(
    "condition",
    [
        f"haloId IN ({FIRST + 5}, {FIRST + 20_000})",
        "LOG10(Mvir) > 14.99",
        "sim_in_sphere(x, y, z, 1, 50, 99, 4) = 1",
        "snapnum = 20 AND (sim_in_sphere(x, y, z, 20, 50, 50, 4) = 1 OR sim_in_sphere(x, y, z, 70, 9, 9, 3) = 1)",
        " OR ".join(f"haloId BETWEEN {FIRST + 700 * n} AND {FIRST + 700 * n + 3}" for n in range(40)),
    ],
    ids=["ids", "mass", "sphere", "spheres", "ranges"],
)
def test_few_rows_are_found_by_an_index(world, condition):
    scan = scan_of(world, condition)
    sql = HandOver.of(replace(scan, columns=(scan.table.column("haloId"),))).sql(scan.row_filter)

    wanted = world.rows(f"SELECT haloId FROM halos WHERE {condition}", engine="postgres")
    assert set() < set(wanted) <= set(run_sql(sql))
    assert rows_handled_by_sql(sql) < HALOS / 10


def test_ranges_that_overlap_give_each_row_once(world):
    scan = scan_of(world, "haloId > 0 AND np > 0")
    handover, (id_column, count) = HandOver.of(scan), (each.sql_name for each in scan.columns)
    lows = np.random.default_rng(1).integers(0, 3000, 200)
    ranges = InRanges(id_column, lows + FIRST, lows + FIRST + np.arange(200) % 9 - 1)
    inside = {each for low, high in zip(ranges.lows, ranges.highs, strict=True) for each in range(low, high + 1)}

    def ids(row_filter):
        return sorted(row[0] for row in run_sql(handover.sql(row_filter)))

    assert ids(ranges) == sorted(inside)
    assert ids(AllOf((ranges, InRanges(count, [0], [2**63 - 1])))) == sorted(inside)
    assert inside <= {*ids(AnyOf((ranges, InRanges(count, [], [], or_null=True))))}
    assert ids(NO_ROW) == ids(InRanges(id_column, [], [])) == []
    assert len(ids(EVERY_ROW)) == handover.row_count(EVERY_ROW) == HALOS
