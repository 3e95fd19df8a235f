"""Computes the tree columns of a source whose own ids are depth-first ranks. They are kept, as papers cite them.

Exports often lack rows, so ids have gaps and links name rows that are absent. The source's ranges hold regardless, and
what it lacks is derived from them where possible, else from the rows present.
"""

import numpy as np
import pyarrow as pa

from ingest.batches import integers
from ingest.source import Source
from ingest.spill import ScratchSpace, records
from ingest.trees.forest import Forest
from ingest.trees.numbering import LINKS, NONE, TreeIds, rank_in_trees
from tapservice.metadata import Tree


class NotDepthFirstError(Exception):
    """The source's ids contradict its links at `row`."""

    def __init__(self, row: int) -> None:
        self.row = row


def repeated_columns(source: Source, own: Tree) -> dict[str, str]:
    """Return, for each of our links that merely repeats a column of the source, that column."""
    repeated = {link: name for link in LINKS if (name := getattr(own, link))}
    if own.node != source.roles["id"] and own.descendant == source.roles["descendant"]:
        del repeated["descendant"]  # it holds ids, not ranks
    return repeated


def keep_ids(scratch: ScratchSpace, source: Source, parents: np.ndarray, own: Tree) -> Forest:
    forest = Forest(scratch, source)
    forest.summary.kept = True
    repeated = repeated_columns(source, own)

    def read(rows: np.ndarray, batch: pa.RecordBatch) -> dict[str, np.ndarray]:
        ids, stated = (integers(batch, source.roles[role]) for role in ("id", "descendant"))
        fields = {link: integers(batch, name) for link, name in repeated.items()}
        return {"stated_descendant": np.where(stated == ids, NONE, stated), **fields}

    extents = []
    for nodes, parent in forest.whole_trees(parents, read, own.root):
        _require(nodes, (parent == NONE) == (nodes["parent"] == NONE))
        order = np.argsort(nodes["node"])
        nodes, parent = nodes.take(order), np.append(np.argsort(order), NONE)[parent[order]]
        ids, branch_lengths = _complete(nodes, parent, set(repeated))
        forest.add(nodes["row"], ids)

        _, first, tree, sizes = np.unique(ids.root, return_index=True, return_inverse=True, return_counts=True)
        forest.summary.add(sizes, branch_lengths[first])
        ends = ids.node[first]
        np.maximum.at(ends, tree, ids.last_progenitor)
        # Without a root column, a branch whose descendant is absent may well lie within another tree.
        whole = (nodes["stated_descendant"][first] == NONE) | bool(own.root)
        extents.append(records(start=ids.node[first], end=ends, row=nodes["row"][first])[whole])
    if extents:
        trees = np.concatenate(extents)
        trees = trees[np.argsort(trees["start"])]
        _require(trees[1:], trees["start"][1:] > trees["end"][:-1])
    return forest


def _require(nodes: np.ndarray, holds: np.ndarray) -> None:
    if not holds.all():
        raise NotDepthFirstError(int(nodes["row"][~holds].min()))


def _complete(nodes: np.ndarray, parent: np.ndarray, given: set[str]) -> tuple[TreeIds, np.ndarray]:
    """Check nodes that are sorted by rank, and return all their links, with the rows present on their main branches."""
    rank, linked = nodes["node"], parent != NONE
    _require(nodes, np.diff(rank, prepend=NONE) > 0)
    local = rank_in_trees(parent, rank, None, None)  # ranks among the rows that are present
    # Each linked part is in depth-first order if a walk that takes progenitors by rank meets its rows by rank.
    walk = np.lexsort((local.node, local.root))
    _require(nodes[walk[1:]], (np.diff(walk) > 0) | (local.node[walk[1:]] == 0))
    position = np.argsort(walk)

    def source_rank(link: np.ndarray) -> np.ndarray:
        return np.where(link == NONE, NONE, rank[walk[np.where(link == NONE, 0, position + link - local.node)]])

    last, sibling = source_rank(local.last_progenitor), source_rank(local.next_progenitor)
    root = nodes["root"] if "root" in given else rank[local.root]
    if "last_progenitor" in given:
        stated = nodes["last_progenitor"]
        _require(nodes, (stated >= last) & (~linked | (stated <= stated[parent])))
        _require(nodes, (sibling == NONE) | (sibling > stated))
        last, sibling = stated, np.where(linked & (stated < stated[parent]), stated + 1, NONE)
    elif "root" in given:
        trees, tree = np.unique(root, return_inverse=True)
        ends = np.full(len(trees), NONE)
        np.maximum.at(ends, tree, rank)
        last = np.where(nodes["stated_descendant"] == NONE, ends[tree], last)

    # The main progenitor has the next rank. If it is absent, no other progenitor replaces it.
    continues = np.append((parent[1:] == np.arange(len(rank) - 1)) & (np.diff(rank) == 1), False)
    leaves = np.flatnonzero(~continues)
    main_leaf = rank[leaves[np.searchsorted(leaves, np.arange(len(rank)))]]
    found = {
        "root": root,
        "first_progenitor": np.where(last > rank, rank + 1, NONE),
        "next_progenitor": sibling,
        "main_leaf": main_leaf,
        "last_progenitor": last,
    } | {link: nodes[link] for link in given}
    descendant = nodes["descendant"] if "descendant" in given else np.where(linked, rank[parent], NONE)
    found["descendant"] = np.where(descendant == rank, NONE, descendant)
    _require(nodes, found["descendant"] < rank)
    return TreeIds(**found), np.searchsorted(rank, found["main_leaf"], side="right") - np.arange(len(rank))
