"""Merger trees of friends-of-friends groups."""

from itertools import pairwise

import numpy as np

from ingest.disk import Columns
from ingest.finders.base import Findings
from ingest.finders.fof import columns
from ingest.finders.fof.hierarchy import concatenate, read_groups
from ingest.finders.schema import CELL
from ingest.trees.matching import Members, main_descendants
from ingest.trees.numbering import NONE, number_trees

ROOTS_EXCEED = 200  # particles
_COPIED = ["NInFile", *(column.name for column in columns.BODY if column not in CELL)]


def merger_trees(findings: Findings, length: float) -> Columns:
    """Return the large groups of the last snapshot and all their progenitors, with their tree ids."""
    backwards = list(reversed(list(findings.folders.items())))
    groups = read_groups(backwards[0][1], length, _COPIED)
    descendant_rows = np.full(len(groups["np"]), NONE)
    in_tree = groups["np"] > ROOTS_EXCEED
    parts, start = [_nodes(groups, in_tree, descendant_rows, backwards[0][0])], 0
    for (_, later), (snapnum, earlier) in pairwise(backwards):
        # The rows of the later groups among the nodes, and at the end one for a descendant of NONE to pick.
        rows = np.append(np.where(in_tree, start + np.cumsum(in_tree) - 1, NONE), NONE)
        start += int(in_tree.sum())
        groups = read_groups(earlier, length, _COPIED)
        descendant_rows = rows[main_descendants(Members(earlier), Members(later), len(groups["np"]), findings.memory)]
        in_tree = descendant_rows != NONE
        if not in_tree.any():
            break
        parts.append(_nodes(groups, in_tree, descendant_rows, snapnum))
    nodes = concatenate(parts)
    ids = number_trees(np.arange(len(nodes["np"])), nodes["descendant"], mass=nodes["np"])
    tree_snapnums = np.unique(nodes["snapnum"], return_inverse=True)[1]
    return nodes | ids.columns(columns.MERGER_TREE) | {"treeSnapnum": tree_snapnums}


def _nodes(groups: Columns, in_tree: np.ndarray, descendant_rows: np.ndarray, snapnum: int) -> Columns:
    extended = groups | {"descendant": descendant_rows, "snapnum": np.full(len(in_tree), snapnum)}
    return {name: values[in_tree] for name, values in extended.items()}
