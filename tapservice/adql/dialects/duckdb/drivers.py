"""Plans the queries that run ahead of the main one, to find the rows that it needs.

Such a step must see at least the rows that the main query will, however the scans are narrowed afterwards. So it reads
a subquery only if that can but lose rows when its tables do. Any other is stored first, for both of them to read.
"""

from collections.abc import Iterator
from dataclasses import replace

from tapservice.adql import build, tree
from tapservice.adql.analysis import estimates
from tapservice.adql.analysis.chains import Chain, trace
from tapservice.adql.analysis.dependencies import is_random, is_volatile, outer_sources, sources_of
from tapservice.adql.analysis.inverses import is_number
from tapservice.adql.analysis.needs import Need, Needs
from tapservice.adql.analysis.nesting import inner_queries, outermost_first
from tapservice.adql.dialects.duckdb.lookups import Lookup
from tapservice.adql.scans import Driver, Ranking, Step
from tapservice.adql.tree import Aggregate, Expr, Ordering, Output, Query, Select, SortOrder, TableRef, Windowed
from tapservice.metadata import Column

_MOST_DRIVERS = 64  # of one query
_MOST_STORED_ROWS = 2_000_000  # by the estimate; more would cost more to store than they are likely to save
_GROWTH = 8  # of the part of a table in which its largest values are sought


class StepPlanner:
    def __init__(self, needs: Needs) -> None:
        self._needs = needs
        self.selects: dict[Step, Select] = {}  # their SQL can be written only once all that is stored is known
        self.stored: dict[Query, str] = {}
        self._is_settled: dict[Query, bool] = {}
        self._rows: estimates.RowCounts = {}
        selects = [each for each in needs.queries if isinstance(each, Select)]
        laterals = [source.query for select in selects for source in select.sources() if source.lateral]
        # These draw anew for each row before them, whether they refer to it or not.
        self._redrawn = {each for query in laterals if query for each in outermost_first(query) if _draws(each)}

    def driver(self, lookup: Lookup, need: Need, target: TableRef) -> Driver | None:
        sources = sorted(sources_of(*lookup.values), key=lambda source: source.alias)
        if len(self.selects) >= _MOST_DRIVERS or target in sources or not need.partners.issuperset(sources):
            return None
        conditions = self.conditions_on(set(sources), need)
        joins = [self._needs.sources_of(each) for each in conditions if tree.is_call(each, "=")]
        if len(sources) > 2 or (len(sources) == 2 and set(sources) not in joins):
            return None
        if not (all(map(self._can_read, sources)) and all(map(self._can_compute, lookup.values))):
            return None
        present = [build.predicate("is not null", each) for each in lookup.values]
        outputs = [Output("", each, each.meta, None) for each in lookup.values]
        select = Select(outputs=outputs, from_items=[*sources], where=conditions + present, distinct=True)
        return Driver(self._step(select), lookup.to_filter, lookup.most_rows)

    def conditions_on(self, sources: set[TableRef], need: Need) -> list[Expr]:
        """Return those of a need's conditions that a step can test on these sources alone."""
        own = [each for each in need.conditions if set() < self._needs.sources_of(each) <= sources]
        return [each for each in own if self._can_compute(each)]

    def rankings(self, large: set[TableRef]) -> Iterator[tuple[TableRef, Ranking]]:
        """Yield the tables of which only the rows matter that are first by some column."""
        for select in self._needs.queries:
            if not (isinstance(select, Select) and (first := _first_rows(select))) or outer_sources(select):
                continue
            key, order, count = first
            chain, column = trace(key)
            if not (column and chain[-1] in large and (table := chain[-1].table) and self._is_only_use(chain)):
                continue
            if key.type != column.type or not is_number(key):
                continue
            rows = Select(
                outputs=[Output("", key, key.meta, None)],
                from_items=select.from_items,
                where=[*select.where, build.predicate("is not null", key)],
            )
            inner = [rows, *(source.query for source in chain if source.query)]
            thresholds = _thresholds(column, order.descending, count, table.row_count)
            if thresholds and all(self._only_shrinks(each) for each in inner) and self._settle(rows):
                step = self._step(replace(rows, order_by=[Ordering(0, order)], limit=count))
                yield chain[-1], Ranking(column.sql_name, order.descending, count, step, thresholds)

    def _is_only_use(self, chain: Chain) -> bool:
        """Say whether nothing reads the subqueries round a table but the query that they are reached from."""
        uses = [self._needs.uses[each.query] for each in chain if each.query]
        return all(len(each) == 1 for each in uses)

    def _step(self, select: Select) -> Step:
        self.selects[step := Step()] = select
        return step

    def _can_read(self, source: TableRef) -> bool:
        if source.access and sources_of(*source.access.inputs) - {source}:
            return False
        return source.query is None or (not outer_sources(source.query) and self._settle(source.query))

    def _can_compute(self, value: Expr) -> bool:
        if is_random(value) or self._needs.is_correlated(value):
            return False
        is_of_rows = not any(isinstance(each, Aggregate | Windowed) for each in tree.calls_in(value))
        return is_of_rows and all(self._settle(each.query) for each in tree.subqueries_in(value))

    def _settle(self, query: Query) -> bool:
        """Make sure that a query gains no rows after a step has read it, if that is possible."""
        if query not in self._is_settled:
            if self._only_shrinks(query):
                self._is_settled[query] = all(map(self._settle, inner_queries(query)))
            else:
                self._is_settled[query] = self._store(query)
        return self._is_settled[query]

    def _only_shrinks(self, query: Query) -> bool:
        if query.limit is not None or query.offset is not None:
            return False
        if not isinstance(query, Select):
            return query.operator != "EXCEPT"
        calls = tree.calls_in(*query.expressions())
        if query.having or any(isinstance(each, Aggregate | Windowed) or each.name == "rand" for each in calls):
            return False
        return all(join.kind == "INNER" for join in query.joins()) and not any(
            map(self._needs.is_correlated, query.expressions())
        )

    def _store(self, query: Query) -> bool:
        if query in self._redrawn or outer_sources(query) or estimates.rows_in(query, self._rows) > _MOST_STORED_ROWS:
            return False
        # What the rest of the query reads too must be the same for both.
        shared = [each for each in outermost_first(query)[1:] if len(self._needs.uses[each]) > 1]
        if not all(self._settle(each) for each in shared if not outer_sources(each)):
            return False
        self.stored[query] = f"step{len(self.stored) + 1}"
        return True


def _draws(query: Query) -> bool:
    return any(is_volatile(*select.expressions()) for select in tree.selects_in(query))


def _first_rows(select: Select) -> tuple[Expr, SortOrder, int] | None:
    """Return the key and order by which a query takes only its first rows, and how many."""
    calls = [each for each in tree.calls_in(*select.results()) if isinstance(each, Aggregate | Windowed)]
    if select.group_by or select.distinct:
        return None
    if not calls and not select.having and select.order_by and select.limit:
        order = select.order_by[0].order
        is_plain = not (order.nulls_first and order.has_nulls)
        return (select.sort_keys()[0], order, select.limit + (select.offset or 0)) if is_plain else None
    if len({each.key for each in calls}) == 1 and calls[0].name in ("min", "max") and len(calls[0].args) == 1:
        return (calls[0].args[0], SortOrder(calls[0].name == "max"), 1) if isinstance(calls[0], Aggregate) else None
    return None


def _thresholds(column: Column, descending: bool, count: int, rows: int) -> tuple[int | float, ...]:
    """Return values that about `count` rows reach, and then ever more, by the histogram."""
    histogram = column.distribution
    if histogram is None or not (total := sum(histogram.counts)):
        return ()
    counts = histogram.counts[:: -1 if descending else 1]
    start, end = (histogram.high, histogram.low) if descending else (histogram.low, histogram.high)
    found = [histogram.maximum if descending else histogram.minimum] * (count * _GROWTH < rows)
    wanted, before = 2 * count, 0
    for index, inside in enumerate(counts):
        while wanted <= before + inside and wanted * _GROWTH < 2 * total:
            part = (index + (wanted - before) / inside) / len(counts)
            value = start ** (1 - part) * end**part if histogram.logarithmic else start * (1 - part) + end * part
            value = min(max(value, histogram.minimum), histogram.maximum)
            found.append(min(int(value), 2**63 - 1) if column.type.is_integer else float(value))
            wanted *= _GROWTH
        before += inside
    return tuple(dict.fromkeys(found))
