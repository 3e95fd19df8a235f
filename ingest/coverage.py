"""Counts how much of each snapshot a set of files holds, according to their headers. Appended files add to it."""

import json
from collections.abc import Iterable
from dataclasses import dataclass

from tapservice.metadata import Table

_KEY = "holdings"  # in a table's provenance


@dataclass(frozen=True)
class Coverage:
    snapnum: int | None  # None for files that span all snapshots, as tree files do
    chunks: int = 0  # a bit mask of the chunk files that are present
    chunk_count: int = 0  # a lower bound on the number of chunk files
    rows: int = 0
    total: int | None = None  # the rows of all chunks, if a header counts them

    @property
    def is_incomplete(self) -> bool:
        """A missing chunk may have been empty, so the row count decides where it is known."""
        return self.chunks.bit_count() < self.chunk_count if self.total is None else self.rows < self.total


def merge_coverage(coverages: Iterable[Coverage]) -> tuple[Coverage, ...]:
    """Add up the counts of each snapshot."""
    found: dict[int | None, Coverage] = {}
    for each in coverages:
        known = found.get(each.snapnum, Coverage(each.snapnum))
        found[each.snapnum] = Coverage(
            each.snapnum,
            known.chunks | each.chunks,
            max(known.chunk_count, each.chunk_count),
            known.rows + each.rows,
            each.total if known.total is None else known.total,
        )
    return tuple(found.values())


def as_provenance(coverages: Iterable[Coverage]) -> dict[str, list[list[int | str | None]]]:
    return {_KEY: [[c.snapnum, f"{c.chunks:x}", c.chunk_count, c.rows, c.total] for c in coverages]}


def stored_coverage(table: Table | None) -> tuple[Coverage, ...]:
    stored = json.loads(table.provenance.get(_KEY, "[]")) if table else []
    return tuple(Coverage(snapnum, int(chunks, 16), *counts) for snapnum, chunks, *counts in stored)
