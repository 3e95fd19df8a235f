"""Finds the ranges of ids that conditions join on, however they are spelt."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

from tapservice.adql import build
from tapservice.adql.analysis.chains import Chain, trace
from tapservice.adql.analysis.comparisons import comparisons_in
from tapservice.adql.analysis.dependencies import is_volatile, sources_of
from tapservice.adql.tree import Call, Expr, Literal, TableRef, columns_in
from tapservice.metadata import Table
from tapservice.metadata.trees import Tree, TreeStatistics

_MOST_ENDS = 3  # on each side of one value
# A range of ids belongs to the smallest block that it begins in and leaves for no more than the next.
BLOCK_SIZES = list(enumerate((4, 8, 12, 16, 20, 28, 36), 1))  # each one's number, and its bits


class StoredColumn(NamedTuple):
    """A stored column as a query sees it. A source's own copy of a tree column goes by that column's name."""

    chain: Chain
    table: Table
    name: str

    @property
    def source(self) -> TableRef:
        return self.chain[0]

    @property
    def tree(self) -> Tree:
        return self.table.tree or Tree()

    @property
    def statistics(self) -> TreeStatistics:
        return self.tree.survey or TreeStatistics()

    @property
    def is_node(self) -> bool:
        return bool(self.table.tree) and self.name == self.tree.node

    def has_rows_of(self, other: "StoredColumn") -> bool:
        """Say whether both are of one stored table, or of views of it."""
        ours, theirs = self.table, other.table
        return (ours.schema, ours.version, ours.tree) == (theirs.schema, theirs.version, theirs.tree)


def stored_column(expr: Expr) -> StoredColumn | None:
    chain, column = trace(expr)
    if not (column and (table := chain[-1].table)):
        return None
    return StoredColumn(chain, table, table.tree.standing_for(column.name) if table.tree else column.name)


@dataclass(eq=False)
class IdRange:
    """Conditions that hold only if `point` lies from `low` to `high`."""

    point: Expr
    low: Expr
    high: Expr
    conditions: list[Expr]  # the conjunction that they are in

    @cached_property
    def point_sources(self) -> set[TableRef]:
        return sources_of(self.point)

    @cached_property
    def end_sources(self) -> set[TableRef]:
        return sources_of(self.low, self.high)

    @property
    def sources(self) -> set[TableRef]:
        return self.point_sources | self.end_sources

    @cached_property
    def host(self) -> StoredColumn | None:
        """The end of the main branch or subtree that this range lies within, if it is that of one stored row."""
        start, end = stored_column(_without_offset(self.low, "+")), stored_column(_without_offset(self.high, "-"))
        if start and end and start.is_node and start.chain == end.chain and end.tree.survey:
            return end if end.name in (end.tree.main_leaf, end.tree.last_progenitor) else None
        return None

    @property
    def narrowness(self) -> int:
        """How narrow it is likely to be: most if of a tree's ids, and least if round one value, such as a snapshot."""
        if self.host or ((points := stored_column(self.point)) and points.is_node):
            return 2
        return int(len({column.key for column in columns_in(self.low, self.high)}) > 1)

    @property
    def is_branch(self) -> bool:
        return self.host is not None and self.host.name == self.host.tree.main_leaf


def _without_offset(end: Expr, sign: str) -> Expr:
    """Look through the 1 of `h.treeNodeId + 1`."""
    if isinstance(end, Call) and end.name == sign and (build.constant(end.args[1]) or 0) > 0:
        return end.args[0]
    return end


def ranges_in(conditions: list[Expr]) -> Iterator[IdRange]:
    ends: dict[Hashable, tuple[Expr, list[Expr], list[Expr]]] = {}
    for subject, operator, value in comparisons_in(*conditions):
        if operator != "=" and not isinstance(value, Literal) and _is_integer(subject) and _is_integer(value):
            _, lows, highs = ends.setdefault(subject.key, (subject, [], []))
            (lows if operator == ">" else highs).append(value)
    for point, lows, highs in ends.values():
        if lows and not highs:
            highs = [high for other, _, limits in ends.values() if _ends_range_of(other, point) for high in limits]
        for low, high in product(lows[:_MOST_ENDS], highs[:_MOST_ENDS]):
            found = IdRange(point, low, high, conditions)
            if found.end_sources and not found.end_sources & found.point_sources and not is_volatile(point, low, high):
                yield found


def _ends_range_of(end: Expr, point: Expr) -> bool:
    """Then an upper limit on the end holds for the point, as in `p.lastProgId <= h.lastProgId`."""
    node, last = stored_column(point), stored_column(end)
    if not (node and last and node.is_node and node.chain == last.chain):
        return False
    return last.statistics.ends_follow and last.name in (last.tree.main_leaf, last.tree.last_progenitor)


def _is_integer(expr: Expr) -> bool:
    return expr.type.is_integer and not expr.meta.arraysize
