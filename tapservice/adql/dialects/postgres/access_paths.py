"""Describes the ways in which a rewrite can make PostgreSQL read a table, whatever its planner expects."""

from collections.abc import Sequence
from dataclasses import dataclass

from tapservice.adql.spatial.keyed_tables import Snapshots
from tapservice.adql.tree import AccessPath, Expr, TableRef

REPEATED = "repeated"


@dataclass
class Probe(AccessPath):
    """Looks up the rows that meet the conditions, anew for each row of the tables before it."""


@dataclass
class Repeat(AccessPath):
    """Gives each row that meets the conditions once for each element of the array, which is in the column REPEATED."""

    array: Expr


@dataclass
class ParallelProbe(AccessPath):
    """Does as Probe for a range of one indexed column, in a form that parallel workers can share."""

    column: str
    low: Expr
    high: Expr


@dataclass
class KeyLookup(AccessPath):
    """Looks up the rows that meet the conditions in each of some ranges of their spatial key."""

    rows: TableRef  # the table, or the subqueries round it, through which a range reaches its index
    key: Expr
    ranges: Expr
    snapshots: Snapshots | None  # those to try in turn, if the index begins with one and the query names none
    hints: Sequence[Expr]

    @property
    def inputs(self) -> Sequence[Expr]:
        return [self.ranges, *self.conditions]


@dataclass
class NoStatistics(AccessPath):
    """Reads the whole table in a form of which the planner has no statistics."""
