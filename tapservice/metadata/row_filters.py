"""Describes the rows of a table that a query can need, so that a store may skip the others.

A filter may let more rows through than matter, but never fewer. The query still applies its own conditions.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class InRanges:
    """A numeric column's value lies in one of these closed ranges, which may overlap and come in any order.

    The ends are all integers or all floats, in lists or in numpy arrays. A single value is a range with equal ends.
    """

    column: str  # its `sql_name`, or a table's `sky_key`
    lows: Sequence[Any]
    highs: Sequence[Any]
    or_null: bool = False


@dataclass(frozen=True)
class AllOf:
    filters: tuple[RowFilter, ...] = ()


@dataclass(frozen=True)
class AnyOf:
    filters: tuple[RowFilter, ...] = ()


RowFilter = InRanges | AllOf | AnyOf
EVERY_ROW = AllOf()
NO_ROW = AnyOf()


def all_of(filters: Iterable[RowFilter]) -> RowFilter:
    parts = [part for each in filters for part in (each.filters if isinstance(each, AllOf) else [each])]
    return NO_ROW if NO_ROW in parts else parts[0] if len(parts) == 1 else AllOf(tuple(parts))


def any_of(filters: Iterable[RowFilter]) -> RowFilter:
    parts = [part for each in filters for part in (each.filters if isinstance(each, AnyOf) else [each])]
    return EVERY_ROW if EVERY_ROW in parts else parts[0] if len(parts) == 1 else AnyOf(tuple(parts))


def columns_in(row_filter: RowFilter) -> list[str]:
    if isinstance(row_filter, InRanges):
        return [row_filter.column]
    return list(dict.fromkeys(name for each in row_filter.filters for name in columns_in(each)))


def merged(ranges: InRanges, most: int | None = None) -> tuple[Any, Any]:
    """Return the ends of ascending ranges that do not overlap, as arrays. Beyond `most`, the closest are joined."""
    import numpy as np

    lows, highs = np.asarray(ranges.lows), np.asarray(ranges.highs)
    lows, highs = lows[lows <= highs], highs[lows <= highs]
    order = np.argsort(lows)
    lows, highs = lows[order], np.maximum.accumulate(highs[order])
    if not lows.size:
        return lows, highs
    gaps = np.flatnonzero(lows[1:] > highs[:-1])
    if most and len(gaps) >= most:
        widths = lows[gaps + 1].astype(float) - highs[gaps]
        gaps = np.sort(gaps[np.argsort(widths)[len(gaps) - most + 1 :]])
    return lows[np.append(0, gaps + 1)], highs[np.append(gaps, -1)]
