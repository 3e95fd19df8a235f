"""Makes a join on a range of ids, such as `p.treeNodeId BETWEEN h.treeNodeId AND h.mainLeafId`, take no square time.

DuckDB joins on a range by sorting both sides. But it prefers any equality, even one of snapshots, and may sort by any
two inequalities. In a correlated subquery it sorts by only one. The range's own test always stays in the query.
"""

from collections.abc import Callable
from dataclasses import dataclass

from tapservice.adql import build, tree
from tapservice.adql.analysis import estimates
from tapservice.adql.analysis.chains import expose, is_row_by_row, subqueries_of
from tapservice.adql.analysis.comparisons import comparisons_in
from tapservice.adql.analysis.dependencies import is_volatile, sources_of
from tapservice.adql.analysis.id_ranges import BLOCK_SIZES, IdRange, ranges_in, stored_column
from tapservice.adql.analysis.join_order import JoinOrder
from tapservice.adql.context import Context
from tapservice.adql.tree import AccessPath, ColumnRef, Expr, Output, Query, Select, TableRef, is_call

BLOCK = "id_block"
_CROWDED = 2000  # nodes in a tree, beyond which the pairs within it cost more than sorting would


@dataclass
class InBlocks(AccessPath):
    """Gives each row once for each block that a range round its point may belong to."""

    point: Expr

    @property
    def inputs(self) -> list[Expr]:
        return [self.point]


def blocks_round(point: str) -> str:
    blocks = (f"(({point} >> {bits}) - {back}) * 8 + {n}" for n, bits in BLOCK_SIZES for back in (0, 1))
    return f"[0::BIGINT, {', '.join(blocks)}]"


def _block_of(call: tree.Call, args: list[str]) -> str:
    low, high = args
    fitting = (
        f"WHEN ({high} >> {bits}) - ({low} >> {bits}) <= 1 THEN ({low} >> {bits}) * 8 + {n}" for n, bits in BLOCK_SIZES
    )
    return f"(CASE {' '.join(fitting)} WHEN {low} <= {high} THEN 0 END)"


TREE_OPERATIONS: dict[str, Callable[[tree.Call, list[str]], str]] = {
    "block_of": _block_of,
    "blocks_round": lambda call, args: blocks_round(args[0]),
    "unnest": lambda call, args: f"unnest({args[0]})",
}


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
            _Planner(select, grouped, context).plan()


class _Planner:
    def __init__(self, select: Select, grouped: set[TableRef], context: Context) -> None:
        self._select, self._context = select, context
        self._order = JoinOrder(select)
        self._own = set(select.sources())
        self._closed = grouped - self._own
        self._added: list[TableRef] = []

    def plan(self) -> None:
        planned: list[set[TableRef]] = []
        ranges = [found for conditions in self._order.conjunctions() for found in ranges_in(conditions)]
        for found in sorted(ranges, key=lambda each: -each.narrowness):
            if found.point_sources and found.sources & self._own and found.sources not in planned:
                planned.append(found.sources)
                self._join(found)
        if planned:
            self._order.apply()
            self._select.from_items += self._added

    def _join(self, found: IdRange) -> None:
        between = [each for each in found.conditions if sources_of(each) == found.sources and not is_volatile(each)]
        equalities = [each for each in between if is_call(each, "=")]
        if any(_is_selective(each, found) for each in equalities):
            return
        if (points := stored_column(found.point)) and points.name == points.table.roles.get("snapshot"):
            return
        ends = [build.predicate(">=", found.point, found.low), build.predicate("<=", found.point, found.high)]
        if shared := self._shared_column(found):
            found.conditions += [shared, *ends]
        elif found.sources <= self._own:
            # What IS TRUE hides is tested only on the pairs that the range has joined.
            hidden = [each for each in between if any(comparisons_in(each))]
            found.conditions[:] = [
                *ends,
                *(build.predicate("is true", c) if c in hidden else c for c in found.conditions),
            ]
        elif block := self._blocks(found):
            low, high = (build.convert(each, build.BIGINT.type) for each in (found.low, found.high))
            found.conditions += [build.predicate("=", build.call("block_of", build.BIGINT, [low, high]), block), *ends]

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
        elif statistics.shares_root and statistics.crowding < _CROWDED:
            name = host.tree.root
        else:
            return None
        return build.predicate("=", *(expose(each.chain, each.chain[-1].column(name)) for each in (points, host)))

    def _blocks(self, found: IdRange) -> Expr | None:
        """Repeat each point for the blocks whose ranges may hold it, and return its block."""
        point = build.convert(found.point, build.BIGINT.type)
        if not found.point_sources & self._own:
            if found.conditions is not self._order.conjunctions()[0]:
                return None
            blocks = build.call("unnest", build.BIGINT, [build.call("blocks_round", build.BIGINT, [point])])
            listed = Select(outputs=[Output("", blocks, blocks.meta, None)])
            source = TableRef(self._context.new_alias(), "", self._select.span, query=listed, lateral=True)
            self._added.append(source)
            return source.output(0)
        source, *others = found.point_sources
        conditions = self._order.conditions_on(source)
        # Where an outer join makes a bare column NULL, the range fails as our equality does.
        is_bare = isinstance(found.point, ColumnRef) or len(self._own) == 1
        if others or source.access or source.lateral or found.conditions[0] not in conditions or not is_bare:
            return None
        source.access = InBlocks([], point)
        return ColumnRef(build.BIGINT, source, BLOCK)


def _is_selective(equality: Expr, found: IdRange) -> bool:
    """Say whether an equality is likely to join fewer pairs than the range."""
    for column in filter(None, map(stored_column, tree.columns_in(equality))):
        is_crowded = column.name == column.tree.root and column.statistics.crowding >= _CROWDED
        if is_crowded or column.name == column.table.roles.get("snapshot"):
            return False
    return found.narrowness < 2 or bool(estimates.joined_by_ids(next(iter(found.sources)), [equality]))
