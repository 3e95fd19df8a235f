"""Follows the rows of a query through its filters, joins, groups and limits, and adds up the work."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from tapservice.adql import tree
from tapservice.adql.analysis.dependencies import outer_sources, sources_of
from tapservice.adql.tree import Aggregate, Call, ColumnRef, Expr, Query, Select, TableRef, Windowed
from tapservice.adql.workload import joins
from tapservice.adql.workload.filters import UNKNOWN_SHARE, Filters, lookup_by, rows_per_value, top_share
from tapservice.adql.workload.merging import MergedSelect, pushed_into
from tapservice.adql.workload.model import AllPairs, Lookup, Read, Workload
from tapservice.adql.workload.regions import TopShares

_BUDGET = 200  # subqueries that are merged or visited again, after which each is visited only once
_MOST_ROWS = 1e18
_BINS = 100  # the values that a computed key of GROUP BY is taken to have


def estimate_workload(query: Query) -> Workload:
    estimator = _Estimator(workload := Workload(query))
    workload.result_rows = estimator.rows_of(query)
    return workload


@dataclass(eq=False)
class _Input:
    """A table or subquery in a join."""

    source: TableRef
    links: list[tuple[Expr, set[TableRef]]]  # the conditions that name other sources too, and those sources
    total: float
    rows: float  # that pass its own conditions
    read: Read | None = None
    follows: set[TableRef] = field(default_factory=set)


class _Estimator:
    def __init__(self, workload: Workload) -> None:
        self._workload = workload
        self._budget = iter(range(1, _BUDGET))
        self._known: dict[Query, float] = {}
        self._top_shares: dict[TableRef, float] = {}

    def rows_of(self, query: Query, runs: float = 1, conditions: Sequence[Expr] = (), most: float = math.inf) -> float:
        """Add a query's work, and return its rows in all `runs`. Only `most` rows that meet `conditions` are wanted."""
        if query in self._known and not (bool(conditions) and next(self._budget, 0) > 0):
            return self._known[query]
        limit = math.inf if query.limit is None else query.limit + (query.offset or 0)
        if isinstance(query, Select):
            rows = self._select(query, runs, pushed_into(query, conditions), min(limit, most))
        else:
            is_plain = query.keeps_duplicates and query.operator == "UNION" and not query.order_by
            wanted, conditions = min(limit, most) if is_plain else math.inf, conditions if limit == math.inf else ()
            rows = sum(self.rows_of(each, runs, conditions, wanted) for each in query.operands)
            self._workload.sorted_rows += 0 if is_plain else rows
        rows = min(rows, _MOST_ROWS if query.limit is None else query.limit * runs)
        self._known[query] = rows
        return rows

    def _select(self, select: Select, runs: float, added: Sequence[Expr], limit: float) -> float:
        workload, merged = self._workload, MergedSelect(select, added, self._budget)
        inputs = [self._input(source, conditions) for source, conditions in merged.conditions.items()]
        earlier, pairs, cells = workload.joined_rows, len(workload.all_pairs), len(workload.cell_pairs)
        rows = self._join(inputs, runs)
        calls = tree.calls_in(*select.results(), *select.group_by)
        aggregates = [each for each in calls if isinstance(each, Aggregate)]
        has_windows = any(isinstance(each, Windowed) for each in calls)

        share, enough = 1.0, min(limit * runs / max(rows, 1), 1)
        if aggregates and not select.group_by:
            if len(inputs) == 1 and not inputs[0].links and all(each.name in ("min", "max") for each in aggregates):
                share = _stop_in_order(inputs, [merged.merged(each.args[0]) for each in aggregates], 1 / max(rows, 1))
        elif enough < 1 and not (select.group_by or select.distinct or has_windows):
            if not select.order_by:
                share = enough
                for read in (each.read for each in inputs if each.read):
                    read.share, read.stops_per_row = share, runs > 1
            elif not (order := select.order_by[0].order).has_nulls or order.descending == order.nulls_first:
                share = _stop_in_order(inputs, [merged.merged(select.sort_keys()[0])], enough)
        workload.spared_rows += (workload.joined_rows - earlier) * (1 - share) * (runs > 1)
        workload.joined_rows = earlier + (workload.joined_rows - earlier) * share
        if share < 1 and (runs > 1 or select.order_by):
            workload.indexed_pairs += workload.all_pairs[pairs:]
        for found, start in (workload.all_pairs, pairs), (workload.cell_pairs, cells):
            found[start:] = [each._replace(pairs=each.pairs * share) for each in found[start:]]
        workload.computed_values += rows * share * (len(calls) + len(select.group_by) + select.distinct)
        for part in merged.selects:
            self._subqueries(part, max(rows * share, 1))

        if has_windows or any(_sorts_its_rows(each) for each in aggregates):
            workload.sorted_rows += rows
        if aggregates or select.group_by:
            rows = min(rows, runs * math.prod(_distinct_values(merged.merged(each)) for each in select.group_by))
        if select.order_by and share == 1:
            workload.sorted_rows += min(rows, limit * runs)
            workload.computed_values += rows * len(select.outputs)  # each row is made, if only to be turned away
        return rows

    def _input(self, source: TableRef, conditions: list[Expr]) -> _Input:
        tested = [(each, sources) for each in conditions if source in (sources := sources_of(each))]
        own = [each for each, sources in tested if len(sources) == 1]
        links = [(each, sources - {source}) for each, sources in tested if len(sources) > 1]
        if table := source.table:
            filters = Filters(source, own, self.rows_of)
            read = Read(
                source.alias, table, filters.lookups, table.row_count * filters.snapshot_share, filters.sampled_rows
            )
            self._workload.reads.append(read)
            self._top_shares[source] = top_share(source, own)
            return _Input(source, links, table.row_count, max(table.row_count * filters.share, 1), read)
        assert source.query
        if source.lateral:  # it runs once the rows before it are known
            return _Input(source, links, 1, 1)
        rows = max(self.rows_of(source.query, conditions=[each for each in own if not tree.subqueries_in(each)]), 1)
        return _Input(source, links, rows, max(rows * (UNKNOWN_SHARE if own else 1), 1))

    def _join(self, inputs: list[_Input], rows: float) -> float:
        """Join the input that gives the fewest rows, and so on. A correlated subquery starts from its outer rows."""
        workload, waiting = self._workload, {each.source: each for each in inputs}
        for each in inputs:
            each.follows = _sources_before(each, waiting)
        while waiting:
            ready = [each for each in waiting.values() if not each.follows & waiting.keys()] or waiting.values()
            options = [(*_joined(each, waiting, rows, self._top_shares), each) for each in ready]
            found, matches, new = min(options, key=lambda option: (not option[1] and rows > 1, option[0]))
            is_join = len(waiting) < len(inputs) or rows > 1
            del waiting[new.source]
            if new.source.lateral and new.source.query:
                rows = max(self.rows_of(new.source.query, rows), 1)
                continue
            if new.read:
                new.read.lookups += [each.lookup for each in matches if each.lookup]
            if is_join and min(rows, new.rows) > 2:  # with fewer on a side, nothing is quadratic
                pairs = AllPairs(new.source.alias, joins.name_of(new.source), rows * new.rows)
                if all(each.is_snapshot for each in matches) and found > 2 * max(rows, new.rows):
                    workload.all_pairs.append(pairs._replace(pairs=found))
                elif any(each.needs_index for each in matches) and all(x.needs_index or x.is_snapshot for x in matches):
                    workload.indexed_pairs.append(pairs)
                elif any(each.needs_cells for each in matches) and all(x.needs_cells or x.is_snapshot for x in matches):
                    share = min([1, *(each.rows / max(new.total, 1) for each in matches if each.is_snapshot)])
                    workload.cell_pairs.append(pairs._replace(pairs=pairs.pairs * share))
            rows = min(max(found, rows if new.follows else 1), _MOST_ROWS)
            workload.joined_rows += rows * is_join
        return rows

    def _subqueries(self, select: Select, rows: float) -> None:
        exprs = [each for each in select.expressions() if not isinstance(each, ColumnRef)]
        for subquery in tree.subqueries_in(*exprs):
            tests = [each for each in tree.calls_in(*exprs) if each.name == "exists" and each.args[0] is subquery]
            self.rows_of(subquery.query, rows if outer_sources(subquery.query) else 1, most=1 if tests else math.inf)


def _sources_before(new: _Input, inputs: dict[TableRef, _Input]) -> set[TableRef]:
    """A LATERAL subquery follows what it names, and the optional side of an outer join follows the other."""
    if new.source.lateral and new.source.query:
        return outer_sources(new.source.query)
    linked = [(each, inputs[other]) for each, others in new.links for other in others & inputs.keys()]
    return {other.source for each, other in linked if all(each is not theirs for theirs, _ in other.links)}


def _joined(
    new: _Input, waiting: dict[TableRef, _Input], rows: float, top_shares: TopShares
) -> tuple[float, list[joins.Match]]:
    """Return the rows after a join with one more input, and what matches them."""
    links = [condition for condition, others in new.links if not others & waiting.keys()]
    if new.source.lateral:
        return (rows, [joins.Match(1)]) if rows > 1 else (math.inf, [])
    if not links:
        return rows * new.rows, []
    named = new.read.snapshot_rows / max(new.total, 1) if new.read else 1
    matches = joins.Links(new.source, links, new.total, rows, named, top_shares).matches()
    each_row = min((each.rows for each in matches), default=new.total)
    return rows * each_row * new.rows / max(new.total, 1), matches


def _ordered_lookup(inputs: list[_Input], key: Expr, share: float) -> tuple[Read, Lookup] | None:
    """Return the table of a sort key, and the look-up of the first `share` of its rows, if an index gives them."""
    column = tree.unconverted(key)
    for read in (each.read for each in inputs if isinstance(column, ColumnRef) and each.source is column.source):
        if read and column.origin:
            total = max(read.table.row_count, 1)
            lookup = lookup_by(*column.origin, total * share, 1, read.snapshot_rows / total)
            return (read, lookup._replace(kind="order")) if lookup.is_indexed else None
    return None


def _stop_in_order(inputs: list[_Input], keys: list[Expr], share: float) -> float:
    """Note that only the first rows by each key are needed. Return their share of the work: all, without indexes."""
    found = [each for key in keys if (each := _ordered_lookup(inputs, key, share))]
    if len(found) < len(keys):
        return 1
    first, lookup = found[0]
    first.lookups.append(lookup)
    for read in (each.read for each in inputs if each.read and each.read is not first):
        joined = [each for each in read.lookups if each.driver]
        read.lookups += [each._replace(rows=each.rows * share, searches=each.searches * share) for each in joined]
    return share


def _sorts_its_rows(aggregate: Call) -> bool:
    return aggregate.options.distinct or aggregate.name.startswith(("median", "percentile"))


def _distinct_values(key: Expr) -> float:
    if origin := tree.unconverted(key).origin:
        return max(origin.table.row_count, 1) / max(rows_per_value(*origin), 1)
    return _BINS
