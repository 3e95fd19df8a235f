"""Finds descendants from shared particles, after Appendix C of Riebe et al. (2011)."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ingest.batches import Columns, sort_columns
from ingest.disk import DiskArray
from ingest.trees.numbering import NONE

MIN_SHARED = 13
BYTES_PER_MEMBER = 120


class GroupMembers:
    """The particles in one snapshot's groups, on disk in order of their ids."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.ids = DiskArray(folder / "member-ids", np.int64)
        self.groups = DiskArray(folder / "member-groups", np.int32)

    def write(self, batches: Iterable[Columns], memory: int) -> None:
        """Take batches of `ids` and `groups`, in any order."""
        self.ids.path.touch()
        for batch in sort_columns(batches, "ids", self.folder, memory):
            self.ids.append(batch["ids"])
            self.groups.append(batch["groups"])


def main_descendants(earlier: GroupMembers, later: GroupMembers, group_count: int, memory: int) -> NDArray[np.int64]:
    """Return for each earlier group the later one that has most of its particles, or NONE below MIN_SHARED.

    Of later groups with equal shares, the one with the lower number wins.
    """
    pairs, shares = _count_shared(earlier, later, memory // BYTES_PER_MEMBER)
    progenitors, candidates = np.divmod(pairs[shares >= MIN_SHARED], 1 << 32)
    best_first = np.lexsort((candidates, -shares[shares >= MIN_SHARED]))
    linked, best = np.unique(progenitors[best_first], return_index=True)
    descendants = np.full(group_count, NONE)
    descendants[linked] = candidates[best_first[best]]
    return descendants


def _count_shared(earlier: GroupMembers, later: GroupMembers, step: int) -> tuple[NDArray, NDArray]:
    """Return each pair of groups that share particles, as earlier * 2^32 + later, and how many they share."""
    pairs = np.empty(0, np.int64)
    shares: NDArray = np.empty(0)
    start = later_start = 0
    while start < len(earlier.ids) and later_start < len(later.ids):
        rows, later_rows = slice(start, start + step), slice(later_start, later_start + step)
        ids, later_ids = earlier.ids[rows], later.ids[later_rows]
        matches = np.minimum(later_ids.searchsorted(ids), len(later_ids) - 1)
        shared = later_ids[matches] == ids
        found = earlier.groups[rows][shared].astype(np.int64) << 32 | later.groups[later_rows][matches[shared]]
        found, counts = np.unique(found, return_counts=True)
        pairs, inverse = np.unique(np.concatenate([pairs, found]), return_inverse=True)
        shares = np.bincount(inverse, np.concatenate([shares, counts]))
        settled = min(ids[-1], later_ids[-1])
        start += int(ids.searchsorted(settled, "right"))
        later_start += int(later_ids.searchsorted(settled, "right"))
    return pairs, shares
