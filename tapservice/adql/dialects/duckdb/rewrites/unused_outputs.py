"""Makes subqueries select NULL for the columns that nothing uses, so that those are not read."""

from collections import defaultdict
from dataclasses import replace
from graphlib import TopologicalSorter

from tapservice.adql import tree
from tapservice.adql.analysis.nesting import inner_queries, is_total, outermost_first, output_index
from tapservice.adql.tree import Aggregate, Call, ColumnRef, Expr, Literal, Query, Select, Subquery


def drop_unused_outputs(root: Query) -> None:
    used: dict[Query, set[int]] = defaultdict(set, {root: set(range(len(root.outputs)))})
    for query in _readers_first(root):
        indices = used[query] | {each.by for each in query.order_by if isinstance(each.by, int)}
        if _compares_rows(query):
            indices = set(range(len(query.outputs)))
        if not isinstance(query, Select):
            for operand in query.operands:
                used[operand] |= indices
            continue
        for index, output in enumerate(query.outputs):
            if index not in indices and not _shapes_rows(output.expr, query):
                query.outputs[index] = replace(output, expr=Literal(output.meta, None))
        paths = [each for source in query.sources() if source.access for each in source.access.inputs]
        for expr in tree.walk(*query.expressions(), *paths, parts=_values_in):
            if isinstance(expr, Subquery):
                used[expr.query].add(0)
            elif isinstance(expr, ColumnRef) and expr.source.query and (number := output_index(expr)) is not None:
                used[expr.source.query].add(number)


def _readers_first(root: Query) -> list[Query]:
    """A correlated subquery reads the columns of the sources round it."""
    readers: dict[Query, set[Query]] = {query: set() for query in outermost_first(root)}
    for query in readers:
        named = tree.walk(*query.expressions()) if isinstance(query, Select) else ()
        sources = {each.source.query for each in named if isinstance(each, ColumnRef)}
        for read in {*inner_queries(query), *sources}:
            if read and read in readers:
                readers[read].add(query)
    return [*TopologicalSorter(readers).static_order()]


def _values_in(expr: Expr) -> tuple[Expr, ...]:
    return () if tree.is_call(expr, "exists") else expr.children


def _compares_rows(query: Query) -> bool:
    return query.distinct if isinstance(query, Select) else query.operator != "UNION" or not query.keeps_duplicates


def _shapes_rows(value: Expr, select: Select) -> bool:
    def does_so(call: Call) -> bool:
        return call.name == "unnest" or (isinstance(call, Aggregate) and is_total(select))

    return any(map(does_so, tree.calls_in(value)))
