"""Follow values through subqueries to the stored columns that they come from."""

from collections.abc import Iterator, Sequence

from tapservice.adql.emitter import output_name
from tapservice.adql.operators import is_random
from tapservice.adql.tree import (
    ColumnRef,
    Expr,
    Query,
    Select,
    SetOperation,
    Source,
    Subquery,
    columns_in,
    selects_in,
    walk,
)
from tapservice.metadata import Table


def sources_of(*exprs: Expr) -> set[Source]:
    return {column.source for column in columns_in(*exprs)}


def is_volatile(*exprs: Expr) -> bool:
    """Say whether computing these twice might give two answers."""
    selects = [select for expr in walk(*exprs) if isinstance(expr, Subquery) for select in selects_in(expr.query)]
    return any(map(is_random, [*exprs, *(expr for select in selects for expr in select.expressions())]))


def definitions(expr: Expr) -> list[Expr]:
    """Return what a subquery selects as this value: one expression for each operand of a UNION."""
    if isinstance(expr, Subquery):
        return list(_selected(expr.query, 0))
    if isinstance(expr, ColumnRef) and (query := expr.source.query):
        index = next(index for index in range(len(query.outputs)) if output_name(index) == expr.sql_name)
        return list(_selected(query, index))
    return []


def _selected(query: Query, index: int) -> Iterator[Expr]:
    if isinstance(query, SetOperation):
        for operand in query.operands:
            yield from _selected(operand, index)
    else:
        assert isinstance(query, Select)
        yield query.outputs[index].expr


def position_tables(coordinates: Sequence[Expr]) -> list[Table]:
    """Return the tables with a box whose columns go into these values, those whose x, y or z do so first."""
    found: dict[str, tuple[bool, Table]] = {}
    pending, seen = list(reversed(coordinates)), set()
    while pending:
        expr = pending.pop()
        if expr in seen:
            continue
        seen.add(expr)
        pending += reversed([*expr.children, *definitions(expr)])
        if isinstance(expr, ColumnRef) and (table := expr.source.table) and table.box_size:
            is_position = expr.meta.name in [table.roles.get(axis) for axis in "xyz"]
            if is_position or table.qualified_name not in found:
                found[table.qualified_name] = is_position, table
    positions = [table for is_position, table in found.values() if is_position]
    return positions or [table for _, table in found.values()]
