"""Describes the work of a query: how each table could be read, and how many rows are joined, sorted and returned."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple

from tapservice.adql import tree
from tapservice.adql.analysis.definitions import contributions
from tapservice.adql.tree import ColumnRef, Query, Select
from tapservice.metadata import Column, Table


class Lookup(NamedTuple):
    """A way to find the rows that matter without reading all the others."""

    kind: Literal["snapshot", "region", "value", "range", "order"]
    columns: tuple[Column, ...]
    rows: float  # that it finds, before the other conditions
    searches: float = 1
    is_indexed: bool = True
    is_clustered: bool = True  # the rows of one search lie together
    driver: str = ""  # in a join, the table whose rows say what to search for


@dataclass(eq=False)
class Read:
    """One use of a table."""

    alias: str  # that of its TableRef
    table: Table
    lookups: list[Lookup]
    snapshot_rows: float  # in the snapshots that the query names, or else in the table
    sampled_rows: float = 0  # that sim_sample tests
    share: float = 1  # of the reading, after which TOP has its rows
    stops_per_row: bool = False  # that TOP or EXISTS is in a subquery that runs for each row of another

    @property
    def at_once(self) -> "Read":
        """The same for an engine that answers a subquery for all outer rows together."""
        return replace(self, share=1) if self.stops_per_row else self

    @property
    def is_joined_by_shape(self) -> bool:
        """Whether shapes, and no ids, tie it to other tables."""
        return {each.kind for each in self.lookups if each.driver} - {"snapshot"} == {"region"}


class AllPairs(NamedTuple):
    """A join in which nothing says which rows belong together."""

    alias: str  # of the later side
    name: str
    pairs: float


@dataclass(eq=False)
class Workload:
    query: Query
    reads: list[Read] = field(default_factory=list)
    all_pairs: list[AllPairs] = field(default_factory=list)
    indexed_pairs: list[AllPairs] = field(default_factory=list)  # that only an index for each row avoids
    cell_pairs: list[AllPairs] = field(default_factory=list)  # that only a grid of cells avoids, as no key serves
    joined_rows: float = 0  # that joins put out
    spared_rows: float = 0  # that they put out too, unless a subquery can stop early for each row of another
    computed_values: float = 0  # rows that reach a SELECT list or a group, times the operations on each
    sorted_rows: float = 0
    result_rows: float = 0

    def columns_of(self, read: Read) -> list[Column]:
        """Return the columns that the query uses, and at least one."""
        used = [each for each in read.table.columns if (read.alias, each.sql_name) in self._used]
        return used or [read.table.columns[0]]

    @cached_property
    def _used(self) -> set[tuple[str, str]]:
        """A subquery's column counts only if an outer query uses it, as `SELECT *` in a WITH is common."""
        selects = tree.selects_in(self.query)
        roots = [each.expr for select in outermost_selects(self.query) for each in select.outputs]
        for select in selects:
            roots += [*select.conditions(), *select.group_by, *select.having, *select.sort_keys()]
        return {(each.source.alias, each.sql_name) for each in contributions(*roots) if isinstance(each, ColumnRef)}


def outermost_selects(query: Query) -> list[Select]:
    return (
        [query] if isinstance(query, Select) else [each for part in query.operands for each in outermost_selects(part)]
    )
