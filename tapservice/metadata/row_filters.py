"""Describes the rows of a table that a query can need, so that a store may skip the others.

A filter may let more rows through than matter, but never fewer. The query still applies its own conditions.
"""

from __future__ import annotations

from collections.abc import Sequence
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
