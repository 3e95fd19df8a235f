"""The tree columns of ingested tables."""

import json
from collections import Counter, defaultdict

import numpy as np
import pytest

from ingest.pipeline import ingest
from tapservice.errors import InputError
from tests.ingest.forests import TREE_COLUMNS, random_forest, walk
from tests.ingest.loading import new_simulation, stored, tree_ids, working_memory, write_csv, write_rockstar, write_text

pytestmark = pytest.mark.usefixtures("database")


def load(*paths, **options):
    return ingest(f"{new_simulation()}.trees", paths, **options)


@pytest.mark.parametrize("seed", range(3))
def test_ids_agree_with_a_recursive_walk_and_give_the_stored_order(tmp_path, seed):
    forest = random_forest(seed)

    report = load(write_csv(tmp_path / "forest.csv", forest))

    assert tree_ids(report.table) == walk(forest)
    nodes = [row["treeNodeId"] for row in stored(report.table)]
    assert nodes == sorted(nodes)
    assert f"The descendant (desc_id) of {(forest['desc_id'] == 7).sum()} rows is missing" in str(report)


def test_a_forest_larger_than_the_memory_gets_the_same_ids(tmp_path):
    rng, count = np.random.default_rng(5), 140_000
    snapshots = np.sort(rng.integers(0, 20, count))
    starts = np.searchsorted(snapshots, np.arange(22))
    descendants = np.where(snapshots < 19, rng.integers(starts[snapshots + 1], starts[snapshots + 2] + 1), -1)
    forest = {"id": np.arange(count), "desc_id": descendants, "snapnum": snapshots, "mass": rng.integers(1, 9, count)}
    order = rng.permutation(count)
    forest = {name: values[order] for name, values in forest.items()}

    with working_memory(16):
        report = load(write_csv(tmp_path / "forest.csv", forest))

    assert tree_ids(report.table) == walk(forest)


@pytest.mark.parametrize("column", ["mmp", "firstProgenitorId"])
def test_the_progenitor_that_the_source_names_comes_before_a_heavier_one(tmp_path, column):
    marks = {"mmp": (0, 0, 1), "firstProgenitorId": (3, -1, -1)}[column]
    forest = {"id": [1, 2, 3], "desc_id": [-1, 1, 1], "snapnum": [1, 0, 0], "mass": [9, 8, 1], column: marks}

    table = load(write_csv(tmp_path / "forest.csv", forest)).table

    assert [row["id"] for row in stored(table)] == [1, 3, 2]


def test_ids_select_the_same_subtrees_and_main_branches_as_consistent_trees(samples):
    rows = stored(load(samples / "consistent-trees/tree_0_0_0.dat").table)
    ours, theirs = (np.array([row[name] for row in rows]) for name in ("treeNodeId", "Depth_first_ID"))
    ends = {"lastProgId": "Last_progenitor_depthfirst_ID", "mainLeafId": "Last_mainleaf_depthfirst_ID"}

    assert len(rows) == 3944
    for row in rows:
        for our_end, their_end in ends.items():
            selected = (row["treeNodeId"] <= ours) & (ours <= row[our_end])
            assert (selected == (row["Depth_first_ID"] <= theirs) & (theirs <= row[their_end])).all()


@pytest.mark.parametrize(
    ("file", "renumber"),
    [
        ("consistent-trees/tree_0_0_0.dat", False),
        ("rockstar/out_*.list", False),
        ("cosmosim/mdr1-fofmtree.csv", False),
        ("cosmosim/mdr1-fofmtree.csv", True),
        ("cosmosim/mdpl2-rockstar.csv", False),
        ("cosmosim/mdpl2-rockstar.csv", True),
        ("millennium/millimil-trees.csv", False),
        ("sublink/sublink_mpb_1030.hdf5", False),
    ],
)
def test_sample_trees_have_the_expected_sizes(samples, file, renumber):
    entry = next(each for each in json.loads((samples / "expected.json").read_text()) if each["file"] == file)
    expected = entry["renumbered"] if renumber else entry

    report = load(*samples.glob(file), box_size=entry["box_size_hint"], renumber=renumber)

    rows = stored(report.table)
    sizes = Counter(row["treeRootId"] for row in rows)
    root, size = sizes.most_common(1)[0]
    top = next(row for row in rows if row["treeRootId"] == root)
    branch = sum(top["treeNodeId"] <= row["treeNodeId"] <= top["mainLeafId"] for row in rows)
    figures = expected["trees"], expected["largest_tree"], expected["main_branch"]
    assert (len(sizes), size, branch) == figures
    assert (report.trees.count, report.trees.largest, report.trees.main_branch) == figures
    assert report.trees.kept == (not renumber and file.startswith(("cosmosim", "millennium", "sublink")))


def test_millennium_keeps_its_ids_and_gains_ranges_that_hold_exactly_the_progenitors(samples):
    rows = stored(load(samples / "millennium/millimil-trees.csv", box_size=62.5).table)
    descendants, subtrees = {row["haloId"]: row["descendantId"] for row in rows}, defaultdict(set)
    for halo in descendants:
        ancestor = halo
        while ancestor != -1:
            subtrees[ancestor].add(halo)
            ancestor = descendants[ancestor]

    for row in rows:
        assert row["treeNodeId"] == row["haloId"]
        assert set(range(row["treeNodeId"], row["lastProgId"] + 1)) == subtrees[row["haloId"]]


def depth_first_export(seed):
    forest = random_forest(seed)
    numbered = walk(forest)
    columns = {name: np.array([numbered[each][name] for each in forest["id"].tolist()]) for name in TREE_COLUMNS}
    return {"haloId": columns.pop("treeNodeId"), "snapnum": forest["snapnum"], **columns}, numbered


@pytest.mark.parametrize("seed", range(2))
def test_a_depth_first_source_gains_the_links_that_it_lacks(tmp_path, seed):
    export, numbered = depth_first_export(seed)
    given = {name: export[name] for name in ("haloId", "descendantId", "snapnum", "lastProgId")}

    table = load(write_csv(tmp_path / "export.csv", given)).table

    assert tree_ids(table, "haloId") == {each["treeNodeId"]: each for each in numbered.values()}


def test_links_derived_for_an_export_with_rows_missing_are_never_wrong(tmp_path):
    export, numbered = depth_first_export(3)
    whole = {each["treeNodeId"]: each for each in numbered.values()}
    given = {name: values for name, values in export.items() if name not in ("firstProgId", "nextProgId")}

    report = load(write_csv(tmp_path / "export.csv", given, np.random.default_rng(3).random(300) < 0.7))

    found = tree_ids(report.table, "haloId")
    assert report.trees.kept
    for node, links in found.items():
        unknowable = {} if links["descendantId"] in found else {"nextProgId": -1}
        assert links == whole[node] | unknowable


@pytest.mark.parametrize(
    "rows",
    [
        ["1,-1,2,4", "2,1,1,4", "3,1,1,3", "4,2,0,4"],
        ["1,2,0,1", "2,-1,1,2"],
        ["1,-1,1,3", "2,-1,1,2", "3,1,0,3"],
        ["1,-1,1,1", "2,1,0,2"],
    ],
    ids=["breadth first", "descendant later", "trees interleaved", "range too short"],
)
def test_ids_that_only_look_depth_first_are_replaced(tmp_path, rows):
    report = load(write_text(tmp_path / "export.csv", "haloId,descendantId,snapnum,lastProgId", *rows))

    assert not report.trees.kept
    assert "haloId is not a depth-first rank" in str(report)
    assert {"descendantId_orig", "lastProgId_orig"} < stored(report.table)[0].keys()


def test_renumbering_keeps_the_clashing_columns(samples):
    rows = stored(load(samples / "cosmosim/mdr1-fofmtree.csv", box_size=1000, renumber=True).table)
    nodes = {row["fofTreeId"]: row["treeNodeId"] for row in rows}

    for row in rows:
        is_root = row["descendantId_orig"] == row["fofTreeId"]
        assert row["descendantId"] == (-1 if is_root else nodes.get(row["descendantId_orig"], -1))


def test_a_link_may_skip_a_snapshot(tmp_path):
    table = load(write_text(tmp_path / "two.csv", "id,desc_id,snapnum", "1,2,3", "2,,5")).table

    assert {row["snapnum"]: row["treeNodeId"] for row in stored(table)} == {3: 100000001, 5: 100000000}


def test_a_subhalo_stays_in_the_tree_of_its_descendant_and_not_of_its_host(tmp_path):
    file = write_text(tmp_path / "sub.csv", "id,desc_id,pid,snapnum", "1,-1,-1,1", "2,-1,-1,1", "3,1,-1,0", "4,2,3,0")

    ids = tree_ids(load(file).table)

    assert ids[4]["treeRootId"] == ids[2]["treeRootId"] != ids[3]["treeRootId"]


def test_rockstar_descendants_are_in_the_next_snapshot_whatever_the_order_of_the_files(tmp_path):
    files = [
        write_rockstar(tmp_path, "01024", (0, -1, 9e12)),
        write_rockstar(tmp_path, 10, (0, -1, 2e12), (1, 0, 3e12)),
        write_rockstar(tmp_path, 9, (1, 1, 1e12)),
    ]

    report, joined = load(*files), load(*files, across_gaps=True)

    rows = {(row["snapnum"], row["ID"]): row for row in stored(report.table)}
    assert report.table.snapshots == (9, 10, 1024)
    assert report.table.primary_key == ("snapnum", "ID")
    assert rows[9, 1]["descendantId"] == rows[10, 1]["treeNodeId"]
    assert rows[10, 1]["descendantId"] == -1
    assert "--across-gaps" in str(report)
    assert (joined.trees.count, joined.trees.largest) == (2, 3)


def test_one_snapshot_makes_no_trees(samples):
    report = load(samples / "rockstar/out_20.list")

    assert report.table.tree is None
    assert "missing" not in str(report)


@pytest.mark.parametrize("length", [2, 3, 4, 9])
def test_a_cycle_is_refused_with_its_place_and_its_ids(tmp_path, length):
    ring = [f"{10 + step},{10 + (step + 1) % length},{step}" for step in range(length)]
    file = write_text(tmp_path / "ring.csv", "id,desc_id,snapnum", "1,-1,5", "2,11,0", *ring)

    with pytest.raises(InputError, match=rf"ring.csv, line 4: .*cycle of {length} rows \(10 -> 11 .*Mend desc_id"):
        load(file)
