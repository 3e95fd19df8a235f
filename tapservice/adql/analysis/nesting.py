"""Finds which queries read which, and which of their outputs."""

from graphlib import TopologicalSorter

from tapservice.adql import tree
from tapservice.adql.tree import ColumnRef, Query, Select


def inner_queries(query: Query) -> list[Query]:
    """Return the queries that a query reads directly."""
    if not isinstance(query, Select):
        return query.operands
    subqueries = [each.query for each in tree.subqueries_in(*query.expressions())]
    return [*(source.query for source in query.sources() if source.query), *subqueries]


def outermost_first(root: Query) -> list[Query]:
    """Return all queries within a query, each after all that read it."""
    inner, pending = {}, [root]
    while pending:
        if (query := pending.pop()) not in inner:
            inner[query] = inner_queries(query)
            pending += inner[query]
    return [*TopologicalSorter(inner).static_order()][::-1]


def output_index(column: ColumnRef) -> int | None:
    """Return the output of its subquery that a column is, unless a dialect has added it."""
    number = column.sql_name.removeprefix("c")
    return int(number) - 1 if column.source.query and number.isdigit() else None


def is_total(select: Select) -> bool:
    """Say whether it makes one group of all its rows, even of none."""
    return not select.group_by and bool(select.having or select.aggregates())
