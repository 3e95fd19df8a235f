"""No join on a range of tree ids tests every row against every range: each engine's own counts say so."""

import json
import re

import pytest

from tapservice.adql import compile_query
from tapservice.catalog.access import OPERATOR
from tapservice.catalog.visible import catalog_for
from tests.adql.plans import rows_handled
from tests.adql.pruning.counting import prepared
from tests.adql.trees.conftest import NODES
from tests.adql.world import World

pytestmark = pytest.mark.usefixtures("woods")

BRANCH = "p.treeNodeId BETWEEN h.treeNodeId AND h.mainLeafId"
SUBTREE = "p.treeNodeId BETWEEN h.treeNodeId AND h.lastProgId"
TIMES = "h.snapnum = 30 AND p.snapnum = 20"  # about 1,000 rows each, so a million pairs
PICKED = "(SELECT TOP 20 * FROM {T} WHERE snapnum = 10 ORDER BY mass DESC)"
LINEAR = 5 * NODES


def pairs_tested_by_duckdb(adql):
    """Count the pairs of rows that meet in joins which hash on nothing but snapshots."""

    def count(node):
        children, conditions = node.get("children", []), node.get("extra_info", {}).get("Conditions", [])
        conditions = [conditions] if isinstance(conditions, str) else conditions
        kind, own = node.get("type", ""), 0
        keys = [each for each in conditions if re.search(" = |NOT DISTINCT", each) and "snapnum" not in each]
        if re.search("JOIN|PRODUCT", kind) and "DELIM" not in kind and not (kind == "HASH_JOIN" and keys):
            own = children[0]["intermediate_rows"] * children[1]["intermediate_rows"]
        return own + sum(map(count, children))

    with prepared(World(catalog_for(OPERATOR)), adql) as (cursor, sql, _):
        plan = json.loads(cursor.execute(f"EXPLAIN (ANALYZE, FORMAT JSON) {sql}").fetchone()[1])
    return sum(map(count, plan["operator"]))


@pytest.mark.parametrize("table", ["trees", "giant", "own", "gappy", "rooted"])
@pytest.mark.parametrize("within", [BRANCH, SUBTREE], ids=["branch", "subtree"])
@pytest.mark.parametrize(
    "text",
    [
        "SELECT p.mass FROM {T} h JOIN {T} p ON {within} WHERE {TIMES}",
        "SELECT p.mass FROM {T} p, {T} h WHERE {within} AND {TIMES}",
        "SELECT p.mass FROM {T} h LEFT JOIN {T} p ON {within} AND p.snapnum = 20 WHERE h.snapnum = 30",
        "SELECT p.snapnum, MEDIAN(p.mass) FROM {T} h JOIN {T} p ON {within} WHERE h.snapnum = 39 GROUP BY 1",
        "SELECT 1 FROM {T} h WHERE snapnum = 30 AND NOT EXISTS (SELECT 1 FROM {T} p WHERE {within} AND snapnum = 20)",
        "SELECT (SELECT SUM(p.mass) FROM {T} p WHERE {within} AND p.snapnum = 20) FROM {T} h WHERE h.snapnum = 30",
        "SELECT h.mass FROM {T} p LEFT JOIN {T} h ON {within} AND h.snapnum = 30 WHERE p.snapnum = 20",
        "SELECT p.mass FROM {T} h, LATERAL (SELECT TOP 1 mass FROM {T} p WHERE {within} AND snapnum = 20 ORDER BY 1) p "
        "WHERE h.snapnum = 30",
        "WITH w AS (SELECT * FROM {T} WHERE mass > 0) SELECT p.mass FROM w h JOIN w p ON {within} WHERE {TIMES}",
        "SELECT p.mass FROM (SELECT * FROM {T} WHERE snapnum = 30) h "
        "JOIN (SELECT treeNodeId, mass FROM {T} WHERE snapnum = 20) p ON {within}",
    ],
)
def test_progenitors_cost_no_more_than_the_table(table, within, text):
    text = text.format(T=f"woods.{table}", within=within, TIMES=TIMES)

    assert rows_handled(text) < LINEAR
    if table in ("trees", "giant", "gappy"):
        assert pairs_tested_by_duckdb(text) < LINEAR


@pytest.mark.parametrize(
    "text",
    [
        f"SELECT 1 FROM woods.own h JOIN woods.own p ON p.haloId BETWEEN h.haloId AND h.lastProgenitorId WHERE {TIMES}",
        f"SELECT 1 FROM woods.trees h, woods.trees p WHERE h.treeNodeId < p.treeNodeId AND {TIMES} "
        "AND h.lastProgId >= p.treeNodeId",
        *(
            f"SELECT 1 FROM woods.{table} h JOIN woods.{table} p ON p.treeNodeId >= h.treeNodeId "
            f"AND p.lastProgId <= h.lastProgId WHERE {TIMES}"
            for table in ("trees", "giant", "own")
        ),
        f"SELECT 1 FROM woods.giant h JOIN woods.giant p ON {SUBTREE} AND p.treeRootId = h.treeRootId WHERE {TIMES}",
        "SELECT 1 FROM woods.trees h JOIN woods.trees p ON p.descendantId BETWEEN h.treeNodeId AND h.mainLeafId "
        "WHERE h.snapnum = 39",
        "SELECT 1 FROM woods.trees h JOIN woods.trees p ON p.desc_id BETWEEN h.id AND h.id + 2 WHERE h.snapnum = 30",
        "WITH p AS (SELECT * FROM woods.trees) "
        "SELECT 1 FROM woods.trees h JOIN p ON p.desc_id BETWEEN h.id AND h.id + 2 WHERE h.snapnum = 30",
        f"SELECT 1 FROM woods.trees h JOIN woods.copy p ON {SUBTREE} AND p.treeRootId = h.treeRootId "
        "WHERE h.snapnum = 39",
        f"SELECT 1 FROM woods.trees h JOIN woods.trees p ON {SUBTREE} WHERE LOG10(p.mass) > 12.4",
        *(
            f"SELECT 1 FROM woods.{table} h JOIN woods.{table} p ON h.snapnum BETWEEN p.snapnum AND p.snapnum + 5 "
            f"AND {BRANCH} WHERE p.snapnum = 20"
            for table in ("trees", "copy")
        ),
        f"SELECT 1 FROM woods.copy h JOIN woods.copy p ON {BRANCH} WHERE {TIMES}",
        f"SELECT 1 FROM woods.giant h JOIN woods.giant p ON {BRANCH} AND p.snapnum = h.snapnum - 1 AND h.snapnum > 37",
        f"SELECT 1 FROM woods.copy h LEFT JOIN woods.trees p ON {SUBTREE} AND p.snapnum = 20 WHERE h.snapnum = 30",
        "SELECT 1 FROM woods.ranges r JOIN woods.trees p ON p.treeNodeId BETWEEN r.first AND r.last WHERE snapnum = 20",
        "SELECT 1 FROM woods.trees p LEFT JOIN woods.ranges r ON p.treeNodeId BETWEEN r.first AND r.last",
        "SELECT 1 FROM woods.trees p WHERE EXISTS (SELECT 1 FROM woods.ranges WHERE treeNodeId BETWEEN first AND last)",
        f"SELECT 1 FROM woods.trees h JOIN woods.trees p ON {BRANCH} JOIN woods.redshifts r ON r.snapnum = p.snapnum "
        "WHERE h.snapnum = 30 AND r.snapnum = 20",
        f"SELECT 1 FROM woods.trees h JOIN woods.trees p ON {BRANCH} JOIN woods.trees q "
        f"ON q.treeNodeId BETWEEN p.treeNodeId + 1 AND p.lastProgId WHERE {TIMES} AND q.snapnum = 10",
    ],
)
def test_other_spellings_and_other_tables_of_ranges_cost_no_more(text):
    assert rows_handled(text) < 2 * LINEAR
    assert pairs_tested_by_duckdb(text) < 2 * LINEAR


@pytest.mark.parametrize(
    ("table", "within"),
    [*((each, SUBTREE) for each in ("trees", "giant", "own")), *((each, BRANCH) for each in ("trees", "gappy"))],
)
@pytest.mark.parametrize(
    "text",
    [
        f"SELECT h.mass FROM {PICKED} p JOIN {{T}} h ON {{within}}",
        f"SELECT h.mass FROM {{T}} h RIGHT JOIN {PICKED} p ON {{within}}",
        f"SELECT (SELECT MAX(h.mass) FROM {{T}} h WHERE {{within}}) FROM {PICKED} p",
        "SELECT h.mass FROM {T} h JOIN {T} p ON {within} WHERE p.treeNodeId IN (100000020, 200000010, 300000003)",
        "SELECT h.mass FROM {T} h JOIN {T} p ON {within} WHERE p.mass = (SELECT MAX(mass) FROM {T})",
        f"SELECT h.mass FROM {{T}} h, {{T}} p, {PICKED} u WHERE {{within}} AND u.treeNodeId = p.treeNodeId",
    ],
)
def test_the_descendants_of_a_few_haloes_are_found_without_a_scan(table, within, text):
    assert rows_handled(text.format(T=f"woods.{table}", within=within)) < NODES / 4


@pytest.mark.parametrize("table", ["trees", "rooted"])
def test_the_descendants_of_a_given_id_are_found_without_a_scan(table):
    assert rows_handled(f"SELECT mass FROM woods.{table} WHERE 30000000003 BETWEEN treeNodeId AND lastProgId") < 1000


def test_many_points_in_few_ranges_are_not_each_followed_to_their_root():
    hosts = "(SELECT * FROM woods.trees WHERE snapnum = 39 AND mass > 2e12)"
    text = f"SELECT 1 FROM {hosts} h JOIN woods.trees p ON p.mainLeafId BETWEEN h.treeNodeId AND h.lastProgId"

    assert "RECURSIVE" not in compile_query(text, catalog_for(OPERATOR)).sql
