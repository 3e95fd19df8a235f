"""How much of each snapshot some files hold, by their own account. Later files add to it."""

import json
from collections.abc import Iterable
from dataclasses import dataclass

from tapservice.metadata import Table

_KEY = "holdings"  # in a table's provenance


@dataclass(frozen=True)
class Holding:
    snapnum: int | None  # None for files that run across the snapshots, as those of trees do
    chunks: int = 0  # a bit for each chunk that is there
    chunk_count: int = 0  # the least that there must be
    rows: int = 0
    total: int | None = None  # the rows of all chunks, if a header counts them

    @property
    def is_short(self) -> bool:
        """Chunks that are missing may have been empty, so the count of rows comes first."""
        return self.chunks.bit_count() < self.chunk_count if self.total is None else self.rows < self.total


def joined(holdings: Iterable[Holding]) -> tuple[Holding, ...]:
    """Return one holding for each snapshot."""
    found: dict[int | None, Holding] = {}
    for each in holdings:
        known = found.get(each.snapnum, Holding(each.snapnum))
        found[each.snapnum] = Holding(
            each.snapnum,
            known.chunks | each.chunks,
            max(known.chunk_count, each.chunk_count),
            known.rows + each.rows,
            each.total if known.total is None else known.total,
        )
    return tuple(found.values())


def as_provenance(holdings: Iterable[Holding]) -> dict[str, str]:
    return {_KEY: json.dumps([[h.snapnum, f"{h.chunks:x}", h.chunk_count, h.rows, h.total] for h in holdings])}


def holdings_of(table: Table | None) -> tuple[Holding, ...]:
    stored = json.loads(table.provenance.get(_KEY, "[]")) if table else []
    return tuple(Holding(snapnum, int(chunks, 16), *counts) for snapnum, chunks, *counts in stored)
