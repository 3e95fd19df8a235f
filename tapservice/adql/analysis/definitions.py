"""Looks into subqueries for the expressions that they select under a name."""

from collections.abc import Container, Iterator

from tapservice.adql import tree
from tapservice.adql.tree import ColumnRef, Expr, Query, Select, SetOperation, Subquery, TableRef


def definitions(expr: Expr) -> list[Expr]:
    """Return what a subquery selects as this value: one expression for each operand of a UNION."""
    if isinstance(expr, Subquery):
        return list(output_expressions(expr.query, 0))
    if isinstance(expr, ColumnRef) and (query := expr.source.query):
        index = next((n for n in range(len(query.outputs)) if tree.output_name(n) == expr.sql_name), None)
        return [] if index is None else list(output_expressions(query, index))  # None for a dialect's own column
    return []


def output_expressions(query: Query, index: int) -> Iterator[Expr]:
    """Yield the expressions behind one output of a query."""
    if isinstance(query, SetOperation):
        for operand in query.operands:
            yield from output_expressions(operand, index)
    else:
        yield query.outputs[index].expr


def exported(source: TableRef, inner: Expr) -> ColumnRef | None:
    """Return the column under which a subquery selects this value of its own, if it does."""
    for index, output in enumerate(source.query.outputs if isinstance(source.query, Select) else []):
        if tree.unconverted(output.expr).key == tree.unconverted(inner).key:
            return ColumnRef(output.meta, source, tree.output_name(index), output.origin, output.expr)
    return None


def contributions(*roots: Expr) -> Iterator[Expr]:
    """Yield expressions and all that goes into their values, through subqueries, once each and from left to right."""
    return tree.walk(*roots, parts=lambda expr: [*expr.children, *definitions(expr)])


def bottom_up(root: Expr, done: Container[Expr]) -> Iterator[Expr]:
    """Yield what `contributions` would, each after its own parts and unless it is `done`. Recursion would overflow."""
    pending = [(root, False)]
    while pending:
        expr, has_parts = pending.pop()
        if expr in done:
            continue
        if has_parts:
            yield expr
        else:
            pending += [(expr, True), *((each, False) for each in (*expr.children, *definitions(expr)))]
