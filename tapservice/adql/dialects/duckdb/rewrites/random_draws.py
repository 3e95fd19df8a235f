"""Makes RAND() draw once for each row that it belongs to.

DuckDB tests a condition wherever its columns are at hand, and runs a correlated subquery once for each distinct value
that it refers to. So each source gets a random mark on every row, and a draw is made from the marks of its rows.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count

from tapservice.adql import build, tree
from tapservice.adql.analysis.dependencies import outer_sources
from tapservice.adql.context import Context
from tapservice.adql.dialects.postgres.rewrites.random_draws import store_draws
from tapservice.adql.tree import Aggregate, ColumnRef, Expr, Join, Query, Select, TableRef

ROW_MARK = "row_mark"  # a column that the emitter adds to the sources that are asked for it


def draw_once_per_row(root: Query, context: Context) -> None:
    if store_draws(root, context):
        _Marker().mark(root, [])


def _marks(*items: TableRef | Join) -> list[Expr]:
    return [ColumnRef(build.DOUBLE, source, ROW_MARK) for item in items for source in tree.sources_in(item)]


class _Marker:
    def __init__(self) -> None:
        self._sites = count()
        self._done: set[Query] = set()

    def mark(self, query: Query, outer: list[Expr]) -> None:
        """`outer` tells apart the rows for each of which the query runs anew."""
        if query in self._done:
            return
        self._done.add(query)
        if not isinstance(query, Select):
            for operand in query.operands:
                self.mark(operand, outer)
            return
        for index, item in enumerate(query.from_items):
            self._mark_item(item, outer, _marks(*query.from_items[:index]))
        own = _marks(*query.from_items)
        is_plain = not outer and [bool(each.table) for each in query.sources()] == [True]
        self._mark_conditions(query.where, [*outer, *own], is_plain)
        self._mark_results(query, outer, own)

    def _mark_item(self, item: TableRef | Join, outer: list[Expr], left: list[Expr]) -> None:
        if isinstance(item, Join):
            self._mark_item(item.left, outer, left)
            self._mark_item(item.right, outer, left + _marks(item.left) * (item.kind in ("INNER", "LEFT")))
            self._mark_conditions(item.on, outer + _marks(item))
        elif item.query:
            self.mark(item.query, [] if item.common else outer + left * item.lateral)

    def _mark_conditions(self, conditions: list[Expr], marks: list[Expr], is_plain: bool = False) -> None:
        """These draws are a hash of the marks, so it matters neither where nor how often they are computed."""
        self._mark_subqueries(conditions, marks)
        if marks and not is_plain:
            holder = Select(where=conditions)
            holder.substitute(
                lambda e: replace(e, args=tuple(marks), options=next(self._sites)) if tree.is_call(e, "rand") else None
            )

    def _mark_results(self, select: Select, outer: list[Expr], own: list[Expr]) -> None:
        """These draws stay where they are, and the marks only make them correlated."""
        aggregates = select.aggregates()
        self._mark_subqueries([*aggregates, *select.group_by], outer + own)
        keys: list[Expr] = [each for each in select.group_by if isinstance(each, ColumnRef)]
        self._mark_subqueries(select.results(), outer + (keys if aggregates or select.group_by else own))

        def tied(marks: list[Expr], expr: Expr) -> Expr | None:
            if isinstance(expr, Aggregate) and marks is outer:
                # With the outer marks alone, it would be an aggregate of the outer query.
                holder, both = Select(where=[expr]), outer + own
                holder.substitute(lambda e: tied(both, e))
                return holder.where[0]
            return replace(expr, args=tuple(marks)) if tree.is_call(expr, "rand") and not expr.args else None

        if outer:
            select.substitute(lambda e: tied(outer, e))

    def _mark_subqueries(self, exprs: Sequence[Expr], marks: list[Expr]) -> None:
        for each in tree.subqueries_in(*exprs):
            self.mark(each.query, marks if outer_sources(each.query) else [])
