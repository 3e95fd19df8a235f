"""Builds the merger trees and the substructure trees of friends-of-friends groups."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ingest.batches import Columns
from ingest.finders.base import FinderResults
from ingest.finders.fof import columns
from ingest.finders.fof.hierarchy import read_groups
from ingest.finders.schema import CELL
from ingest.trees.matching import GroupMembers, main_descendants
from ingest.trees.numbering import NONE, number_trees

ROOT_THRESHOLD = 200  # a group of the last snapshot with more particles than this has a merger tree
_COPIED = ["NInFile", *(column.name for column in columns.BODY if column not in CELL)]


def merger_trees(results: FinderResults, length: float) -> Columns:
    """Return the large groups of the last snapshot and all their progenitors, with their tree ids."""
    parts: list[Columns] = []
    later, later_nodes, node_count = None, np.empty(0, int), 0
    for snapnum, folder in reversed(list(results.folders.items())):
        groups = _with_constants(read_groups(folder, length, _COPIED), snapnum=snapnum, descendant=NONE)
        if later:
            descendants = main_descendants(GroupMembers(folder), GroupMembers(later), len(groups["np"]), results.memory)
            groups["descendant"] = later_nodes[descendants]
        in_tree = groups["descendant"] != NONE if later else groups["np"] > ROOT_THRESHOLD
        parts.append({name: values[in_tree] for name, values in groups.items()})
        if not in_tree.any():
            break
        # Each group's row among all nodes. A descendant of NONE picks the extra entry at the end.
        later_nodes = np.append(np.where(in_tree, node_count + np.cumsum(in_tree) - 1, NONE), NONE)
        later, node_count = folder, node_count + int(in_tree.sum())
    nodes = _concatenate(parts)
    ids = number_trees(nodes["descendant"], nodes["np"])
    tree_snapnums = np.unique(nodes["snapnum"], return_inverse=True)[1]
    return nodes | ids.columns(columns.MERGER_TREE) | {"treeSnapnum": tree_snapnums}


def substructure_trees(folders: Mapping[int, Path], lengths: Sequence[float]) -> Columns:
    """Return the groups of every level, latest snapshot first, with `snapnum`, `level` and their tree ids."""
    parts = []
    start = level_start = 0
    for snapnum in reversed(list(folders)):
        for level, length in enumerate(lengths):
            groups = read_groups(folders[snapnum], length)
            count = len(groups["host"])
            host_rows = level_start + groups["host"].astype(np.int64) if level else np.full(count, NONE)
            parts.append(_with_constants(groups | {"host": host_rows}, snapnum=snapnum, level=level))
            start, level_start = start + count, start
    nodes = _concatenate(parts)
    return nodes | number_trees(nodes["host"], nodes["np"]).columns(columns.SUBSTRUCTURE_TREE)


def _with_constants(groups: Columns, **constants: int) -> Columns:
    return groups | {name: np.full(len(groups["NInFile"]), value) for name, value in constants.items()}


def _concatenate(parts: Sequence[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
