"""Finds which tables a value depends on, and whether it is random."""

from tapservice.adql import build
from tapservice.adql.tree import Expr, Query, Subquery, TableRef, columns_in, is_call, selects_in, subqueries_in, walk


def sources_of(*exprs: Expr) -> set[TableRef]:
    return {column.source for column in columns_in(*exprs)}


def outer_sources(query: Query) -> set[TableRef]:
    """Return the tables of outer queries that a correlated subquery refers to."""
    return sources_of(Subquery(build.BOOLEAN, query))


def is_random(expr: Expr) -> bool:
    return any(is_call(each, "rand") for each in walk(expr))


def is_volatile(*exprs: Expr) -> bool:
    """Say whether computing these twice might give two answers."""
    selects = [select for expr in subqueries_in(*exprs) for select in selects_in(expr.query)]
    return any(map(is_random, [*exprs, *(expr for select in selects for expr in select.expressions())]))
