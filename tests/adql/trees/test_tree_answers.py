"""However a join on a range is done, it gives the pairs that brute force does."""

import random
from collections import Counter

import numpy as np
import pytest

from ingest.pipeline import ingest
from tapservice.catalog.derived import derived_tables
from tapservice.metadata import Simulation, Tree
from tests.adql.trees.grove import numbered_forest, publish, world_of
from tests.engines import on_both_engines
from tests.ingest.forests import random_forest
from tests.ingest.loading import new_simulation, write_csv
from tests.space import oracles

pytestmark = [pytest.mark.usefixtures("database"), on_both_engines]

SAMPLES = {
    "millennium/millimil-trees.csv": (62.5, "haloId", "mainLeafId", "lastProgId"),
    "cosmosim/mdr1-fofmtree.csv": (1000, "fofTreeId", "mainLeafId", "lastProgId"),
    "cosmosim/mdpl2-rockstar.csv": (1000, "depthFirstId", "mainLeaf_depthFirstId", "lastProg_depthFirstId"),
    "sublink/sublink_mpb_1030.hdf5": (75_000, "SubhaloID", "MainLeafProgenitorID", "LastProgenitorID"),
    "consistent-trees/tree_0_0_0.dat": (None, "Depth_first_ID", "mainLeafId", "Last_progenitor_depthfirst_ID"),
}
RANGES = {
    "p.{node} BETWEEN h.{node} AND h.{end}": (0, 0),
    "p.{node} > h.{node} AND h.{end} >= p.{node}": (1, 0),
    "p.{node} < h.{end} AND p.{node} >= h.{node} + 1": (1, 1),
}
# Each with the rows that it keeps though they have no partner.
JOINS = {
    "SELECT h.{node}, p.{node} FROM {T} p, {T} h WHERE {on} AND {of_h} AND {of_p}": "",
    "SELECT h.{node}, p.{node} FROM {T} h LEFT JOIN {T} p ON {on} AND {of_p} WHERE {of_h}": "h",
    "SELECT h.{node}, p.{node} FROM (SELECT * FROM {T} h WHERE {of_h}) h RIGHT JOIN {T} p ON {on} WHERE {of_p}": "p",
    "WITH v AS (SELECT * FROM {T}), w AS (SELECT {node}, {end} FROM v) "
    "SELECT h.{node}, p.{node} FROM w h JOIN w p ON {on} WHERE {of_h} AND {of_p}": "",
    "SELECT h.{node}, p.{node} FROM {T} h JOIN (SELECT TOP 99999 {node} FROM {T}) p ON {on} AND {of_h} AND {of_p}": "",
}


def check_joins(table, node, end, moduli=(1, 1), tries=7):
    """Compare random spellings, on the hosts and points whose ids the moduli divide, with a test of every pair."""
    world, chance = world_of(table), random.Random(end)
    rows = world.rows(f"SELECT {node}, COALESCE({end}, -1) FROM {table.qualified_name}")
    nodes, ends = np.array(rows).T
    hosts, points = nodes % moduli[0] == 0, nodes[nodes % moduli[1] == 0]
    filters = {"of_h": f"h.{node} % {moduli[0]} = 0", "of_p": f"p.{node} % {moduli[1]} = 0"}
    for _ in range(tries):
        (on, (after, before)), (text, kept) = chance.choice([*RANGES.items()]), chance.choice([*JOINS.items()])
        names = {"T": table.qualified_name, "node": node, "end": end, **filters}
        on = on.format(**names)
        inside = (nodes[hosts, None] + after <= points) & (points <= ends[hosts, None] - before)
        first, second = np.nonzero(inside)
        expected = list(zip(nodes[hosts][first].tolist(), points[second].tolist(), strict=True))
        lone_hosts, lone_points = nodes[hosts][~inside.any(axis=1)].tolist(), points[~inside.any(axis=0)].tolist()
        expected += [(each, None) for each in lone_hosts if kept == "h"]
        expected += [(None, each) for each in lone_points if kept == "p"]
        assert Counter(world.rows(text.format(on=on, **names))) == Counter(expected), (text, on)

        outer, inner, lone = chance.choice([("h", "p", lone_hosts), ("p", "h", lone_points)])
        absent = f"NOT EXISTS (SELECT 1 FROM {{T}} {inner} WHERE {on} AND {{of_{inner}}})"
        text = f"SELECT {node} FROM {{T}} {outer} WHERE {{of_{outer}}} AND {absent}".format(**names)
        assert sorted(world.column(text)) == sorted(lone), text


@pytest.mark.parametrize("file", SAMPLES)
def test_joins_on_the_samples_own_ids(samples, any_way, file):
    box_size, node, leaf, last = SAMPLES[file]
    table = ingest(
        f"{new_simulation()}.trees", [samples / file], box_size=box_size, strip_prefixes=True, storage="both"
    ).table
    moduli = (13, 7) if table.row_count > 500 else (1, 1)

    check_joins(table, "treeNodeId" if leaf == "mainLeafId" else node, leaf, moduli, tries=4)
    check_joins(table, node, last, moduli, tries=4)


@pytest.mark.parametrize("file", [*SAMPLES][:4])
def test_ranges_on_the_samples_hold_the_descendants_that_a_walk_finds(samples, file):
    table = ingest(f"{new_simulation()}.trees", [samples / file], box_size=SAMPLES[file][0], storage="both").table
    links = dict(world_of(table).rows("SELECT treeNodeId, descendantId FROM trees"))
    walked = set()
    for start in (node for node in links if node % 5 == 0):
        node = start
        while node in links and (start, node) not in walked:
            walked.add((start, node))
            node = links[node]

    found = world_of(table).rows(
        f"SELECT p.treeNodeId, h.treeNodeId FROM {table.qualified_name} p JOIN {table.qualified_name} h "
        "ON p.treeNodeId BETWEEN h.treeNodeId AND h.lastProgId WHERE p.treeNodeId % 5 = 0"
    )

    # Where an export lacks a row, its ranges reach on beyond the end of a walk.
    beyond_gaps = {(start, node) for start, node in found if (start, node) not in walked}
    assert len(found) == len(walked) + len(beyond_gaps)
    ends = dict(sorted(walked, reverse=True))
    assert all(node < ends[start] and links[ends[start]] not in links for start, node in beyond_gaps)


def test_joins_on_trees_that_were_numbered_here(tmp_path, any_way):
    table = ingest(
        f"{new_simulation()}.trees", [write_csv(tmp_path / "forest.csv", random_forest(1))], storage="both"
    ).table

    check_joins(table, "treeNodeId", "mainLeafId", tries=12)
    check_joins(table, "treeNodeId", "lastProgId", tries=12)


@pytest.mark.parametrize("damaged", ["", "rows", "treeRootId", "descendantId", "mainLeafId", "lastProgId"])
def test_nothing_is_assumed_of_ids_that_were_stored_as_they_came(any_way, damaged):
    columns = numbered_forest(2)
    rng = np.random.default_rng(2)
    odd = rng.random(200) < 0.15
    if damaged == "rows":
        columns = {name: values[~odd] for name, values in columns.items()}
    elif damaged:
        changed = columns[damaged] + rng.choice([-2, -1, 1, 3, 10**8], 200)
        columns[damaged] = np.ma.array(np.where(odd, changed, columns[damaged]), mask=rng.random(200) < 0.02)
    table = publish(f"{new_simulation()}.trees", columns, tree=Tree("substructure"), indexes=(("treeRootId",),))

    check_joins(table, "treeNodeId", "mainLeafId")
    check_joins(table, "treeNodeId", "lastProgId")


def test_a_view_of_one_snapshot_has_none_of_the_links_between_its_rows(any_way):
    columns = numbered_forest(3)
    columns["snapnum"] %= 2
    fields = {"tree": Tree(), "roles": {"snapshot": "snapnum"}, "snapshot_views": True}
    whole = publish(f"{new_simulation()}.particles", columns, **fields)

    check_joins(derived_tables(Simulation(whole.schema), [whole])[0], "treeNodeId", "lastProgId", tries=12)


def test_trees_of_two_tables_share_no_roots(any_way):
    schema = new_simulation()
    ours, theirs = numbered_forest(4), numbered_forest(5)
    tables = [publish(f"{schema}.{name}", columns, tree=Tree()) for name, columns in (("a", ours), ("b", theirs))]
    world = world_of(*tables)
    inside = (ours["treeNodeId"][:, None] <= theirs["treeNodeId"]) & (
        theirs["treeNodeId"] <= ours["mainLeafId"][:, None]
    )

    for _ in range(10):
        count = world.column("SELECT COUNT(*) FROM a JOIN b ON b.treeNodeId BETWEEN a.treeNodeId AND a.mainLeafId")
        assert count == [inside.sum()]


def test_a_range_beside_a_search_by_position_in_one_subquery(any_way):
    columns = numbered_forest(3)
    place = np.random.default_rng(1).uniform(0, 100, (3, len(columns["snapnum"])))
    roles = {axis: axis for axis in "xyz"}
    fields = {"tree": Tree(), "roles": roles, "box_size": 100.0, "curve": "libhilbert"}
    world = world_of(publish(f"{new_simulation()}.trees", columns | dict(zip("xyz", place, strict=True)), **fields))
    node, last = columns["treeNodeId"], columns["lastProgId"]
    near = np.array([oracles.distances(place.T, each, 100) <= 30 for each in place.T])
    expected = (near & (node > node[:, None]) & (node <= last[:, None])).sum()
    text = """WITH w AS (SELECT treeNodeId, lastProgId, x, y, z FROM trees)
        SELECT COUNT(*) FROM w h JOIN w p ON p.treeNodeId > h.treeNodeId AND p.treeNodeId <= h.lastProgId
        WHERE sim_in_sphere(p.x, p.y, p.z, h.x, h.y, h.z, 30) = 1"""

    assert expected > 10
    assert [world.column(text) for _ in range(12)] == [[expected]] * 12
