"""Depth-first ids for forests that fit in memory.

Each walk along the links doubles its stride, so a forest takes about log2(depth) passes and no recursion.
"""

from dataclasses import dataclass

import numpy as np

from tapservice.errors import InputError
from tapservice.metadata import Tree

NONE = -1
TREE_STEP = 10**8
LINKS = ("node", "root", "descendant", "first_progenitor", "next_progenitor", "main_leaf", "last_progenitor")


class CycleError(InputError):
    """The links return to where they began. `rows` are the rows of one such cycle, each followed by its descendant."""

    def __init__(self, rows: list[int]) -> None:
        super().__init__(f"The links of rows {rows[:8]} form a cycle, so they make no tree. Mend one of these links.")
        self.rows = rows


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


def number_trees(
    ids: np.ndarray,
    descendant_ids: np.ndarray,
    *,
    mass: np.ndarray | None = None,
    snapshots: np.ndarray | None = None,
    main: np.ndarray | None = None,
    root_ranks: np.ndarray | None = None,
    step: int = TREE_STEP,
) -> TreeIds:
    """Number a forest of merger trees, or of substructure trees if `descendant_ids` are hosts.

    A row is a root if its descendant is -1, itself or absent. Progenitors come in this order: those flagged in `main`,
    then by falling `mass`, then by id. Roots rank by latest snapshot and then as given, unless `root_ranks` (one value
    for each row, read only at roots) says otherwise. `step` grows tenfold until it holds the largest tree.
    """
    rows = np.arange(len(ids))
    index = IdIndex(ids)
    if repeat := index.repeat():
        raise InputError(f"Rows {repeat[0]} and {repeat[1]} have the same id, {ids[repeat[0]]}. Ids must be distinct.")
    parents = index.find(descendant_ids)
    parents[(parents == rows) | (descendant_ids == NONE)] = NONE
    roots = rows[parents == NONE]
    ranks = np.zeros(len(ids), np.int64)
    if root_ranks is None:
        latest_first = roots if snapshots is None else roots[np.argsort(-snapshots[roots], kind="stable")]
        ranks[latest_first] = np.arange(len(roots))
    else:
        ranks[roots] = root_ranks[roots]
        if IdIndex(ranks[roots]).repeat() or (ranks < 0).any():
            raise ValueError("The ranks of the roots must be distinct and not negative.")
    places = place_in_trees(parents, ids, mass, main)
    step = step_for(int(places.last_progenitor.max(initial=0)) + 1, step)
    return offset_by_root(places, (ranks[places.root] + 1) * step)


def step_for(largest_tree: int, step: int = TREE_STEP) -> int:
    """Return the distance between the ids of neighbouring roots."""
    while step < largest_tree:
        step *= 10
    return step


def offset_by_root(places: TreeIds, root_ids: np.ndarray) -> TreeIds:
    """Turn ranks within trees into ids."""
    ranks = {link: getattr(places, link) for link in LINKS if link != "root"}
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


def place_in_trees(parents: np.ndarray, ids: np.ndarray, mass: np.ndarray | None, main: np.ndarray | None) -> TreeIds:
    """Return every link as a depth-first rank within its tree, except `root`, which is a row.

    `parents` holds the row of each row's descendant, or -1.
    """
    sizes = _subtree_sizes(parents)
    is_root = parents == NONE
    siblings = _siblings_in_order(parents, ids, mass, main)
    eldest = np.diff(parents[siblings], prepend=NONE) != 0
    before = np.cumsum(sizes[siblings]) - sizes[siblings]
    from_parent = (~is_root).astype(np.int64)
    from_parent[siblings] += before - np.maximum.accumulate(np.where(eldest, before, 0))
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


def cycle_from(parents: np.ndarray, row: int) -> list[int]:
    """Return the cycle that the links from `row` end in, starting at its first row."""
    visited: dict[int, int] = {}
    while row not in visited:
        visited[row] = len(visited)
        row = int(parents[row])
    cycle = list(visited)[visited[row] :]
    start = cycle.index(min(cycle))
    return cycle[start:] + cycle[:start]


def _subtree_sizes(parents: np.ndarray) -> np.ndarray:
    sizes = np.ones(len(parents), np.int64)
    above = parents.astype(np.int64)
    rows = np.flatnonzero(above != NONE)
    for _ in range(len(parents).bit_length() + 1):
        if not len(rows):
            return sizes
        targets = above[rows]
        np.add.at(sizes, targets, sizes[rows])
        above[rows] = further = above[targets]
        rows = rows[further != NONE]
    raise CycleError(cycle_from(parents, int(rows[0])))


def _sum_to_roots(parents: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sum of `values` on each row's way to its root, and that root."""
    sums = values.copy()
    above = np.where(parents == NONE, np.arange(len(parents)), parents)
    rows = np.flatnonzero(above[above] != above)
    while len(rows):
        targets = above[rows]
        sums[rows] += sums[targets]
        above[rows] = further = above[targets]
        rows = rows[parents[further] != NONE]
    return sums, above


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
