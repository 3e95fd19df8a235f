"""Estimates how many rows of a table match each row of those that it is joined to, and how they can be looked up."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from tapservice.adql import build
from tapservice.adql.analysis import estimates
from tapservice.adql.analysis.comparisons import comparisons_in
from tapservice.adql.analysis.dependencies import sources_of
from tapservice.adql.analysis.id_ranges import ranges_in
from tapservice.adql.spatial.pairings import limited_axes, shape_pairings_in
from tapservice.adql.spatial.searches import searches_in
from tapservice.adql.tree import ColumnRef, Expr, TableRef, is_call, unconverted
from tapservice.adql.workload import regions
from tapservice.adql.workload.filters import is_key, lookup_by, region_lookup, rows_per_value
from tapservice.adql.workload.model import Lookup
from tapservice.metadata import Column, Table


class Match(NamedTuple):
    rows: float  # for each row of the other side, before the source's own filters
    lookup: Lookup | None = None  # for all those rows
    is_snapshot: bool = False  # the rows only share a snapshot, which says little of which belong together
    needs_index: bool = False  # there is nothing to hash
    needs_cells: bool = False  # there is no key to look up


def name_of(source: TableRef) -> str:
    return source.table.qualified_name if source.table else source.label or "a subquery"


class Links:
    """The conditions that link a source of `total` rows to `drivers` other rows.

    The source's own conditions name snapshots that hold the share `named` of its rows.
    """

    def __init__(
        self,
        source: TableRef,
        conditions: list[Expr],
        total: float,
        drivers: float,
        named: float,
        top_shares: regions.TopShares,
    ) -> None:
        self._top_shares = top_shares
        self._source, self._conditions, self._total, self._drivers = source, conditions, total, drivers
        self._limits = [
            each
            for each in comparisons_in(*conditions)
            if sources_of(each.subject) == {source} and source not in sources_of(each.value)
        ]
        equal = [origin for each in self._limits if each.operator == "=" and (origin := each.subject.origin)]
        self._snapshots = [origin for origin in equal if origin.has_role("snapshot")]
        is_joined = self._snapshots and named == 1
        self._joined = 1 / max(len(self._snapshots[0].table.snapshots), 1) if is_joined else 1
        self._named = max(named, 1 / max(total, 1))
        self._in_snapshot = named * self._joined

    def matches(self) -> list[Match]:
        ranges = [*self._by_id_ranges()] or self._by_indexed_ranges()
        return [*self._by_equalities(), *ranges, *self._by_shapes(), *self._by_alternatives()]

    def _by_alternatives(self) -> Iterator[Match]:
        for condition in (each for each in self._conditions if is_call(each, "or")):
            operands = (build.operands_of("and", each) for each in condition.children)
            sizes = self._total, self._drivers, self._named, self._top_shares
            parts = [Links(self._source, each, *sizes).matches() for each in operands]
            indexed = [[each for each in part if _serves_alternative(each.lookup)] for part in parts]
            if all(indexed):
                rows, lookup, *_ = max((min(each, key=_rows) for each in indexed), key=_rows)
                yield Match(rows * len(parts), lookup, needs_index=True)

    def _match(self, rows: float, lookup: Lookup | None, *values: Expr) -> Match:
        driver = min(map(name_of, sources_of(*values) - {self._source}), default="")
        return Match(min(rows, self._total), lookup and lookup._replace(driver=driver))

    def _lookup(self, subject: Expr, rows: float, *, is_range: bool) -> Lookup | None:
        if not (self._source.table and isinstance(subject, ColumnRef) and subject.origin):
            return None
        return lookup_by(*subject.origin, rows * self._drivers, self._drivers, self._in_snapshot, is_range=is_range)

    def _by_equalities(self) -> Iterator[Match]:
        for subject, _, value in (each for each in self._limits if each.operator == "="):
            if (origin := subject.origin) and origin in self._snapshots:
                rows = self._total * min(self._drivers * self._joined, 1)
                lookup = Lookup("snapshot", (origin.column,), rows, 1, origin.column.indexed, not origin.table.tree)
                yield self._match(self._total * self._joined, lookup, value)._replace(is_snapshot=True)
            elif origin and self._source.table:
                rows = _rows_per_match(*origin, value)
                # A query that names a snapshot mostly names the one in which the ids are.
                yield self._match(
                    max(rows * self._joined, 1 / self._named), self._lookup(subject, rows, is_range=False), value
                )
            else:
                yield Match(1)

    def _by_id_ranges(self) -> Iterator[Match]:
        for each in ranges_in(self._conditions):
            if each.point_sources == {self._source}:
                rows = estimates.range_width(each, origin.table, self._drivers) if (origin := each.point.origin) else 1
                yield self._match(rows, self._lookup(each.point, rows, is_range=True), each.low, each.high)
            elif each.end_sources == {self._source} and each.host:  # the ranges that hold a point are its descendants'
                table, rows = each.host.table, estimates.tree_depth(each.host.table) / 2
                searches = self._drivers * (1 if each.is_branch else rows)
                lookup = Lookup("range", (table.column(each.host.tree.node),), rows * self._drivers, searches)
                yield self._match(rows, lookup, each.point)
            elif each.end_sources == {self._source}:
                yield Match(1)

    def _by_indexed_ranges(self) -> Iterator[Match]:
        lower = {each.subject.key for each in self._limits if each.operator == ">"}
        for subject, operator, value in self._limits:
            if operator == "<" and subject.key in lower:
                rows = (
                    math.sqrt(self._total) / 10
                )  # nothing says how wide the range is, but wide ones are of little use
                lookup = self._lookup(subject, rows, is_range=True)
                if lookup and lookup.is_indexed:
                    yield self._match(rows, lookup, value)

    def _by_shapes(self) -> Iterator[Match]:
        searches = [*searches_in(self._conditions)]
        keyed = [each for each in searches if not each.keyless]
        own = [each for each in keyed if each.target.source is self._source]
        for search in own:
            table, rows = search.target.table, self._total * regions.share_round_one_row(search, self._top_shares)
            lookup = region_lookup(table, search.kind.roles, rows * self._drivers, self._drivers, self._in_snapshot)
            yield self._match(rows * self._joined, lookup, *search.parameters)
        if own:
            return
        if pairing := next(shape_pairings_in(self._conditions), None):
            has_table = any(each.table for each in pairing.points | pairing.shapes)
            yield Match(1, needs_cells=not keyed and has_table)
        for search in (each for each in searches if each.target.source is self._source and limited_axes(each)):
            yield Match(
                self._total * regions.share_round_one_row(search, self._top_shares) * self._joined, needs_cells=True
            )


def _serves_alternative(lookup: Lookup | None) -> bool:
    """No engine looks up a join's shape under OR."""
    return bool(lookup and lookup.is_indexed and lookup.kind != "region")


def _rows(match: Match) -> float:
    return match.rows


def _rows_per_match(table: Table, column: Column, value: Expr) -> float:
    """The rows that name another table's ids, such as the members of groups, are shared among that table's rows."""
    other = unconverted(value).origin
    rows = rows_per_value(table, column)
    if other and other.table.schema == table.schema and is_key(*other) and not is_key(table, column):
        return max(rows, table.row_count / max(other.table.row_count, 1))
    return rows
