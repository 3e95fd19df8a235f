"""What a value depends on: which sources, and whether on chance."""

from tapservice.adql.operators import is_random
from tapservice.adql.tree import (
    Expr,
    Source,
    Subquery,
    columns_in,
    selects_in,
    walk,
)


def sources_of(*exprs: Expr) -> set[Source]:
    return {column.source for column in columns_in(*exprs)}


def is_volatile(*exprs: Expr) -> bool:
    """Say whether computing these twice might give two answers."""
    selects = [select for expr in walk(*exprs) if isinstance(expr, Subquery) for select in selects_in(expr.query)]
    return any(map(is_random, [*exprs, *(expr for select in selects for expr in select.expressions())]))
