"""Describes what an engine without tables of its own must be handed before it can run a query."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from tapservice.metadata import Column, Table
from tapservice.metadata.row_filters import EVERY_ROW, RowFilter, all_of, any_of

FEWEST_ROWS = 100_000  # a scan of fewer takes no longer than a driver


@dataclass(eq=False)
class Step:
    """A query that is run ahead of the main one."""

    sql: str = ""
    inputs: tuple[str, ...] = ()  # the names of the scans and stored subqueries that it reads


@dataclass(frozen=True, eq=False)
class Driver:
    """A step whose rows, such as the ids of some haloes, say which rows of another table the query can need."""

    step: Step
    to_filter: Callable[[list[Any]], RowFilter]  # of the step's columns, as numpy arrays without NULLs
    most_rows: int  # with more, it is of no use


@dataclass(frozen=True)
class LateFilter:
    """All or any of some filters, of which some are known only when their drivers have run."""

    needs_all: bool
    parts: tuple[RowFilter | Driver | LateFilter, ...] = ()

    @property
    def drivers(self) -> list[Driver]:
        nested = [driver for each in self.parts if isinstance(each, LateFilter) for driver in each.drivers]
        return [each for each in self.parts if isinstance(each, Driver)] + nested

    def resolved(self, found: Mapping[Driver, RowFilter]) -> RowFilter:
        """Return the filter as far as it is known."""

        def known(part: RowFilter | Driver | LateFilter) -> RowFilter:
            if isinstance(part, LateFilter):
                return part.resolved(found)
            return found.get(part, EVERY_ROW) if isinstance(part, Driver) else part

        return (all_of if self.needs_all else any_of)(map(known, self.parts))


@dataclass(frozen=True)
class Ranking:
    """Only the rows with the largest values of a column matter, or those with the smallest."""

    column: str
    descending: bool
    count: int
    step: Step  # gives the first `count` values. From any part of the table, the last of them is a limit for the whole.
    thresholds: tuple[int | float, ...]  # that ever larger parts of the table reach


@dataclass(frozen=True)
class Narrowing:
    """How to find the rows of a scan that the query can need."""

    row_filter: RowFilter = EVERY_ROW
    late: LateFilter = LateFilter(needs_all=True)
    ranking: Ranking | None = None
    is_large: bool = False  # else it is narrowed only in memory, for the sake of the tables that it drives
    # For a scan that a driver reads: the rows that pass its own conditions, and the share that they are likely to be.
    own_rows: Step | None = None
    share: float = 1


@dataclass(frozen=True)
class ReadingPlan:
    """All that the process that runs a query must know to narrow its scans. It is small, and can be pickled."""

    scans: Mapping[str, Narrowing] = field(default_factory=dict)
    # Subqueries that are run once, so that the drivers and the query see the same rows. Each reads only earlier ones.
    stored: Mapping[str, Step] = field(default_factory=dict)
    fewest_rows: int = FEWEST_ROWS


@dataclass(frozen=True)
class Scan:
    """One use of a stored table. The SQL reads it under `name`, and its columns under their `sql_name`."""

    name: str
    table: Table
    columns: tuple[Column, ...]  # those that the query uses, and at least one
    row_filter: RowFilter = EVERY_ROW  # what is known before the query runs
    alias: str = ""  # that of its reference in the bound tree
    limit: int | None = None  # any so many rows of the table or view will do
    drivers: tuple[Driver, ...] = ()
    ranking: Ranking | None = None

    @property
    def is_narrowed_late(self) -> bool:
        return bool(self.drivers or self.ranking)
