"""Gives depth-first ids to forests that fit in memory.

Links are followed by pointer jumping, so a forest takes about log2(depth) passes and no recursion.
"""

from dataclasses import dataclass

import numpy as np

from tapservice.metadata import Tree

NONE = -1
TREE_STEP = 10**8
LINKS = ("node", "root", "descendant", "first_progenitor", "next_progenitor", "main_leaf", "last_progenitor")


@dataclass(frozen=True)
class TreeIds:
    """One int64 for each row, in the order of the input. The fields are those of `metadata.Tree`."""

    node: np.ndarray
    root: np.ndarray
    descendant: np.ndarray
    first_progenitor: np.ndarray
    next_progenitor: np.ndarray
    main_leaf: np.ndarray
    last_progenitor: np.ndarray

    def columns(self, names: Tree) -> dict[str, np.ndarray]:
        return {getattr(names, link): getattr(self, link) for link in LINKS}


def number_trees(parents: np.ndarray, mass: np.ndarray) -> TreeIds:
    """Number a forest, where `parents` holds the row of each row's descendant (or host), or -1 for a root.

    Trees come in the order of their roots' rows, and progenitors by falling `mass` and then by row.
    """
    ranks = rank_in_trees(parents, np.arange(len(parents)), mass, None)
    step = id_step(TREE_STEP, int(ranks.node.max(initial=0)))
    return offset_by_root(ranks, np.cumsum(parents == NONE)[ranks.root] * step)


def id_step(usual: int, largest: int) -> int:
    """Return the power of ten, `usual` or more, that leaves room in an id for numbers up to `largest`."""
    return max(usual, 10 ** len(str(largest)))


def offset_by_root(in_tree: TreeIds, root_ids: np.ndarray) -> TreeIds:
    """Turn ranks within trees into ids."""
    ranks = {link: getattr(in_tree, link) for link in LINKS if link != "root"}
    return TreeIds(root=root_ids, **{link: np.where(rank < 0, NONE, root_ids + rank) for link, rank in ranks.items()})


class IdIndex:
    """Finds the rows that hold given ids."""

    def __init__(self, ids: np.ndarray) -> None:
        self._rows = np.argsort(ids)
        self._ids = ids[self._rows]

    def find(self, wanted: np.ndarray) -> np.ndarray:
        """Return the row of each id, or -1."""
        found = np.full(len(wanted), NONE)
        if len(self._ids):
            order = np.argsort(wanted)  # searching in order stays in the cache, which more than pays for the sort
            at = np.searchsorted(self._ids, wanted[order]).clip(max=len(self._ids) - 1)
            found[order] = np.where(self._ids[at] == wanted[order], self._rows[at], NONE)
        return found

    def repeat(self) -> tuple[int, int] | None:
        """Return two rows that share an id, if any do."""
        repeated = self._ids[1:][self._ids[1:] == self._ids[:-1]]
        if not len(repeated):
            return None
        first, second = np.sort(self._rows[self._ids == repeated[0]])[:2]
        return int(first), int(second)


def rank_in_trees(parents: np.ndarray, ids: np.ndarray, mass: np.ndarray | None, main: np.ndarray | None) -> TreeIds:
    """Return every link as a depth-first rank within its tree, except `root`, which is a row.

    `parents` holds the row of each row's descendant, or -1. Progenitors that are flagged in `main` come first, and the
    rest by falling `mass` and then by id.
    """
    sizes = _subtree_sizes(parents)
    is_root = parents == NONE
    siblings = _siblings_in_order(parents, ids, mass, main)
    is_first = np.diff(parents[siblings], prepend=NONE) != 0
    before = np.cumsum(sizes[siblings]) - sizes[siblings]
    from_parent = (~is_root).astype(np.int64)
    from_parent[siblings] += before - np.maximum.accumulate(np.where(is_first, before, 0))
    ranks, roots = _sum_to_roots(parents, from_parent)

    last = ranks + sizes - 1
    # With the trees laid end to end, a main branch runs on to the next leaf.
    tree_sizes = np.where(is_root, sizes, 0)
    positions = (np.cumsum(tree_sizes) - tree_sizes)[roots] + ranks
    leaves = np.full(len(parents), len(parents))
    leaves[positions[sizes == 1]] = positions[sizes == 1]
    next_leaves = np.minimum.accumulate(leaves[::-1])[::-1]
    return TreeIds(
        node=ranks,
        root=roots,
        descendant=np.where(is_root, NONE, ranks - from_parent),
        first_progenitor=np.where(sizes > 1, ranks + 1, NONE),
        next_progenitor=np.where(~is_root & (last < last[parents]), last + 1, NONE),
        main_leaf=ranks + next_leaves[positions] - positions,
        last_progenitor=last,
    )


def _subtree_sizes(parents: np.ndarray) -> np.ndarray:
    sizes = np.ones(len(parents), np.int64)
    ancestors = parents.astype(np.int64)
    rows = np.flatnonzero(ancestors != NONE)
    for _ in range(len(parents).bit_length() + 1):
        if not len(rows):
            return sizes
        targets = ancestors[rows]
        np.add.at(sizes, targets, sizes[rows])
        ancestors[rows] = further = ancestors[targets]
        rows = rows[further != NONE]
    raise ValueError(f"The links from row {rows[0]} end in a cycle.")


def _sum_to_roots(parents: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sum of `values` on each row's way to its root, and that root."""
    sums = values.copy()
    ancestors = np.where(parents == NONE, np.arange(len(parents)), parents)
    rows = np.flatnonzero(ancestors[ancestors] != ancestors)
    while len(rows):
        targets = ancestors[rows]
        sums[rows] += sums[targets]
        ancestors[rows] = further = ancestors[targets]
        rows = rows[parents[further] != NONE]
    return sums, ancestors


def _siblings_in_order(
    parents: np.ndarray, ids: np.ndarray, mass: np.ndarray | None, main: np.ndarray | None
) -> np.ndarray:
    """Return the rows that share their descendant with another, grouped by it, main progenitor first."""
    family_sizes = np.bincount(parents + 1, minlength=1)
    rows = np.flatnonzero((parents != NONE) & (family_sizes[parents + 1] > 1))
    keys = [ids[rows]]
    if mass is not None:
        keys.append(-mass[rows].astype(np.float64))  # NaN sorts last
    if main is not None:
        keys.append(main[rows] == 0)
    return rows[np.lexsort([*keys, parents[rows]])]
