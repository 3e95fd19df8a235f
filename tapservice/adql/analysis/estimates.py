"""Estimates numbers of rows, which decide how a join is done and never change a result."""

import math
from collections.abc import Callable, Sequence

from tapservice.adql import build, tree
from tapservice.adql.analysis.comparisons import comparisons_in
from tapservice.adql.analysis.dependencies import sources_of
from tapservice.adql.analysis.id_ranges import IdRange, stored_column
from tapservice.adql.analysis.join_order import JoinOrder
from tapservice.adql.tree import EQUALS_ANY, Expr, Origin, Query, Select, SetOperation, Subquery, TableRef
from tapservice.metadata import Distribution, Table

_MOST_ROWS = 1e18
_UNKNOWN_SHARE = 0.5
_USUAL_DEPTH = 40

RowCounts = dict[Query, float]  # WITH queries may use each other many times over


def rows_in(query: Query, known: RowCounts | None = None) -> float:
    return _rows(query, {} if known is None else known, _likely_rows)


def most_rows(query: Query) -> float:
    """Return how many rows a query would have if no condition took any away."""
    return _rows(query, {}, _all_rows)


def _rows(query: Query, known: RowCounts, of_select: Callable[[Select, RowCounts], float]) -> float:
    if query not in known:
        if isinstance(query, SetOperation):
            rows = sum(_rows(each, known, of_select) for each in query.operands)
        else:
            rows = 1 if is_one_row(query) else min(of_select(query, known), _MOST_ROWS)
        known[query] = rows if query.limit is None else min(rows, query.limit)
    return known[query]


def _likely_rows(select: Select, known: RowCounts) -> float:
    rows = rows_of_sources(select, known).values()
    is_joined = any(len(sources_of(each)) > 1 for each in select.conditions())
    return max(rows, default=1) if is_joined else math.prod(rows)


def _all_rows(select: Select, known: RowCounts) -> float:
    tables = [each.table.row_count for each in select.sources() if each.table]
    subqueries = [_rows(each.query, known, _all_rows) for each in select.sources() if each.query]
    return math.prod(max(float(each), 1) for each in [*tables, *subqueries])


def is_one_row(query: Query | None) -> bool:
    return isinstance(query, Select) and not query.group_by and bool(query.aggregates())


def rows_of_sources(select: Select, known: RowCounts | None = None) -> dict[TableRef, float]:
    """Return how many rows of each source matter: those that pass its own conditions, and that another's ids name."""
    order, known = JoinOrder(select), {} if known is None else known
    conditions = {source: order.conditions_on(source) for source in select.sources()}
    rows = {source: rows_after_filters(source, each, known) for source, each in conditions.items()}
    for source in [*rows, *reversed(rows)]:
        for subject, operator, value in comparisons_in(*conditions[source]):
            if operator == "=" and sources_of(subject) == {source} and source not in (others := sources_of(value)):
                values = math.prod(rows.get(other, 1) for other in others)
                rows[source] = min(rows[source], _rows_with(subject, values))
    return rows


def rows_after_filters(source: TableRef, conditions: Sequence[Expr], known: RowCounts | None = None) -> float:
    """Return how many rows of a source pass those conditions that concern it alone."""
    rows = source.table.row_count if source.table else rows_in(source.query or Select(), known)
    most = math.inf
    for condition in conditions:
        if sources_of(condition) == {source}:
            share, named = _selectivity(condition, known)
            rows, most = rows * share, min(most, named)
    return max(min(rows, most), 1)


def _selectivity(condition: Expr, known: RowCounts | None) -> tuple[float, float]:
    """Return the share of rows that meet a condition, and how many it names by their ids if it does so."""
    if tree.is_call(condition, "=", "in", "any"):
        subject, *values = condition.args if sources_of(condition.args[0]) else condition.args[::-1]
        listed = values[0].query if condition.name == "any" and isinstance(values[0], Subquery) else None
        origin = tree.unconverted(subject).origin
        if origin and not sources_of(*values) and (not listed or condition.options == EQUALS_ANY):
            named = _rows_with(subject, rows_in(listed, known) if listed else len(values))
            if origin.has_role("snapshot"):
                return min(named / max(origin.table.row_count, 1), 1), math.inf
            if named < math.inf:
                return 1, named
            if not listed and _are_rare(values, origin):
                return 1, len(values) * max(len(origin.table.snapshots), 1)
    share = None
    for subject, operator, value in comparisons_in(condition):
        number = build.constant(value)
        if tree.is_call(subject, "log10") and number is not None and abs(number) < 300:
            subject, number = tree.unconverted(subject.args[0]), 10**number
        histogram = subject.origin and subject.origin.column.distribution
        if operator != "=" and histogram and number is not None:
            below = share_below(histogram, number)
            share = (1.0 if share is None else share) - (below if operator == ">" else 1 - below)
    return _UNKNOWN_SHARE if share is None else max(share, 1e-4), math.inf


def _are_rare(values: Sequence[Expr], origin: Origin) -> bool:
    """Say whether few rows have these values, as with a mass or another table's id. Flags are at most 0."""
    table, column = origin
    if not (histogram := column.distribution) or column.time:
        return False
    is_varied = histogram.maximum - histogram.minimum > table.row_count / max(len(table.snapshots), 1)
    return is_varied and all((number := build.constant(each)) is None or number > 0 for each in values)


def _rows_with(column: Expr, values: float) -> float:
    """Return how many rows have one of so many values in a column of ids or snapshots."""
    if (origin := tree.unconverted(column).origin) is None:
        return math.inf
    table, snapshots = origin.table, max(len(origin.table.snapshots), 1)
    if table.primary_key == (table.roles.get("snapshot"),) or is_unique(column):  # any value names a row of `redshifts`
        return values
    if origin.has_role("snapshot"):
        return values * table.row_count / snapshots
    names = [table.roles.get("id"), *([table.tree.root, table.tree.main_leaf] if table.tree else [])]
    return values * snapshots if origin.column.name in names else math.inf


def is_unique(column: Expr) -> bool:
    if (origin := tree.unconverted(column).origin) is None:
        return False
    table, name = origin.table, origin.column.name
    return table.primary_key == (name,) or bool(table.tree and table.tree.standing_for(name) == table.tree.node)


def share_below(histogram: Distribution, value: float) -> float:
    low, high = histogram.low, histogram.high
    if not low < value < high:
        return float(value >= high)
    position = math.log(value / low) / math.log(high / low) if histogram.logarithmic else (value - low) / (high - low)
    counts = histogram.counts
    index = min(int(position := position * len(counts)), len(counts) - 1)
    return (sum(counts[:index]) + counts[index] * (position - index)) / max(sum(counts), 1)


def joined_by_ids(source: TableRef, conditions: Sequence[Expr]) -> set[TableRef]:
    """Return the sources whose rows are matched to those of this one through ids, directly or not."""
    links = [
        sources_of(condition)
        for condition in conditions
        for subject, operator, _ in comparisons_in(condition)
        if (operator == "=" or tree.is_call(condition, "between")) and _is_id(subject)
    ]
    tied = {source}
    while more := [link for link in links if link & tied and not link <= tied]:
        tied.update(*more)
    return tied - {source}


def _is_id(expr: Expr) -> bool:
    if (origin := tree.unconverted(expr).origin) is None:
        return False
    table, column = origin
    names = [*table.primary_key, *map(table.roles.get, ("id", "descendant", "host"))]
    names += table.tree.columns if table.tree else ()
    return column.name in names and not origin.has_role("snapshot")


def have_equijoin(pair: set[TableRef], conditions: Sequence[Expr]) -> bool:
    """Say whether an equality, other than that of snapshots, already gives an engine something to hash."""
    equalities = [each for each in conditions if tree.is_call(each, "=")]
    origins = [tree.unconverted(each.args[0]).origin for each in equalities if pair <= sources_of(each)]
    return any(not (origin and origin.has_role("snapshot")) for origin in origins)


def tree_depth(table: Table) -> float:
    statistics = table.tree and table.tree.survey
    return min(statistics.longest_branch + 1, 10 * _USUAL_DEPTH) if statistics else _USUAL_DEPTH


def range_width(found: IdRange, table: Table, count: float) -> float:
    """Return the rows in one of so many ranges. Subtrees that were picked are mostly large ones."""
    depth = tree_depth(table)
    if found.is_branch:
        return depth / 2
    crowding = table.tree.survey.crowding if table.tree and table.tree.survey else 0
    width = max(min(math.sqrt(depth * crowding), table.row_count / count), depth / 2)
    is_from_root = (start := stored_column(found.low)) and start.name == start.tree.root
    return max(width, crowding) if is_from_root else width
