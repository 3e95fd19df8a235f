"""Warnings for queries that run but mislead. Each stays silent where the query shows that its author knows."""

from collections.abc import Iterator
from dataclasses import astuple

from tapservice.adql import build, operators, registry
from tapservice.adql.context import Context
from tapservice.adql.tree import (
    Aggregate,
    Call,
    ColumnRef,
    Expr,
    Literal,
    Select,
    Source,
    columns_in,
    unconverted,
    walk,
)
from tapservice.metadata import CELL_COLUMNS, KEY_COLUMN, Table

_SPATIAL = ("sim_in_", "sim_distance", "sim_offset", "pdist")
_MATCHES = ("=", "in", "any", "between")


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


def _mixed_tables(source: Source, select: Select, by_links: bool = True) -> Iterator[Table]:
    """Yield the tables behind a source whose rows come from several snapshots, which the query never mentions."""
    tables = [source.table] if source.table and len(source.table.snapshots) > 1 else []
    inner = source.query
    if isinstance(inner, Select) and inner.limit is None and not inner.group_by and not _aggregates(inner):
        tables = _mixed_within(inner, by_links)
    for table in tables:
        conditions = select.conditions()
        mentions = conditions + select.group_by + [*_aggregates(select)]
        picks = select.group_by + [each for each in conditions if _picks_objects(each)]
        if table.roles.get("snapshot") in _stored_names(mentions, source, table):
            continue
        if not (by_links and _links(table) & _stored_names(picks, source, table)):
            yield table


def _mixed_within(select: Select, by_links: bool) -> list[Table]:
    # One WITH query may be used twice by the next, and so on; looking at the first use of each keeps this linear.
    sources = {source.query or source: source for source in reversed(select.sources())}
    found = {id(table): table for source in sources.values() for table in _mixed_tables(source, select, by_links)}
    return list(found.values())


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
    own = select.sources()
    for call in walk(*select.conditions()):
        if isinstance(call, Call) and call.name.startswith(_SPATIAL):
            sources = list(dict.fromkeys(column.source for column in columns_in(call)))
            for source in [each for each in sources if each in own] if len(sources) > 1 else ():
                for table in _mixed_tables(source, select):
                    context.warn(
                        f"This spatial join pairs objects from different times: it takes all {len(table.snapshots)} "
                        f"snapshots of {table.qualified_name}. Add a condition on "
                        f"{_snapshot_column(source, table, select)}.",
                        call.span,
                    )
                    return


@registry.check
def join_on_half_a_key(select: Select, context: Context) -> None:
    for condition in select.conditions():
        if not (isinstance(condition, Call) and condition.name in ("=", "any")):
            continue
        sides = [unconverted(arg) for arg in condition.args]
        columns = [side for side in sides if isinstance(side, ColumnRef)]
        if any(isinstance(side, Literal) for side in sides) or (
            len(columns) > 1 and columns[0].source is columns[1].source
        ):
            continue
        for column in columns:
            if column.origin and column.source in select.sources() and _is_half_a_key(column, select):
                table = column.origin.table
                context.warn(
                    f"{column.origin.column.name} is unique only within one snapshot of {table.qualified_name}, so "
                    f"{context.quote(condition.span)} matches rows of every snapshot. Add a condition on "
                    f"{_snapshot_column(column.source, table, select)}.",
                    condition.span,
                )
                break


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
