"""Find the ranges of ids that conditions join on, however they are spelt."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

from tapservice.adql import build
from tapservice.adql.spatial.chains import Chain, trace
from tapservice.adql.spatial.lineage import is_volatile, sources_of
from tapservice.adql.spatial.searches import limits_in
from tapservice.adql.tree import Call, Expr, Literal, Source, columns_in
from tapservice.metadata import Table
from tapservice.metadata.trees import Tree, TreeStatistics

_MOST_ENDS = 3  # on each side of one value


class Stored(NamedTuple):
    """A stored column as a query sees it. A source's own copy of a tree column goes by that column's name."""

    chain: Chain
    table: Table
    name: str

    @property
    def source(self) -> Source:
        return self.chain[0]

    @property
    def tree(self) -> Tree:
        return self.table.tree or Tree()

    @property
    def survey(self) -> TreeStatistics:
        return self.tree.survey or TreeStatistics()

    @property
    def is_node(self) -> bool:
        return bool(self.table.tree) and self.name == self.tree.node

    def has_rows_of(self, other: "Stored") -> bool:
        """Say whether both are of one stored table, or of views of it."""
        ours, theirs = self.table, other.table
        return (ours.schema, ours.version, ours.tree) == (theirs.schema, theirs.version, theirs.tree)


def stored(expr: Expr) -> Stored | None:
    chain, column = trace(expr)
    if not (column and (table := chain[-1].table)):
        return None
    return Stored(chain, table, table.tree.standing_for(column.name) if table.tree else column.name)


@dataclass(eq=False)
class Range:
    """Conditions that hold only if `point` lies from `low` to `high`."""

    point: Expr
    low: Expr
    high: Expr
    conditions: list[Expr]  # the conjunction that they are in

    @cached_property
    def point_sources(self) -> set[Source]:
        return sources_of(self.point)

    @cached_property
    def end_sources(self) -> set[Source]:
        return sources_of(self.low, self.high)

    @property
    def sources(self) -> set[Source]:
        return self.point_sources | self.end_sources

    @cached_property
    def host(self) -> Stored | None:
        """The end of the main branch or subtree that this range lies within, if it is that of one stored row."""
        start, end = stored(_unnarrowed(self.low, "+")), stored(_unnarrowed(self.high, "-"))
        if start and end and start.is_node and start.chain == end.chain and end.tree.survey:
            return end if end.name in (end.tree.main_leaf, end.tree.last_progenitor) else None
        return None

    @property
    def promise(self) -> int:
        """How narrow it is likely to be: most if of a tree's ids, and least if round one value, such as a snapshot."""
        if self.host or ((points := stored(self.point)) and points.is_node):
            return 2
        return int(len({column.key for column in columns_in(self.low, self.high)}) > 1)

    @property
    def is_branch(self) -> bool:
        return self.host is not None and self.host.name == self.host.tree.main_leaf


def _unnarrowed(end: Expr, sign: str) -> Expr:
    """Look through the 1 of `h.treeNodeId + 1`."""
    if isinstance(end, Call) and end.name == sign and (build.constant(end.args[1]) or 0) > 0:
        return end.args[0]
    return end


def ranges_in(conditions: list[Expr]) -> Iterator[Range]:
    ends: dict[Hashable, tuple[Expr, list[Expr], list[Expr]]] = {}
    for subject, operator, value in (limit for condition in conditions for limit in limits_in(condition)):
        if operator != "=" and not isinstance(value, Literal) and _is_integer(subject) and _is_integer(value):
            _, lows, highs = ends.setdefault(subject.key, (subject, [], []))
            (lows if operator == ">" else highs).append(value)
    for point, lows, highs in ends.values():
        if lows and not highs:
            highs = [high for other, _, limits in ends.values() if _ends_range_of(other, point) for high in limits]
        for low, high in product(lows[:_MOST_ENDS], highs[:_MOST_ENDS]):
            found = Range(point, low, high, conditions)
            if found.end_sources and not found.end_sources & found.point_sources and not is_volatile(point, low, high):
                yield found


def _ends_range_of(end: Expr, point: Expr) -> bool:
    """Then an upper limit on the end holds for the point, as in `p.lastProgId <= h.lastProgId`."""
    node, last = stored(point), stored(end)
    if not (node and last and node.is_node and node.chain == last.chain):
        return False
    return last.survey.ends_follow and last.name in (last.tree.main_leaf, last.tree.last_progenitor)


def _is_integer(expr: Expr) -> bool:
    return expr.type.is_integer and not expr.meta.arraysize
