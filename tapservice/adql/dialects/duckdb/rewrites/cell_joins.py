"""Turns a join on a shape into a hash join on the cells of a grid. The exact test stays.

The rows with the shapes are stored, and a grid is chosen for their sizes. Each is then repeated for the cells that
its shape meets. A position lies in one cell, so it meets at most one copy of a row, and no pair is doubled. Where the
rows themselves must not be repeated, as on the left of a LEFT JOIN, the copies join the positions and bring a number.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from tapservice.adql import build, tree
from tapservice.adql.analysis.chains import add_output
from tapservice.adql.analysis.dependencies import is_volatile, sources_of
from tapservice.adql.analysis.estimates import RowCounts
from tapservice.adql.context import Context
from tapservice.adql.dialects.duckdb.rewrites.cell_plans import CellPlan, best_plan
from tapservice.adql.dialects.duckdb.rewrites.enclosures import Part, enclose
from tapservice.adql.dialects.duckdb.rewrites.join_sides import ROWS_PER_SHAPE, SAME_CELL
from tapservice.adql.spatial.selected_distances import repeat_in_subqueries
from tapservice.adql.tree import ColumnRef, CommonTable, Expr, Join, Query, Select, Subquery, TableRef

_CORNERS = replace(build.DOUBLE, arraysize="6")
_LIST = replace(build.BIGINT, arraysize="*")
_ANY_ORDER = tree.Clauses(0, window=tree.Window(0, (), None))


def join_by_cells(root: Query, context: Context) -> None:
    selects = tree.selects_in(root)
    if sum(len(select.sources()) for select in selects) < 2:
        return
    for select in selects:
        repeat_in_subqueries(select)
    known: RowCounts = {}
    for select in selects:  # grows by those that a rewrite makes
        while plan := best_plan(select, root, known):
            selects += _CellJoin(plan, context).apply(known)


class _CellJoin:
    def __init__(self, plan: CellPlan, context: Context) -> None:
        self._plan, self._pairing, self._context = plan, plan.pairing, context
        self._box = (plan.pairing.box_size,)
        self._shapes, self._points = Select(), Select()
        self._stored_shapes = CommonTable(context.new_alias(), self._shapes)
        self._grid = CommonTable(context.new_alias(), self._best_grid())
        self._copied, self._copies = self._reference(self._stored_shapes), self._reference(Select())
        self._copies.label = ", ".join(sorted(each.label for each in plan.pairing.shapes if each.label))  # for EXPLAIN
        self._located = self._reference(self._points)

    def apply(self, known: RowCounts) -> list[Select]:
        """Rewrite the query, and return the SELECTs that now hold some of its tables."""
        plan, keeps_rows = self._plan, self._plan.keeps_rows
        listed = self._list_cells()
        # Run again, a subquery might give the test another value than it gave the corners.
        subqueries = {each.key for each in tree.subqueries_in(*self._pairing.parameters)}
        for index, condition in enumerate(plan.conditions):
            if sources_of(condition) & self._pairing.points and sources_of(condition) & self._pairing.shapes:
                plan.conditions[index] = _changed(condition, lambda each: each.key in subqueries, self._of_copy)

        rows = self._reference(self._stored_shapes) if keeps_rows else self._copies
        lift = partial(add_output, rows) if keeps_rows else self._of_copy
        enclose(plan.shapes.select, plan.shapes.parts, self._shapes, rows, lift, plan.select)
        same_cell = _link(self._locate_points(), listed)
        plan.home.common_tables += [self._stored_shapes, self._grid]
        if keeps_rows:
            self._join_copies(rows, same_cell)
        else:
            plan.conditions.append(same_cell)
        known[self._enclose_pairs()] = min(plan.points.rows / 2, plan.shapes.rows * ROWS_PER_SHAPE)
        return [self._shapes, self._points]

    def _enclose_pairs(self) -> Select:
        """DuckDB expects no more copies than shapes, and might join them to another table before the positions."""
        select, join, pairs = self._plan.select, self._plan.join, Select()
        parts: list[Part] = [each for each in select.from_items if each in (self._located, self._copies)]
        if join and join.kind == "INNER":
            parts = [join]
        elif len(parts) < 2:
            return pairs
        source = self._reference(pairs)
        add_output(source, build.literal(1))
        enclose(select, parts, pairs, source, partial(add_output, source), select)
        return pairs

    def _best_grid(self) -> Select:
        shapes = self._reference(self._stored_shapes)
        size = build.call("size_class", build.INTEGER, [self._corners(shapes)], options=self._box)
        sizes = tree.Aggregate(_LIST, "histogram", (size,), tree.Clauses(1))
        facts = self._plan.point_count, self._plan.density, 2.0 if self._pairing.on_sky else 3.0
        return shapes.select(build.call("best_grid", build.INTEGER, [sizes], options=facts))

    def _list_cells(self) -> Expr:
        grid, *spacing = self._use_grid()
        cells = build.call("cells_of", _LIST, [self._corners(self._copied), *spacing], options=self._box)
        self._copies.query = Select(from_items=[self._copied, grid])
        return add_output(self._copies, build.call("unnest", build.BIGINT, [cells]))

    def _locate_points(self) -> Expr:
        grid, *spacing = self._use_grid()
        name = "cell_on_sky" if self._pairing.on_sky else "cell_at"
        side, lift = self._plan.points, partial(add_output, self._located)
        enclose(side.select, side.parts, self._points, self._located, lift, self._plan.select)
        self._points.from_items.append(grid)
        return lift(build.call(name, build.BIGINT, [*self._pairing.position, *spacing], options=self._box))

    def _join_copies(self, rows: TableRef, same_cell: Expr) -> None:
        """Test the positions against the copies, and match the pairs to the stored rows by their numbers."""

        def is_of_rows(value: Expr) -> bool:
            return isinstance(value, ColumnRef) and value.source is rows

        def of_copy(column: Expr) -> Expr:
            assert isinstance(column, ColumnRef)
            return add_output(self._copies, replace(column, source=self._copied))

        conditions, number = self._plan.conditions, tree.Windowed(build.BIGINT, "row_number", (), _ANY_ORDER)
        moved = [each for each in conditions if not tree.subqueries_in(each) and not is_volatile(each)]
        tests = [*(_changed(each, is_of_rows, of_copy) for each in moved), same_cell]
        conditions[:] = [each for each in conditions if each not in moved]
        conditions.append(_link(self._of_copy(number), add_output(rows, number)))
        if join := self._plan.join:
            pairs = Join("INNER", self._located, self._copies, tests)
            join.left, join.right = (pairs if side is self._located else side for side in (join.left, join.right))
        else:
            self._plan.select.from_items.append(self._copies)
            conditions += tests

    def _of_copy(self, value: Expr) -> Expr:
        return add_output(self._copies, add_output(self._copied, value))

    def _corners(self, shapes: TableRef) -> Expr:
        parameters = [
            _changed(each, lambda part: isinstance(part, ColumnRef | Subquery), partial(add_output, shapes))
            for each in self._pairing.parameters
        ]
        return build.call("corners", _CORNERS, parameters, options=self._pairing.kind)

    def _use_grid(self) -> tuple[TableRef, Expr, Expr]:
        chosen = self._reference(self._grid)
        grid = self._reference(Select(from_items=[chosen]))
        scale = build.call("grid_scale", build.DOUBLE, [chosen.output(0)], options=self._pairing.box_size)
        mask = build.call("grid_mask", build.BIGINT, [chosen.output(0)])
        return grid, add_output(grid, scale), add_output(grid, mask)

    def _reference(self, rows: Select | CommonTable) -> TableRef:
        query, common = (rows.query, rows) if isinstance(rows, CommonTable) else (rows, None)
        return TableRef(self._context.new_alias(), "", self._plan.select.span, query=query, common=common)


def _link(left: Expr, right: Expr) -> Expr:
    return replace(build.predicate("=", left, right), annotation=SAME_CELL)


def _changed(expr: Expr, is_chosen: Callable[[Expr], bool], change: Callable[[Expr], Expr]) -> Expr:
    holder = Select(where=[expr])
    holder.substitute(lambda each: change(each) if is_chosen(each) else None)
    return holder.where[0]
