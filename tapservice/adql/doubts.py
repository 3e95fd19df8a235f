"""Warnings for queries that run but mislead. Each stays silent where the query shows that its author knows."""

import re
from collections.abc import Hashable
from dataclasses import astuple

from tapservice.adql import build, operators, registry, units
from tapservice.adql.context import Context
from tapservice.adql.tree import (
    Aggregate,
    Call,
    ColumnRef,
    Expr,
    Literal,
    Select,
    Source,
    Subquery,
    columns_in,
    unconverted,
    walk,
)
from tapservice.metadata import CELL_COLUMNS, KEY_COLUMN, Table

_SPATIAL = ("sim_in_", "sim_distance", "sim_offset", "pdist")
_CLOCK_NAME = re.compile(r"snap_?num$|^(scale|aexp|redshift|zred)$", re.IGNORECASE)
_MATCHES = ("=", "in", "any", "between")
_SAME_UNITS = ("+", "-", "=", "<", "<=", ">", ">=", "between")

Known = dict[Select, list[Table]]


def _clocks(table: Table) -> set[str]:
    """Name the columns that tell the time: the snapshot, and any scale factor or redshift beside it."""
    others = (each for each in table.columns if _CLOCK_NAME.search(each.name))
    return {table.roles.get("snapshot", ""), *(each.name for each in others)}


def _links(table: Table) -> set[str]:
    """Name the columns that identify particular objects."""
    links = {table.roles.get(role, "") for role in ("id", "descendant", "host")}
    links.update(table.primary_key, *(key.columns for key in table.foreign_keys))
    return links | set(astuple(table.tree)[1:]) if table.tree else links


def _stored_names(exprs: list[Expr], source: Source, table: Table) -> set[str]:
    columns = [each for each in columns_in(*exprs) if each.source is source]
    return {each.origin.column.name for each in columns if each.origin and each.origin.table is table}


def _picks_objects(condition: Expr) -> bool:
    """`hostFlag = -1` picks a kind of halo in every snapshot, while `hostFlag = 5` picks the subhalos of one."""
    if not isinstance(condition, Call):
        return False
    if condition.name == "or":
        return all(map(_picks_objects, condition.args))
    return condition.name in (*_MATCHES, "and") and not any((build.constant(arg) or 0) < 0 for arg in condition.args)


def _mixed_tables(source: Source, select: Select, by_links: bool = True, known: Known | None = None) -> list[Table]:
    """Return the tables behind a source whose rows come from several snapshots, which the query never mentions."""
    tables = [source.table] if source.table and len(source.table.snapshots) > 1 else []
    inner = source.query
    if isinstance(inner, Select) and inner.limit is None and not inner.group_by and not _aggregates(inner):
        known = {} if known is None else known
        if inner not in known:  # WITH queries may use each other many times over
            found = [table for each in inner.sources() for table in _mixed_tables(each, inner, by_links, known)]
            known[inner] = list({id(table): table for table in found}.values())
        tables = known[inner]
    if not tables:
        return []
    conditions = select.conditions()
    mentions = [*conditions, *select.group_by, *_aggregates(select)]
    picks = select.group_by + [each for each in conditions if _picks_objects(each)] if by_links else []
    return [
        table
        for table in tables
        if not _clocks(table) & _stored_names(mentions, source, table)
        and not _links(table) & _stored_names(picks, source, table)
    ]


def _aggregates(select: Select) -> list[Aggregate]:
    return [each for each in walk(*select.results()) if isinstance(each, Aggregate)]


def _snapshot_column(source: Source, table: Table, select: Select) -> str:
    name = table.roles.get("snapshot", "snapnum")
    return f"{source.label}.{name}" if source.table and len(select.sources()) > 1 else name


@registry.check
def counting_across_snapshots(select: Select, context: Context) -> None:
    totals = [each for each in _aggregates(select) if each.name not in ("min", "max")]
    for source in select.sources() if totals else ():
        for table in _mixed_tables(source, select):
            column = _snapshot_column(source, table, select)
            context.warn(
                f"{context.quote(totals[0].span)} combines all {len(table.snapshots)} snapshots of "
                f"{table.qualified_name}. For one time, add WHERE {column} = {table.snapshots[-1]}, "
                f"or GROUP BY {column}.",
                totals[0].span,
            )
            return


@registry.check
def spatial_join_across_snapshots(select: Select, context: Context) -> None:
    joined: dict[Source, Expr] = {}
    for call in walk(*select.conditions()):
        if isinstance(call, Call) and call.name.startswith(_SPATIAL):
            sources = {column.source for column in columns_in(call)}
            joined = dict.fromkeys(sources, call) | joined if len(sources) > 1 else joined
    for source in select.sources():
        for table in _mixed_tables(source, select) if source in joined else ():
            context.warn(
                f"This spatial join pairs objects from different times: it takes all {len(table.snapshots)} snapshots "
                f"of {table.qualified_name}. Add a condition on {_snapshot_column(source, table, select)}.",
                joined[source].span,
            )
            return


@registry.check
def join_on_half_a_key(select: Select, context: Context) -> None:
    joined: dict[Hashable, tuple[ColumnRef, Expr]] = {}
    for condition in select.conditions():
        if isinstance(condition, Call) and condition.name in ("=", "any"):
            first, second = map(unconverted, condition.args)
            for column, other in ((first, second), (second, first)):
                if isinstance(column, ColumnRef) and _is_from_elsewhere(other, column.source):
                    joined.setdefault(column.key, (column, condition))
    for column, condition in joined.values():
        if column.origin and column.source in select.sources() and _is_half_a_key(column, select):
            table = column.origin.table
            context.warn(
                f"{column.origin.column.name} is unique only within one snapshot of {table.qualified_name}, so this "
                f"matches rows of every snapshot. Add a condition on {_snapshot_column(column.source, table, select)}.",
                condition.span,
            )
            return


def _is_from_elsewhere(expr: Expr, source: Source) -> bool:
    return isinstance(expr, Subquery) or (isinstance(expr, ColumnRef) and expr.source is not source)


def _is_half_a_key(column: ColumnRef, select: Select) -> bool:
    assert column.origin is not None
    table, stored = column.origin
    snapshot = table.roles.get("snapshot")
    if stored.name == snapshot or not {stored.name, snapshot} <= set(table.primary_key):
        return False
    ordering = [select.outputs[each.by].expr if isinstance(each.by, int) else each.by for each in select.order_by]
    follows_through_time = snapshot in _stored_names(ordering, column.source, table)
    return not follows_through_time and any(each is table for each in _mixed_tables(column.source, select, False))


@registry.check
def division_of_integers(select: Select, context: Context) -> None:
    calls = [each for each in walk(*select.expressions()) if isinstance(each, Call)]
    floored = {unconverted(each.args[0]) for each in calls if each.name in ("floor", "truncate")}
    for call in calls:
        if call.name == "/" and call.type.is_integer and call not in floored and not _takes_digits(*call.args):
            operators.warn_of_integer_division(call.span, context)


def _takes_digits(dividend: Expr, divisor: Expr) -> bool:
    """Dividing a grid cell, a key or an id by a constant is the usual way to coarsen it."""
    if not isinstance(divisor, Literal):
        return False
    if isinstance(dividend, Literal):
        return True  # by zero, which is an error of its own
    origins = [column.origin for column in columns_in(dividend)]
    counted = any(isinstance(each, Aggregate) and each.name in ("count", "sum") for each in walk(dividend))
    return (
        bool(origins)
        and not counted
        and all(each and each.column.name in {*CELL_COLUMNS, KEY_COLUMN, *_links(each.table)} for each in origins)
    )


@registry.check
def mixed_units(select: Select, context: Context) -> None:
    for call in walk(*select.expressions()):
        if isinstance(call, Call) and call.name in _SAME_UNITS and (first := call.args[0].unit):
            for second in [arg.unit for arg in call.args[1:] if arg.unit and arg.unit != first]:
                if not units.same(units.with_little_h(first), units.with_little_h(second)):
                    found = f"{context.quote(call.span)} mixes {first} with {second}"
                    context.warn(f"{found}, and no unit is converted unasked. Use IN_UNIT on one side.", call.span)
