"""Passes that let shards do more than filter.

Through a partitioned table, postgres_fdw sends a shard no limit, and only aggregates that are grouped by the snapshot.
"""

import math
from collections.abc import Hashable
from dataclasses import replace

from tapservice.adql import build
from tapservice.adql.context import Context
from tapservice.adql.emitter import output_name
from tapservice.adql.operators import COMPARISONS
from tapservice.adql.spatial.lineage import is_volatile
from tapservice.adql.spatial.ordering import JoinOrder
from tapservice.adql.tree import (
    Aggregate,
    Call,
    ColumnRef,
    Expr,
    Output,
    Select,
    Source,
    Subquery,
    columns_in,
    unconverted,
    walk,
)

# How the results of the snapshots make that of the whole.
_COMBINED = {
    "count": "COALESCE(sum({0}), 0)::bigint",
    "avg": "(sum({0}) / sum({1}))",
    **{name: f"{name}({{0}})" for name in ("sum", "min", "max", "bool_and", "bool_or")},
}


def use_shards(select: Select, context: Context) -> None:
    for source in select.sources():
        if not (table := source.table) or not table.shards or table.is_view or source.replacement:
            continue
        snapshot, conditions = source.column(table.roles["snapshot"]), JoinOrder(select).conditions_on(source)
        wanted = [each for each in table.snapshots if all(_admits(test, snapshot, each) for test in conditions)]
        if (relation := table.postgres.relation_with(wanted)) != table.postgres.relation:
            source.table = replace(table, storage=replace(table.postgres, relation=relation))
        elif select.from_items == [source] and _can_aggregate_by_snapshot(select, source, snapshot):
            _aggregate_by_snapshot(select, source, snapshot)


def _admits(condition: Expr, snapshot: ColumnRef, number: int) -> bool:
    """Say whether rows of this snapshot might meet the condition."""
    if not (isinstance(condition, Call) and condition.name in COMPARISONS):
        return True
    values = [number if unconverted(arg).key == snapshot.key else build.constant(arg) for arg in condition.args]
    is_plain = all(value is not None and math.isfinite(value) for value in values)  # NaN compares otherwise in SQL
    return not is_plain or COMPARISONS[condition.name](*values)


def _can_aggregate_by_snapshot(select: Select, source: Source, snapshot: ColumnRef) -> bool:
    computed = [*select.results(), *select.group_by]
    aggregates = [each for each in walk(*computed) if isinstance(each, Aggregate)]
    return (
        bool(aggregates or select.group_by)
        and all(_function_of(each) in _COMBINED and "DISTINCT" not in each.sql for each in aggregates)
        and all(key.key != snapshot.key for key in select.group_by)
        and all(column.source is source for column in columns_in(*computed))
        and not any(isinstance(each, Subquery) for each in walk(*computed))
        and not is_volatile(*computed)
    )


def _function_of(aggregate: Aggregate) -> str:
    return aggregate.sql.partition("(")[0]


def _aggregate_by_snapshot(select: Select, source: Source, snapshot: ColumnRef) -> None:
    """Aggregate each snapshot in a subquery, and then the subquery."""
    inner = Select(from_items=[source], where=select.where, group_by=[*select.group_by, snapshot])
    parts = Source(f"{source.alias}_parts", source.label, source.span, query=inner)
    keys = {key.key for key in select.group_by}
    columns: dict[Hashable, Expr] = {}

    def column_of(expr: Expr) -> Expr:
        if expr.key not in columns:
            columns[expr.key] = ColumnRef(expr.meta, parts, output_name(len(inner.outputs)))
            inner.outputs.append(Output("", expr, expr.meta, None))
        return columns[expr.key]

    def from_parts(expr: Expr) -> Expr:
        if expr.key in keys:
            return column_of(expr)
        if isinstance(expr, Aggregate):
            return replace(expr, args=tuple(map(column_of, _partials(expr))), sql=_COMBINED[_function_of(expr)])
        return replace(expr, args=tuple(map(from_parts, expr.args))) if isinstance(expr, Call) else expr

    select.outputs = [replace(output, expr=from_parts(output.expr)) for output in select.outputs]
    select.order_by = [
        replace(each, by=from_parts(each.by)) if isinstance(each.by, Expr) else each for each in select.order_by
    ]
    select.having, select.group_by = list(map(from_parts, select.having)), list(map(from_parts, select.group_by))
    select.from_items, select.where = [parts], []


def _partials(aggregate: Aggregate) -> list[Aggregate]:
    if _function_of(aggregate) != "avg":
        return [aggregate]
    total = "sum({0}::float8)" if aggregate.args[0].type.is_float else "sum({0})"
    return [replace(aggregate, sql=aggregate.sql.replace("avg({0})", each)) for each in (total, "count({0})")]
