"""Checks the rules of GROUP BY and aggregates, so that errors use the query's own names."""

from collections.abc import Hashable, Iterator

from tapservice.adql.context import Context
from tapservice.adql.tree import Aggregate, ColumnRef, Expr, Select, Subquery, Windowed, calls_in, columns_in, is_call


def refuse_aggregates(exprs: list[Expr], clause: str, context: Context, windows_only: bool = False) -> None:
    for expr in calls_in(*exprs):
        if isinstance(expr, Windowed) or (isinstance(expr, Aggregate) and not windows_only):
            advice = "Compute it in a subquery, and use its name outside."
            if clause == "WHERE" and isinstance(expr, Aggregate):
                advice = "To filter groups use HAVING; to compare rows with it, use a subquery: (SELECT ... FROM ...)."
            raise context.error(f"{context.quote(expr.span)} cannot be used in {clause}. {advice}", expr.span)


def grouping_key(expr: Expr) -> Expr:
    """Group by a predicate's condition rather than by its 1 or 0, so that either can be selected."""
    return expr.args[0] if is_call(expr, "indicator") else expr


def check_grouping(select: Select, context: Context) -> None:
    """Refuse columns that have no single value in a group. Those that a grouped primary key decides join the keys."""
    results = select.results()
    if not (select.group_by or select.aggregates()):
        if not (select.having and any(columns_in(*results))):
            return
        advice = "To filter rows, write the condition in WHERE, with any name of the select list spelt out."
        raise context.error(f"HAVING filters groups, and this query has no GROUP BY. {advice}", select.having[0].span)
    keys = {expr.key for expr in select.group_by}
    own = set(select.sources())
    for column in [column for expr in results for column in _ungrouped(expr, keys) if column.source in own]:
        table = column.source.table
        if table and table.primary_key and all(column.source.column(name).key in keys for name in table.primary_key):
            select.group_by.append(column)
            continue
        words = context.quote(column.span) or column.meta.name  # IN_UNIT may have brought in the snapshot
        name = f"{column.meta.name}, which {words} selects," if words.endswith("*") else words
        raise context.error(
            f"{name} must be listed in GROUP BY or used in an aggregate such as MAX or AVG, "
            f"since it can have many values in one group of rows.{_shadowed_name(select)}",
            column.span,
        )


def _shadowed_name(select: Select) -> str:
    """Explain FLOOR(x / 10) AS ix ... GROUP BY ix, on a table that has its own ix."""
    grouped = {key.meta.name.lower(): key.key for key in select.group_by if isinstance(key, ColumnRef)}
    for output in select.outputs:
        if grouped.get(output.name.lower(), output.expr.key) != output.expr.key:
            return f" GROUP BY {output.name} means the table's own column: give the selected value another name."
    return ""


def _ungrouped(expr: Expr, keys: set[Hashable]) -> Iterator[ColumnRef]:
    if isinstance(expr, Aggregate) or expr.key in keys:
        return
    if isinstance(expr, ColumnRef | Subquery):
        yield from (column for column in columns_in(expr) if column.key not in keys)
    for child in expr.children:
        yield from _ungrouped(child, keys)
