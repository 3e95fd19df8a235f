"""Detects whether a table is incomplete, from the counts in its files' headers and from where its rows lie."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ingest.coverage import Coverage, as_provenance, merge_coverage, stored_coverage
from ingest.loader.provenance import read_provenance, with_provenance
from ingest.source import Source
from tapservice.metadata import Completeness, Table

_SLABS = 256
# Haloes cluster, so about this many count as one independent, random point.
_ROWS_PER_POINT = 4
_SIGNIFICANCE = 1e-6
_MOST_OF_THE_BOX = 0.9


@dataclass
class Occupancy:
    """Which slabs of the box hold a row, along each axis."""

    slabs: np.ndarray = field(default_factory=lambda: np.zeros((3, _SLABS), bool))

    def add(self, positions: np.ndarray, box_size: float) -> None:
        """`positions` has a row for each axis."""
        for slabs, values in zip(self.slabs, positions, strict=True):
            if not slabs.all():
                slabs[(values[np.isfinite(values)] / box_size % 1 * _SLABS).astype(int) % _SLABS] = True

    def region(self, fullest: int, total: int) -> Completeness:
        """Report a region if a complete table, with `fullest` rows in a snapshot, would hardly leave such gaps."""
        # A few haloes that stay together through many snapshots count as one point each.
        points = max(fullest / _ROWS_PER_POINT, min(fullest, total / 50, _ROWS_PER_POINT))
        share = chance = 1.0
        if points < 2 or not self.slabs.any(axis=1).all():
            return Completeness()
        for slabs in self.slabs:
            filled = np.flatnonzero(slabs)
            *_, second, widest = sorted([0, *(np.diff(filled, append=filled[0] + _SLABS) - 1).tolist()])
            share *= 1 - widest / _SLABS
            # A lattice, or a few clumps, leave several wide gaps. Only one that stands out is evidence.
            chance *= min(1, points * (1 - (widest - second) / _SLABS) ** (points - 1))
        if chance > _SIGNIFICANCE or share > _MOST_OF_THE_BOX:
            return Completeness()
        return Completeness("region", share, f"its rows lie within {percent(share)} of the box's volume")


def percent(fraction: float) -> str:
    return f"{np.format_float_positional(100 * fraction, 3, fractional=False, trim='-')}%"


def with_completeness(table: Table, source: Source, occupancy: Occupancy, rows: int, old: Table | None) -> Table:
    """Set the completeness of the new files together with `old`. `rows` counts the largest new snapshot."""
    earlier, held = read_provenance(old, "completeness"), stored_coverage(old)
    new, total = source.holdings, table.row_count + (old.row_count if old else 0)
    if old:
        # Without the counts of a snapshot's earlier files, we cannot tell what it lacks.
        unknown = {None, *old.snapshots} - {each.snapnum for each in held}
        new = tuple(each for each in new if each.snapnum not in unknown)
        snapshots = max(len({*old.snapshots, *table.snapshots}), 1)
        rows = max(rows, earlier.get("rows", 0), total // snapshots)
        _add_published(occupancy, old, earlier.get("slabs", ""))
    holdings = merge_coverage((*held, *new))
    fragment = source.fragment or earlier.get("fragment", "")
    region = occupancy.region(rows, total)
    found = _missing_rows(holdings) or (Completeness("fragment", None, fragment) if fragment else region)
    slabs = "" if region.is_whole else np.packbits(occupancy.slabs).tobytes().hex()
    noted = {"fragment": fragment, "slabs": slabs, "rows": rows}
    return with_provenance(replace(table, completeness=found), completeness=noted, **as_provenance(holdings))


def _add_published(occupancy: Occupancy, old: Table, slabs: str) -> None:
    if slabs:
        occupancy.slabs |= np.unpackbits(np.frombuffer(bytes.fromhex(slabs), np.uint8)).reshape(3, -1).astype(bool)
    elif old.box_size:
        spreads = [old.column(old.roles[axis]).distribution for axis in "xyz"]
        ends = [(each.minimum, each.maximum) if each else (math.nan, math.nan) for each in spreads]
        spans = [np.linspace(low, min(high, low + old.box_size), 2 * _SLABS) for low, high in ends]
        occupancy.add(np.array(spans), old.box_size)


def _missing_rows(holdings: tuple[Coverage, ...]) -> Completeness | None:
    if not (short := [each for each in holdings if each.is_incomplete]):
        return None
    first = short[0]
    of = "" if first.snapnum is None else f" of snapshot {first.snapnum}"
    if first.total is None:
        reason = f"it was loaded from {first.chunks.bit_count():,} of at least {first.chunk_count:,} files{of}"
    else:
        reason = f"its files hold {first.rows:,} of {first.total:,} rows{of}"
    if others := len(short) - 1:
        reason += f", and rows of {others} other snapshot{'s' * (others > 1)} are missing too"
    is_counted = all(each.total is not None for each in holdings)
    fraction = sum(each.rows for each in holdings) / sum(each.total or 0 for each in holdings) if is_counted else None
    return Completeness("fragment", fraction, reason)
