"""CosmoSim's Rockstar tables name a root by its rockstarId. It is found by that, and by its treeNodeId."""

import csv
from collections import Counter
from dataclasses import replace

import pytest

from ingest.pipeline import ingest
from tapservice.catalog.registry import get_table
from tests.adql.trees.grove import world_of
from tests.engines import on_both_engines

pytestmark = on_both_engines

T = "rooted.rockstar"


@pytest.fixture(scope="module")
def rows(database, samples):
    """Each row's rockstarId, depthFirstId and treeRootId, from the file itself."""
    file = samples / "cosmosim/mdpl2-rockstar.csv"
    ingest(T, [file], box_size=1000, strip_prefixes=True, storage="both")
    names = [f"MDPL2__Rockstar__{name}" for name in ("rockstarId", "depthFirstId", "treeRootId")]
    with file.open() as lines:
        return [tuple(int(row[name]) for name in names) for row in csv.DictReader(lines)]


@pytest.mark.parametrize(
    "join",
    [
        f"{T} d ON d.treeNodeId = p.treeRootId",
        f"{T} d ON p.treeRootId = d.depthFirstId",
        f"{T} d ON d.rockstarId = p.treeRootId",
        f"(SELECT treeNodeId FROM {T}) d ON d.treeNodeId = p.treeRootId",
        f"(SELECT DISTINCT treeNodeId FROM {T}) d ON d.treeNodeId = p.treeRootId",
        f"{T} d ON d.treeNodeId BETWEEN p.treeRootId AND p.treeRootId",
    ],
)
def test_each_row_joins_its_root(rows, query, join):
    ranks = {own: rank for own, rank, _ in rows}
    expected = [(rank, ranks[root]) for _, rank, root in rows if root in ranks]

    found = query(f"SELECT p.treeNodeId AS node, d.treeNodeId AS root FROM {T} p JOIN {join}")

    assert len(expected) == 216  # the export lacks the root of the other 29 rows
    assert Counter(zip(*found.to_pydict().values(), strict=True)) == Counter(expected)


def test_roots_are_told_from_other_rows_in_any_clause(rows, query):
    roots = sum(own == root for own, _, root in rows)
    texts = {
        f"SELECT COUNT(*) FROM {T} WHERE treeNodeId = treeRootId": roots,
        f"SELECT COUNT(*) FROM {T} WHERE treeNodeId <> treeRootId": len(rows) - roots,
        f"SELECT COUNT(*) FROM {T} WHERE treeNodeId - treeRootId = 0": roots,
        f"SELECT COUNT(*) FROM {T} WHERE treeNodeId IN (SELECT treeRootId FROM {T})": roots,
        f"SELECT COUNT(*) FROM {T} WHERE treeRootId NOT IN (SELECT treeNodeId FROM {T})": sum(
            root not in {own for own, _, _ in rows} for _, _, root in rows
        ),
        f"SELECT SUM(CASE WHEN treeNodeId = treeRootId THEN 1 ELSE 0 END) FROM {T}": roots,
        f"SELECT COUNT(*) FROM (SELECT 1 FROM {T} GROUP BY treeRootId HAVING MIN(treeNodeId) = treeRootId) t": roots,
    }

    assert {text: query(text)[0][0].as_py() for text in texts} == texts


def test_the_column_keeps_the_sources_values(rows, query):
    root = rows[0][2]

    found = query(f"SELECT treeRootId FROM {T} WHERE treeRootId = {root}")

    assert found[0].to_pylist() == [each for _, _, each in rows if each == root]


def test_a_users_copy_of_the_column_is_not_translated_but_warned_of(rows):
    table = get_table(*T.split("."))
    world = world_of(table, replace(table, schema="mydb", name="saved", tree=None, relation="saved"))

    [warning] = world.warnings(f"SELECT d.x FROM {T} d JOIN mydb.saved s ON d.treeNodeId = s.treeRootId")

    assert "compare it with rockstarId" in warning
