"""Rough counts of rows, which decide how a join is done. They never change a result."""

import math
from collections.abc import Callable, Sequence

from tapservice.adql import build
from tapservice.adql.spatial.lineage import sources_of
from tapservice.adql.spatial.ordering import JoinOrder
from tapservice.adql.spatial.searches import limits_in
from tapservice.adql.tree import (
    Aggregate,
    Call,
    Expr,
    Origin,
    Query,
    Select,
    SetOperation,
    Source,
    Subquery,
    calls_in,
    unconverted,
)
from tapservice.metadata import Distribution

_MOST_ROWS = 1e18
_UNKNOWN_SHARE = 0.5
_PLANNERS_SHARE = 0.005

EQUAL_TO_ANY = ("IN", "= ANY", "= SOME")

Known = dict[Query, float]  # WITH queries may use each other many times over


def rows_in(query: Query, known: Known | None = None) -> float:
    return _rows(query, {} if known is None else known, _likely_rows)


def most_rows(query: Query) -> float:
    """Return how many rows a query would have if no condition took any away."""
    return _rows(query, {}, _all_rows)


def _rows(query: Query, known: Known, of_select: Callable[[Select, Known], float]) -> float:
    if query not in known:
        if isinstance(query, SetOperation):
            rows = sum(_rows(each, known, of_select) for each in query.operands)
        else:
            assert isinstance(query, Select)
            rows = 1 if is_one_row(query) else min(of_select(query, known), _MOST_ROWS)
        known[query] = rows if query.limit is None else min(rows, query.limit)
    return known[query]


def _likely_rows(select: Select, known: Known) -> float:
    rows = rows_of_sources(select, known).values()
    is_joined = any(len(sources_of(each)) > 1 for each in select.conditions())
    return max(rows, default=1) if is_joined else math.prod(rows)


def _all_rows(select: Select, known: Known) -> float:
    tables = [each.table.row_count for each in select.sources() if each.table]
    subqueries = [_rows(each.query, known, _all_rows) for each in select.sources() if each.query]
    return math.prod(max(float(each), 1) for each in [*tables, *subqueries])


def is_one_row(query: Query | None) -> bool:
    ungrouped = query.results() if isinstance(query, Select) and not query.group_by else []
    return any(isinstance(each, Aggregate) for each in calls_in(*ungrouped))


def rows_of_sources(select: Select, known: Known | None = None) -> dict[Source, float]:
    """Return how many rows of each source matter: those that pass its own conditions, and that another's ids name."""
    order, known = JoinOrder(select), {} if known is None else known
    conditions = {source: order.conditions_on(source) for source in select.sources()}
    rows = {source: rows_left(source, each, known) for source, each in conditions.items()}
    for source in [*rows, *reversed(rows)]:
        for subject, operator, value in (limit for each in conditions[source] for limit in limits_in(each)):
            if operator == "=" and sources_of(subject) == {source} and source not in (others := sources_of(value)):
                values = math.prod(rows.get(other, 1) for other in others)
                rows[source] = min(rows[source], _rows_with(subject, values))
    return rows


def rows_left(source: Source, conditions: Sequence[Expr], known: Known | None = None) -> float:
    """Return how many rows of a source pass those conditions that concern it alone."""
    rows = source.table.row_count if source.table else rows_in(source.query or Select(), known)
    most = math.inf
    for condition in conditions:
        if sources_of(condition) == {source}:
            share, named = _selection(condition, known)
            rows, most = rows * share, min(most, named)
    return max(min(rows, most), 1)


def _selection(condition: Expr, known: Known | None) -> tuple[float, float]:
    """Return the share of rows that meet a condition, and how many it names by their ids if it does so."""
    if isinstance(condition, Call) and condition.name in ("=", "in", "any"):
        subject, *values = condition.args if sources_of(condition.args[0]) else condition.args[::-1]
        listed = values[0].query if condition.name == "any" and isinstance(values[0], Subquery) else None
        origin = unconverted(subject).origin
        if origin and not sources_of(*values) and (not listed or condition.detail in EQUAL_TO_ANY):
            named = _rows_with(subject, rows_in(listed, known) if listed else len(values))
            if origin.column == origin.table.role("snapshot"):
                return min(named / max(origin.table.row_count, 1), 1), math.inf
            if named < math.inf:
                return 1, named
            if not listed and _are_rare(values, origin):
                return 1, len(values) * max(len(origin.table.snapshots), 1)
    share = None
    for subject, operator, value in limits_in(condition):
        number = build.constant(value)
        if isinstance(subject, Call) and subject.name == "log10" and number is not None and abs(number) < 300:
            subject, number = unconverted(subject.args[0]), 10**number
        spread = subject.origin and subject.origin.column.distribution
        if operator != "=" and spread and number is not None:
            below = _share_below(spread, number)
            share = (1.0 if share is None else share) - (below if operator == ">" else 1 - below)
    return _UNKNOWN_SHARE if share is None else max(share, 1e-4), math.inf


def _are_rare(values: Sequence[Expr], origin: Origin) -> bool:
    """Say whether few rows have these values, as with a mass or another table's id. Flags are at most 0."""
    table, column = origin
    if not (spread := column.distribution) or column.time:
        return False
    is_varied = spread.maximum - spread.minimum > table.row_count / max(len(table.snapshots), 1)
    return is_varied and all((number := build.constant(each)) is None or number > 0 for each in values)


def _rows_with(column: Expr, values: float) -> float:
    """Return how many rows have one of so many values in a column of ids or snapshots."""
    if (origin := unconverted(column).origin) is None:
        return math.inf
    table, snapshots = origin.table, max(len(origin.table.snapshots), 1)
    if table.primary_key == (table.roles.get("snapshot"),) or is_unique(column):  # any value names a row of `redshifts`
        return values
    if origin.column == table.role("snapshot"):
        return values * table.row_count / snapshots
    names = [table.roles.get("id"), *([table.tree.root, table.tree.main_leaf] if table.tree else [])]
    return values * snapshots if origin.column.name in names else math.inf


def is_unique(column: Expr) -> bool:
    if (origin := unconverted(column).origin) is None:
        return False
    table, name = origin.table, origin.column.name
    return table.primary_key == (name,) or bool(table.tree and table.tree.standing_for(name) == table.tree.node)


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
    names += table.tree.columns if table.tree else ()
    return column.name in names and column != table.role("snapshot")


def are_matched(pair: set[Source], conditions: Sequence[Expr]) -> bool:
    """Say whether an equality, other than that of snapshots, already gives PostgreSQL something to hash."""
    equalities = [each for each in conditions if isinstance(each, Call) and each.name == "="]
    origins = [unconverted(each.args[0]).origin for each in equalities if pair <= sources_of(each)]
    return any(not origin or origin.column != origin.table.role("snapshot") for origin in origins)


def corrections(key: Expr, rows: int, most: int) -> list[Expr]:
    """Return truths that make the planner expect at most so many of a table's rows in a range of its keys.

    It takes any range with unknown ends, and any equality of expressions, to hold a fixed share of the table. For a
    large table that is millions of rows too many, for which it would read the next table of the query in full.
    """
    count = math.ceil(math.log(max(rows * _PLANNERS_SHARE / most, 1), 1 / _PLANNERS_SHARE))
    truths = [f"(({{0}} IS NULL)::integer + {number} = {number})" for number in range(count)]
    return [build.call("truth", build.BOOLEAN, sql, [key]) for sql in truths]
