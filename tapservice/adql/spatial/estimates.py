"""Rough counts of rows, which decide which side of a spatial join is looked up by key. They never change a result."""

import math
from collections.abc import Sequence
from dataclasses import astuple

from tapservice.adql import build
from tapservice.adql.spatial.lineage import sources_of
from tapservice.adql.spatial.searches import limits_in
from tapservice.adql.spatial.targets import Target
from tapservice.adql.tree import Expr, Source, unconverted
from tapservice.metadata import Distribution


def rows_left(target: Target, conditions: Sequence[Expr]) -> float:
    """Return how many rows of a table pass those conditions that concern it alone."""
    rows = float(target.table.row_count)
    for condition in [*conditions, *target.inner_conditions]:
        sources = sources_of(condition)
        if sources and sources <= set(target.chain):
            rows *= _share(target, condition)
    return rows


def _share(target: Target, condition: Expr) -> float:
    table, share = target.table, None
    for subject, operator, value in limits_in(condition):
        if (column := target.column_of(subject)) is None:
            continue
        if operator == "=" and column == table.role("snapshot"):
            return 1 / max(len(table.snapshots), 1)
        if operator == "=" and column.name in (*table.primary_key, table.tree and table.tree.node):
            return 1 / max(table.row_count, 1)
        if operator != "=" and column.distribution and (number := build.constant(value)) is not None:
            below = _share_below(column.distribution, number)
            share = (1.0 if share is None else share) - (below if operator == ">" else 1 - below)
    return 0.5 if share is None else max(share, 1e-4)


def _share_below(spread: Distribution, value: float) -> float:
    low, high = spread.low, spread.high
    if not low < value < high:
        return float(value >= high)
    place = math.log(value / low) / math.log(high / low) if spread.logarithmic else (value - low) / (high - low)
    place *= len(spread.counts)
    below = sum(count * min(max(place - index, 0), 1) for index, count in enumerate(spread.counts))
    return below / max(sum(spread.counts), 1)


def tied_by_ids(source: Source, conditions: Sequence[Expr]) -> set[Source]:
    """Return the sources whose rows are matched to those of this one through ids, directly or not."""
    links = [
        sources_of(condition)
        for condition in conditions
        for subject, operator, _ in limits_in(condition)
        if (operator == "=" or getattr(condition, "name", "") == "between") and _is_id(subject)
    ]
    tied = {source}
    while more := [link for link in links if link & tied and not link <= tied]:
        tied.update(*more)
    return tied - {source}


def _is_id(expr: Expr) -> bool:
    if (origin := unconverted(expr).origin) is None:
        return False
    table, column = origin
    names = [*table.primary_key, *map(table.roles.get, ("id", "descendant", "host"))]
    names += astuple(table.tree)[1:] if table.tree else ()
    return column.name in names and column != table.role("snapshot")
