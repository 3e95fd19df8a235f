"""Takes `(SELECT MAX(snapnum) FROM table)` from the catalogue, and the same with MIN."""

from tapservice.adql.context import Context
from tapservice.adql.tree import (
    Aggregate,
    ColumnRef,
    Expr,
    Literal,
    Query,
    Select,
    Subquery,
    TableRef,
    is_call,
    selects_in,
    subqueries_in,
)


def look_up_last_snapshots(root: Query, context: Context) -> None:
    def changed(expr: Expr) -> Expr | None:
        # The subquery of IN or EXISTS is no value.
        return expr if is_call(expr, "any", "exists") else _known(expr)

    for select in selects_in(root):
        if any(map(_known, subqueries_in(*select.conditions()))):
            select.substitute(changed)


def _known(expr: Expr) -> Expr | None:
    match expr:
        case Subquery(query=Select(from_items=[TableRef() as source], where=[], group_by=[], having=[]) as select):
            match select.outputs[0].expr:
                case Aggregate(name="min" | "max" as name, args=[ColumnRef() as column]) if column.source is source:
                    table, is_whole = source.table, select.limit is None and select.offset is None
                    is_snapshot = column.origin and column.origin.has_role("snapshot")
                    if table and table.snapshots and is_snapshot and is_whole and not table.is_view:
                        return Literal(expr.meta, table.snapshots[-1 if name == "max" else 0], span=expr.span)
    return None
