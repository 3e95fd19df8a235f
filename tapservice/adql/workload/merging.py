"""Sees through plain subqueries as engines do, so that their tables count as the outer query's own."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache

from tapservice.adql import tree
from tapservice.adql.analysis.chains import allows_pushdown
from tapservice.adql.analysis.join_order import JoinOrder
from tapservice.adql.tree import Aggregate, Call, ColumnRef, Expr, Select, TableRef, Windowed

Change = Callable[[Expr], Expr]


class MergedSelect:
    """A SELECT's tables and remaining subqueries, each with the conditions that its rows must meet.

    The tree itself is not changed. `budget` ends the merging, since WITH queries may use each other many times over.
    """

    def __init__(self, select: Select, added: Sequence[Expr], budget: Iterator[int], is_shared: bool = False) -> None:
        sources = select.sources()
        self.selects = [select]
        self._inner: dict[TableRef, MergedSelect] = {}
        self._copies: dict[TableRef, TableRef] = {}
        for source in sources:
            inner = source.query
            if isinstance(inner, Select) and not source.lateral and allows_pushdown(source) and next(budget, 0):
                self._inner[source] = MergedSelect(inner, (), budget, is_shared or bool(source.common))
                self.selects += self._inner[source].selects
            elif is_shared:  # each use of a WITH query has conditions of its own
                self._copies[source] = replace(source)
        self.merged: Change = replacing_columns(self._column) if self._inner or self._copies else lambda expr: expr
        order = JoinOrder(select) if len(sources) > 1 else None
        # These rule out no row, but still say which rows belong together.
        full = [each for join in select.joins() if join.kind == "FULL" for each in join.on] if order else []
        self.conditions: dict[TableRef, list[Expr]] = {}
        for source in sources:
            own = (order.conditions_on(source) or full) if order else select.where
            outer = [*map(self.merged, [*own, *added])]
            members = (
                self._inner[source].conditions if source in self._inner else {self._copies.get(source, source): []}
            )
            self.conditions |= {member: inner + outer for member, inner in members.items()}

    def _column(self, column: ColumnRef) -> Expr:
        if (inner := self._inner.get(column.source)) and column.definition:
            return inner.merged(column.definition)
        return replace(column, source=self._copies[column.source]) if column.source in self._copies else column


def replacing_columns(change: Callable[[ColumnRef], Expr]) -> Change:
    """Return a function that copies an expression with each column changed, but not within its subqueries."""

    @cache
    def changed(expr: Expr) -> Expr:
        if isinstance(expr, Call):
            return replace(expr, args=tuple(map(changed, expr.args)))
        return change(expr) if isinstance(expr, ColumnRef) else expr

    return changed


def pushed_into(select: Select, conditions: Sequence[Expr]) -> list[Expr]:
    """Restate conditions on a subquery's columns in its own terms, where they can be tested before it groups rows."""
    if not conditions or select.limit is not None:
        return []
    if any(isinstance(call, Windowed) for call in tree.calls_in(*select.results())):
        return []
    outputs = {tree.output_name(index): each.expr for index, each in enumerate(select.outputs)}
    inner = map(replacing_columns(lambda column: outputs[column.sql_name]), conditions)
    return [each for each in inner if not any(isinstance(call, Aggregate) for call in tree.calls_in(each))]
