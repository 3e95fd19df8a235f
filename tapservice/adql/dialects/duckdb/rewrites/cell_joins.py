"""Turns a join on a shape into a hash join on the cells of a grid. The exact test stays.

The rows with the shapes are stored, and a grid is chosen for their sizes. Each is then repeated for the cells that
its shape meets. A position lies in one cell, so it meets at most one copy of a row, and no pair is doubled. Where the
rows themselves must not be repeated, as on the left of a LEFT JOIN, the copies join the positions and bring a number.
"""

from dataclasses import replace

from tapservice.adql import build, tree
from tapservice.adql.analysis.chains import add_output
from tapservice.adql.analysis.dependencies import is_volatile
from tapservice.adql.context import Context
from tapservice.adql.dialects.duckdb.rewrites.cell_plans import SAME_CELL, CellPlan, best_plan
from tapservice.adql.dialects.duckdb.rewrites.enclosures import enclose
from tapservice.adql.spatial.selected_distances import repeat_in_subqueries
from tapservice.adql.tree import ColumnRef, CommonTable, Expr, Join, Query, Select, TableRef

_CORNERS = replace(build.DOUBLE, arraysize="6")
_LIST = replace(build.BIGINT, arraysize="*")


def join_by_cells(root: Query, context: Context) -> None:
    selects = tree.selects_in(root)
    for select in selects:
        repeat_in_subqueries(select)
    for select in selects:  # grows by those that a rewrite makes
        while plan := best_plan(select, root):
            selects += _CellJoin(plan, context).apply()


class _CellJoin:
    def __init__(self, plan: CellPlan, context: Context) -> None:
        self._plan, self._context = plan, context
        self._shapes = CommonTable(context.new_alias(), Select())
        self._grid = CommonTable(context.new_alias(), Select())

    def apply(self) -> list[Select]:
        """Rewrite the query, and return the SELECTs that now hold some of its tables."""
        plan, pairing = self._plan, self._plan.pairing
        shapes, points = Select(), Select()
        self._shapes.query = shapes
        stored = self._reference(self._shapes)
        corners = add_output(stored, build.call("corners", _CORNERS, pairing.parameters, options=pairing.kind))
        self._choose_grid()

        grid, scale, mask = self._use_grid()
        cells = build.call("cells_of", _LIST, [corners, scale, mask], options=(pairing.box_size,))
        copies = self._reference(Select(from_items=[stored, grid]))
        listed = add_output(copies, build.call("unnest", build.BIGINT, [cells]))
        rows = self._reference(self._shapes) if plan.keeps_rows else copies

        def of_copy(value: Expr) -> Expr:
            return add_output(copies, add_output(stored, value))

        # A subquery might not give the test the value that it gave the corners.
        _substitute(plan.conditions, {each.key: of_copy(each) for each in tree.subqueries_in(*pairing.parameters)})
        lift = (lambda value: add_output(rows, value)) if plan.keeps_rows else of_copy
        enclose(plan.shapes.select, plan.shapes.parts, shapes, rows, lift, plan.select)

        located = self._reference(points)
        grid, scale, mask = self._use_grid()
        cell = build.call(
            "cell_on_sky" if pairing.on_sky else "cell_at", build.BIGINT, [*pairing.position, scale, mask]
        )
        same_cell = replace(build.predicate("=", add_output(located, cell), listed), annotation=SAME_CELL)
        enclose(plan.points.select, plan.points.parts, points, located, lambda e: add_output(located, e), plan.select)
        points.from_items.append(grid)
        plan.home.common_tables += [self._shapes, self._grid]
        if plan.keeps_rows:
            self._join_copies(rows, stored, copies, located, same_cell)
        else:
            plan.conditions.append(same_cell)
        return [shapes, points]

    def _join_copies(
        self, rows: TableRef, stored: TableRef, copies: TableRef, located: TableRef, same_cell: Expr
    ) -> None:
        """Test the positions against the copies, and match the pairs to the stored rows by their numbers."""
        plan, conditions = self._plan, self._plan.conditions
        window = tree.Clauses(0, window=tree.Window(0, (), None))
        number = tree.Windowed(build.BIGINT, "row_number", (), window)
        same_row = build.predicate("=", add_output(copies, add_output(stored, number)), add_output(rows, number))
        same_row.annotation = SAME_CELL
        plain = [each for each in conditions if not tree.subqueries_in(each) and not is_volatile(each)]
        conditions[:] = [*(each for each in conditions if each not in plain), same_row]
        used = [each for each in tree.columns_in(*plain) if each.source is rows]
        _substitute(plain, {each.key: add_output(copies, replace(each, source=stored)) for each in used})
        if join := plan.join:
            pairs = Join("INNER", located, copies, [*plain, same_cell])
            join.left, join.right = (pairs if side is located else side for side in (join.left, join.right))
        else:
            plan.select.from_items.append(copies)
            conditions += [*plain, same_cell]

    def _choose_grid(self) -> None:
        plan, stored = self._plan, self._reference(self._shapes)
        size = build.call("size_class", build.INTEGER, [stored.output(0)], options=(plan.pairing.box_size,))
        sizes = tree.Aggregate(_LIST, "histogram", (size,), tree.Clauses(1))
        facts = plan.point_count, plan.density, 2.0 if plan.pairing.on_sky else 3.0
        self._grid.query = stored.select(build.call("best_grid", build.INTEGER, [sizes], options=facts))

    def _use_grid(self) -> tuple[TableRef, ColumnRef, ColumnRef]:
        chosen = self._reference(self._grid)
        grid = self._reference(Select(from_items=[chosen]))
        scale = build.call("grid_scale", build.DOUBLE, [chosen.output(0)], options=self._plan.pairing.box_size)
        return (
            grid,
            add_output(grid, scale),
            add_output(grid, build.call("grid_mask", build.BIGINT, [chosen.output(0)])),
        )

    def _reference(self, rows: Select | CommonTable) -> TableRef:
        query, common = (rows.query, rows) if isinstance(rows, CommonTable) else (rows, None)
        return TableRef(self._context.new_alias(), "", self._plan.select.span, query=query, common=common)


def _substitute(conditions: list[Expr], changes: dict) -> None:
    Select(where=conditions).substitute(lambda each: changes.get(each.key))
