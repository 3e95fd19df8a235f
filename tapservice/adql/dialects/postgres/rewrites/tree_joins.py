"""Chooses how to join on each range of ids, such as `p.treeNodeId BETWEEN h.treeNodeId AND h.mainLeafId`.

PostgreSQL takes every such range to hold a fixed share of the table, and so may test each row against each range.
This picks the join method that reads the fewest rows instead. The range's own test always stays in the query.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from tapservice.adql import build
from tapservice.adql.analysis import estimates
from tapservice.adql.analysis.chains import conditions_within, is_row_by_row, subqueries_of
from tapservice.adql.analysis.comparisons import comparisons_in
from tapservice.adql.analysis.dependencies import is_volatile, outer_sources, sources_of
from tapservice.adql.analysis.id_ranges import IdRange, StoredColumn, ranges_in, stored_column
from tapservice.adql.analysis.join_order import JoinOrder
from tapservice.adql.context import Context
from tapservice.adql.dialects.postgres.access_paths import KeyLookup
from tapservice.adql.dialects.postgres.helpers.scalar import BLOCKS_PER_ID
from tapservice.adql.dialects.postgres.rewrites import join_methods as methods
from tapservice.adql.tree import Call, ColumnRef, Expr, Select, Subquery, TableRef, is_call, subqueries_in
from tapservice.metadata import Table

# Costs, in rows that are read in the order of an index.
_PROBE = 15  # to find the first of them
_SCATTERED = 6  # to read a row that lies by itself
_SCANNED = 0.6  # to read one in a scan of the table
_TESTED = 0.3  # to test one pair of rows
_REPEATING = 6  # to make a copy of a row, and join it
_BLOCK_MATES = 200  # to test a point against those ranges of all nodes that share a block with it

_LONG_WALK = 50_000  # rows, for which workers are worth starting
_FEW = 10  # rows on one side, which no plan can make quadratic


class _Option(NamedTuple):
    cost: float
    apply: Callable[[], None]
    probed: TableRef | None = None  # which must then follow the range's other sources
    rows: float = math.inf  # that the probes find


def plan_tree_joins(select: Select, context: Context) -> None:
    if _has_ranges(select):
        _Planner(select).plan()
    for inner in filter(_has_ranges, _semi_joins(select)):
        _Planner(inner, select).plan()


def _has_ranges(select: Select) -> bool:
    conditions = select.conditions()
    is_planned = any(isinstance(each, Call) and each.annotation is methods.ADDED for each in conditions)
    return not is_planned and any(ranges_in(conditions))


def _semi_joins(select: Select) -> Iterator[Select]:
    """Yield the subqueries of EXISTS and NOT EXISTS that PostgreSQL joins, and does not run once for each row."""
    for condition in select.where:
        match condition.args[0] if is_call(condition, "not") else condition:
            case Call(name="exists", args=[Subquery(query=Select(from_items=[TableRef() as source]) as inner)]):
                is_plain = is_row_by_row(inner) and not inner.common_tables and inner.offset is None
                is_correlated = source.query and outer_sources(source.query)
                if is_plain and not is_correlated and not is_volatile(*inner.where):
                    yield inner


class _Planner:
    def __init__(self, select: Select, outer: Select | None = None) -> None:
        self._order = JoinOrder(select)
        self._own = set(select.sources())
        self._joins_plainly = len(self._own) == 2 or all(join.kind == "INNER" for join in select.joins())
        self._rows = estimates.rows_of_sources(select) | (estimates.rows_of_sources(outer) if outer else {})
        self._outer_conditions = outer.conditions() if outer else []

    def plan(self) -> None:
        pending = [found for each in self._order.conjunctions() for found in ranges_in(each) if self._needs_plan(found)]
        pending = [each for each in pending if not _has_narrower(each, pending)]
        while pending:
            options = [(option, found) for found in pending for option in self._options(found)]
            for option, found in sorted(options, key=_cost):
                if not option.probed or self._order.move_after(option.probed, found.sources - {option.probed}):
                    break
            else:
                return
            option.apply()
            if option.probed:
                self._rows[option.probed] = min(self._rows[option.probed], option.rows)
            pending = [each for each in pending if each.sources != found.sources]
            self._order.apply()

    def _needs_plan(self, found: IdRange) -> bool:
        """A range that joins the same rows as an equality of ids is only a test."""
        tied = [
            estimates.is_unique(subject) and sources_of(condition) == found.sources
            for condition in found.conditions
            for subject, operator, _ in comparisons_in(condition)
            if operator == "="
        ]
        return not any(tied)

    def _options(self, found: IdRange) -> Iterator[_Option]:
        points = stored_column(found.point)
        if points and points.table.column(points.name).indexed and self._can_probe(points, found):
            count = self._count(found.end_sources)
            rows = count * estimates.range_width(found, points.table, count)
            cost = self._read_cost(found.end_sources) + count * _PROBE + rows
            method = (
                methods.scan_index_in_parallel
                if rows > _LONG_WALK and self._can_be_parallel(found, points)
                else methods.scan_index
            )
            if _is_indexed_id(points, found):
                yield _Option(cost, partial(method, found, points), points.source, rows)
            else:  # PostgreSQL knows better what else that index needs
                yield _Option(cost, partial(methods.inline_common_tables, points.chain))
        if found.host and self._can_probe(found.host, found):
            yield from self._ancestor_methods(found, found.host)
        if found.point_sources and found.sources <= self._rows.keys():
            yield from self._hash_methods(found, points)

    def _ancestor_methods(self, found: IdRange, host: StoredColumn) -> Iterator[_Option]:
        statistics, depth, count = host.statistics, estimates.tree_depth(host.table), self._count(found.point_sources)

        def option(method: Callable[[IdRange, StoredColumn], None], cost: float) -> _Option:
            total = self._read_cost(found.point_sources) + count * cost
            return _Option(total, partial(method, found, host), host.source, count * depth)

        if found.is_branch:
            yield option(methods.scan_preceding_ids, _PROBE + statistics.longest_branch)
        if statistics.is_linked and not host.table.is_view:
            yield option(methods.follow_descendants, _PROBE * depth)
        elif statistics.shares_root and not host.table.is_view and _leads_an_index(host.table, host.tree.root):
            yield option(methods.scan_whole_tree, 2 * _PROBE + statistics.crowding)

    def _hash_methods(self, found: IdRange, points: StoredColumn | None) -> Iterator[_Option]:
        count, ranges, host = self._count(found.point_sources), self._count(found.end_sources), found.host
        reading = self._read_cost(found.sources)
        hashing, pairs = reading + count + ranges, count * ranges
        if count <= _FEW:
            yield _Option(reading + pairs * _TESTED, lambda: None)
        alike = pairs / max(host.table.row_count, 1) * _TESTED if host else 0
        if points and points.is_node and host and host.has_rows_of(points) and _can_expose(points, host):
            share = partial(methods.hash_on_column, found, points, host)
            if found.is_branch and host.statistics.shares_leaf:
                yield _Option(hashing + alike * estimates.tree_depth(host.table), partial(share, host.tree.main_leaf))
            elif host.statistics.shares_root:  # within one tree, this is quadratic too
                within_trees = 0 if self._are_roots(host) else alike * host.statistics.crowding
                yield _Option(hashing + within_trees, partial(share, host.tree.root))
        if host and any(_equates_root(found, host, each) for each in found.conditions):
            yield _Option(hashing + alike * host.statistics.crowding, lambda: None)
        if estimates.have_equijoin(found.sources, found.conditions):
            return
        if points and _is_indexed_id(points, found) and (ends := self._repeatable(found, found.low, found.high)):
            listing = 2 * ranges * (_PROBE + estimates.range_width(found, points.table, ranges))
            if ranges > _FEW and listing < pairs * _TESTED:
                yield _Option(
                    hashing + listing,
                    partial(methods.hash_on_listed_ids, found, points, ends, self._early_filters(ends, found)),
                )
        if source := self._repeatable(found, found.point):
            density = ranges / max(host.table.row_count, 1) if host else 0
            blocks = count * (_REPEATING * BLOCKS_PER_ID + _BLOCK_MATES * density)
            method = partial(methods.hash_on_blocks, found, source, self._early_filters(source, found))
            # Testing every pair is priced as the blocks are, since there may be more pairs than we expect.
            yield _Option(hashing + blocks, method if blocks < pairs * _TESTED else lambda: None)

    def _must_match(self, source: TableRef, found: IdRange) -> bool:
        """Say whether the source is ours, and only those of its rows matter that the range joins."""
        return source in self._own and found.conditions[0] in self._order.conditions_on(source)

    def _can_probe(self, column: StoredColumn, found: IdRange) -> bool:
        return self._must_match(column.source, found) and methods.can_probe(column.chain)

    def _can_be_parallel(self, found: IdRange, points: StoredColumn) -> bool:
        is_table = len(points.chain) == 1 and not points.table.is_view
        is_bare = not subqueries_in(found.low, found.high)
        return is_table and is_bare and self._joins_plainly and found.sources <= self._own

    def _repeatable(self, found: IdRange, *columns: Expr) -> TableRef | None:
        """Only bare columns will do: where an outer join makes them NULL, the range fails as our equality does."""
        source, *others = sources_of(*columns)
        is_plain = not (others or source.access or source.lateral)
        is_bare = any(isinstance(each, ColumnRef) for each in columns)
        return source if is_plain and is_bare and self._must_match(source, found) else None

    def _early_filters(self, source: TableRef, found: IdRange) -> list[Expr]:
        """Return the source's own filters that can also be tested before its rows are repeated."""
        own = [each for each in self._order.conditions_on(source) if sources_of(each) == {source}]
        # Beyond an outer join, a filter must also fail on the NULLs that take a row's place.
        strict = [each for each in own if any(isinstance(limit.subject, ColumnRef) for limit in comparisons_in(each))]
        return [each for each in own if (each in found.conditions or each in strict) and not is_volatile(each)]

    def _count(self, sources: set[TableRef]) -> float:
        return max((self._rows.get(each, 1) for each in sources), default=1)

    def _read_cost(self, sources: set[TableRef]) -> float:
        def cost(source: TableRef) -> float:
            rows = self._rows.get(source, 1)
            return min(rows * _SCATTERED, source.table.row_count * _SCANNED if source.table else math.inf)

        return sum(map(cost, sources))

    def _are_roots(self, host: StoredColumn) -> bool:
        """Say whether the query asks for no more than one row of each tree."""
        tree, table = host.tree, host.table
        filters = self._order.conditions_on(host.source) if host.source in self._own else self._outer_conditions
        conditions = conditions_within(host.chain) + filters
        signs: list[tuple[str | None, object]] = [(tree.node, tree.root)]
        if host.statistics.is_linked:
            signs.append((tree.descendant, -1))
            signs += [(table.roles.get("snapshot"), last) for last in table.snapshots[-1:] if tree.kind == "merger"]

        def name_of(expr: Expr) -> object:
            column = stored_column(expr)
            return column.name if column and column.chain[-1] is host.chain[-1] else build.constant(expr)

        limits = [limit for limit in comparisons_in(*conditions) if limit.operator == "="]
        return any((name_of(subject), name_of(value)) in signs for subject, _, value in limits)


def _cost(pair: tuple[_Option, IdRange]) -> float:
    return pair[0].cost


def _has_narrower(found: IdRange, others: list[IdRange]) -> bool:
    return any(each.sources == found.sources and each.narrowness > found.narrowness for each in others)


def _can_expose(*columns: StoredColumn) -> bool:
    """A subquery that is searched by its positions has been copied already, and can select nothing more."""
    is_open = not any(isinstance(source.access, KeyLookup) for each in columns for source in each.chain[:-1])
    return is_open and all(is_row_by_row(query) for each in columns for query in subqueries_of(each.chain))


def _equates_root(found: IdRange, host: StoredColumn, condition: Expr) -> bool:
    columns = [stored_column(each.subject) for each in comparisons_in(condition) if each.operator == "="]
    return host._replace(name=host.tree.root) in columns and sources_of(condition) == found.sources


def _leads_an_index(table: Table, name: str) -> bool:
    return any(index[:1] == (name,) for index in (table.primary_key, *table.indexes))


def _is_indexed_id(points: StoredColumn, found: IdRange) -> bool:
    """Beyond a tree's own ids, those of a user's copy of it count, or a source's in a table that was renumbered."""
    if points.is_node:
        return True
    is_link = bool(points.table.tree) and points.name == points.tree.descendant
    is_id = is_link or points.name == points.table.roles.get("id") or not points.table.primary_key
    is_plain = is_id and not points.table.shards and _leads_an_index(points.table, points.name)
    return is_plain and not estimates.have_equijoin(found.sources, found.conditions)
