"""Makes a join on a range of ids, such as `p.treeNodeId BETWEEN h.treeNodeId AND h.mainLeafId`, take linear time.

DuckDB can sort both sides by a range. But it prefers any equality, even one of snapshots, and it sorts by only one end
in a query that has a correlated subquery or a stored WITH query. So each range gets an equality that can be hashed.
The range's own test always stays in the query.
"""

from tapservice.adql import build, tree
from tapservice.adql.analysis import estimates
from tapservice.adql.analysis.chains import expose, is_row_by_row, subqueries_of
from tapservice.adql.analysis.comparisons import comparisons_in
from tapservice.adql.analysis.dependencies import sources_of
from tapservice.adql.analysis.id_ranges import IdRange, StoredColumn, ranges_in, stored_column
from tapservice.adql.analysis.join_order import JoinOrder
from tapservice.adql.context import Context
from tapservice.adql.dialects.duckdb.id_blocks import BLOCK, InBlocks, RoundPoint
from tapservice.adql.tree import ColumnRef, Expr, Query, Select, TableRef, is_call

_CROWDED = 2000  # nodes in a tree, beyond which the pairs within it cost more than blocks do


def plan_tree_joins(root: Query, context: Context) -> None:
    selects = tree.selects_in(root)
    # A subquery in what these select may name only their keys.
    grouped = {
        source
        for select in selects
        if not is_row_by_row(select)
        for source in sources_of(*tree.subqueries_in(*select.results())) & set(select.sources())
    }
    for select in selects:
        if any(ranges_in(select.conditions())):
            _Planner(select, grouped).plan()


class _Planner:
    def __init__(self, select: Select, grouped: set[TableRef]) -> None:
        self._order = JoinOrder(select)
        self._own = set(select.sources())
        self._closed = grouped - self._own

    def plan(self) -> None:
        planned: list[set[TableRef]] = []
        ranges = [found for conditions in self._order.conjunctions() for found in ranges_in(conditions)]
        for found in sorted(ranges, key=lambda each: -each.narrowness):
            if found.point_sources and found.sources & self._own and found.sources not in planned:
                planned.append(found.sources)
                self._join(found)
        if planned:
            self._order.apply()

    def _join(self, found: IdRange) -> None:
        equalities = [each for each in found.conditions if is_call(each, "=") and sources_of(each) == found.sources]
        points = stored_column(found.point)
        if any(_is_selective(each, found) for each in equalities) or (points and _is_snapshot(points)):
            return
        limits = [(each.subject.key, each.value) for each in comparisons_in(*found.conditions)]
        if (found.point.key, found.high) not in limits:  # it is implied, which the scans' filters would not see
            found.conditions.append(build.predicate("<=", found.point, found.high))
        if shared := self._shared_column(found):
            found.conditions.append(shared)
        else:
            self._hash_on_blocks(found)

    def _shared_column(self, found: IdRange) -> Expr | None:
        """Return an equality of main leaves or roots that follows from the range."""
        points, host = stored_column(found.point), found.host
        if not (points and points.is_node and host and host.has_rows_of(points)) or found.sources & self._closed:
            return None
        statistics, queries = host.statistics, subqueries_of(points.chain) + subqueries_of(host.chain)
        if not all(map(is_row_by_row, queries)) or any(source.access for source in (*points.chain, *host.chain)):
            return None
        if found.is_branch and statistics.shares_leaf:
            name = host.tree.main_leaf
        elif statistics.shares_root and not _is_crowded(host):
            name = host.tree.root
        else:
            return None
        return build.predicate("=", *(expose(each.chain, each.chain[-1].column(name)) for each in (points, host)))

    def _hash_on_blocks(self, found: IdRange) -> None:
        point, *ends = (build.convert(each, build.BIGINT.type) for each in (found.point, found.low, found.high))
        block = build.call("block_of", build.BIGINT, ends)
        if points := self._matched_source(found, found.point):
            points.access = InBlocks([], point)
            found.conditions.append(build.predicate("=", block, ColumnRef(build.BIGINT, points, BLOCK)))
            return
        ranges = self._matched_source(found, found.low, found.high)
        # DuckDB takes no subquery in the ON of a LATERAL join.
        is_plain = not any(tree.subqueries_in(*each) for each in self._order.conjunctions()[1:])
        if ranges and is_plain and self._order.move_after(ranges, found.point_sources):
            ranges.access = RoundPoint([], point, block)

    def _matched_source(self, found: IdRange, *values: Expr) -> TableRef | None:
        """Return the one source of some values, if only those of its rows matter that the range joins."""
        source, *others = sources_of(*values)
        if others or source not in self._own or source.access or source.lateral or tree.subqueries_in(*values):
            return None
        # Where an outer join makes such a column NULL, the range fails, as it does for a row that is left out.
        parts = tree.walk(*values, parts=lambda each: each.children if is_call(each, "+", "-", "convert") else ())
        is_bare = any(isinstance(each, ColumnRef) for each in parts)
        return source if is_bare and found.conditions[0] in self._order.conditions_on(source) else None


def _is_snapshot(column: StoredColumn) -> bool:
    return column.name == column.table.roles.get("snapshot")


def _is_selective(equality: Expr, found: IdRange) -> bool:
    """Say whether an equality is likely to join fewer pairs than the range."""
    for column in filter(None, map(stored_column, tree.columns_in(equality))):
        if _is_snapshot(column) or (column.name == column.tree.root and _is_crowded(column)):
            return False
    return found.narrowness < 2 or bool(estimates.joined_by_ids(next(iter(found.sources)), [equality]))


def _is_crowded(column: StoredColumn) -> bool:
    return column.statistics.crowding >= _CROWDED
