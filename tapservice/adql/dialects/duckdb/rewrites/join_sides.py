"""Finds the parts of a FROM clause that make up one side of a spatial join, and how many rows they have."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from tapservice.adql import tree
from tapservice.adql.analysis import estimates
from tapservice.adql.analysis.comparisons import Comparison, comparisons_in
from tapservice.adql.analysis.dependencies import outer_sources, sources_of
from tapservice.adql.dialects.duckdb.rewrites.enclosures import Part, runs, sources_in
from tapservice.adql.tree import Aggregate, Expr, Join, Literal, Select, TableRef

ROWS_PER_SHAPE = 1000  # a guess
SAME_CELL = "same cell"  # the annotation of the equalities that a rewrite has added


class Side(NamedTuple):
    select: Select
    parts: list[Part]  # items of its FROM list, or one side of a join
    rows: float = 0  # an estimate


def side_of(join: Join, sources: set[TableRef], select: Select) -> Side | None:
    return next((Side(select, [each]) for each in (join.left, join.right) if sources <= sources_in([each])), None)


def side_in(
    owners: dict[TableRef, Select], sources: set[TableRef], tester: Select, apart_from: Sequence[Part] | None = None
) -> Side | None:
    """Find the parts with some sources, for a test in the WHERE of their own query or of a subquery.

    With `apart_from`, other items that select among their rows are added: a list of ids, say, or an earlier search.
    """
    select, *others = {owners[each] for each in sources}
    if others or _runs_after_grouping(tester, select):
        return None
    parts = [item for item in select.from_items if sources & sources_in([item])]
    while len(parts) == 1 and isinstance(join := parts[0], Join) and _holds(join, tester):
        parts = [side for side in (join.left, join.right) if sources & sources_in([side])]
        if len(parts) > 1:
            return None
    if any(_holds(each, tester) for each in parts):
        return None
    if apart_from is not None and parts[0] in select.from_items:
        free = [each for each in select.from_items if each not in apart_from and not _holds(each, tester)]
        free = [each for each in free if not outer_sources(Select(from_items=[each]))]
        while more := [each for each in free if each not in parts and _selects_among(each, parts, select.where)]:
            parts = [each for each in select.from_items if each in parts or each in more]
    return Side(select, parts)


def counted(side: Side, known: estimates.RowCounts) -> Side:
    """Of several tables, one may be a short list of ids, or a row of `redshifts` that selects many haloes."""
    rows = estimates.rows_of_sources(side.select, known)
    counts = [rows[each] for each in sources_in(side.parts)]
    return side._replace(rows=min(max(counts), ROWS_PER_SHAPE * min(counts)))


def _selects_among(item: Part, parts: Sequence[Part], conditions: Sequence[Expr]) -> bool:
    theirs, ours = sources_in([item]), sources_in(parts)
    for condition in conditions:
        used = sources_of(condition)
        if used & theirs and used & ours and used <= theirs | ours:
            if is_link(condition) or any(estimates.joined_by_ids(each, [condition]) for each in used):
                return True
            columns = [subject for subject, operator, _ in comparisons_in(condition) if operator == "="]
            if any(estimates.is_unique(each) and sources_of(each) <= theirs for each in columns):
                return True
    return False


def _holds(part: Part, tester: Select) -> bool:
    return tester in tree.selects_in(Select(from_items=[part]))


def _runs_after_grouping(tester: Select, select: Select) -> bool:
    """A subquery there can use only the columns that the rows are grouped by."""
    results = tree.walk(*select.results(), parts=lambda each: () if isinstance(each, Aggregate) else each.children)
    is_grouped = select.group_by or select.having or select.aggregates()
    return bool(is_grouped) and runs(tester, *(each for each in results if isinstance(each, tree.Subquery)))


def most_rows(side: Side) -> float:
    """Return how many rows a side certainly does not exceed."""
    source, *others = sources_in(side.parts)
    if others or not source.table:
        return math.inf if others else estimates.most_rows(source.query or Select())
    named = [each.subject for each in comparisons_in(*side.select.where) if names_value(each)]
    is_one = any(estimates.is_unique(each) and sources_of(each) == {source} for each in named)
    return 1 if is_one else source.table.row_count


def is_link(condition: Expr) -> bool:
    return tree.is_call(condition, "=") and condition.annotation == SAME_CELL


def names_value(comparison: Comparison) -> bool:
    return comparison.operator == "=" and isinstance(comparison.value, Literal)
