"""Plans how a query's stored tables are read, and writes the SQL of the query and of the steps ahead of it."""

from abc import ABC
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from graphlib import TopologicalSorter

from tapservice.adql import build, limits, scans, tree
from tapservice.adql.analysis import estimates
from tapservice.adql.analysis.chains import is_row_by_row
from tapservice.adql.analysis.needs import Needs
from tapservice.adql.analysis.nesting import outermost_first
from tapservice.adql.dialects.duckdb.drivers import StepPlanner
from tapservice.adql.dialects.duckdb.id_blocks import InBlocks, block_of, by_blocks
from tapservice.adql.dialects.duckdb.rewrites.unused_outputs import drop_unused_outputs
from tapservice.adql.dialects.duckdb.scan_filters import FilterFinder
from tapservice.adql.dialects.emitter import Emitter
from tapservice.adql.scans import LateFilter, Narrowing, ReadingPlan, Scan, Step
from tapservice.adql.tree import Call, ColumnRef, Expr, Output, Query, Select, TableRef
from tapservice.errors import QueryError
from tapservice.metadata import Column, DataType, SnapshotView, Table

_BY_WIDTH = [DataType.SMALLINT, DataType.BOOLEAN, DataType.INTEGER, DataType.REAL, DataType.BIGINT, DataType.DOUBLE]


class ScanningEmitter(Emitter, ABC):
    """Writes SQL that reads each use of a table from a stream of its own."""

    def __init__(self) -> None:
        super().__init__()
        self._names: dict[TableRef, str] = {}
        self._used: dict[TableRef, set[str]] = defaultdict(set)
        self._read: dict[str, None] = {}  # the names in the SQL that is being written
        self._stored: dict[Query, str] = {}
        self._stored_steps: dict[str, Step] = {}
        self._narrowings: dict[TableRef, Narrowing] = {}
        self._limits: dict[TableRef, int] = {}

    def emit(self, query: Query) -> str:
        drop_unused_outputs(query)
        needs = Needs(query)
        self._limits = dict(_limits(needs))
        try:
            own_conditions = self._plan_steps(needs)
            sql = super().emit(query)
            for source, uses in own_conditions.items():  # only now are all their columns known
                self._narrowings[source] = self._with_own_rows(self._narrowings[source], source, uses)
        except (QueryError, RecursionError):  # the steps repeat parts of the query, and so may outgrow its limits
            self._narrowings, self._stored, self._stored_steps = {}, {}, {}
            self._chars_left = limits.MAX_SQL_LENGTH
            sql = super().emit(query)
        for source in needs.of_tables.keys() - self._narrowings.keys():
            self._narrowings[source] = Narrowing(FilterFinder(source, needs, lambda *_: None).find().resolved({}))
        return sql

    def table(self, table: Table) -> str:
        raise NotImplementedError("A table is read through a reference to it.")

    def query(self, query: Query, types: Sequence[Column] = ()) -> str:
        if not (name := self._stored.get(query)):
            return super().query(query, types)
        self._read[name] = None
        columns = [tree.output_name(index) for index in range(len(query.outputs))]
        cast = [f"{self.cast(each, type)} AS {each}" for each, type in zip(columns, types, strict=False)]
        return f"SELECT {', '.join(cast or columns)} FROM {name}"

    def relation(self, source: TableRef) -> str:
        rows = self._rows(source) if source.table else super().relation(source)
        if isinstance(source.access, InBlocks):
            return by_blocks(rows, source.alias, *self.expressions(source.access.inputs))
        return rows

    def call(self, call: Call, args: list[str]) -> str:
        return block_of(*args) if call.name == "block_of" else super().call(call, args)

    def expression(self, expr: Expr) -> str:
        if isinstance(expr, ColumnRef) and expr.source.table:
            self._used[expr.source].add(expr.sql_name)
        return super().expression(expr)

    def scans(self) -> tuple[Scan, ...]:
        found = []
        for source, name in self._names.items():
            assert source.table
            plan = self._narrowings.get(source, Narrowing())
            late = (tuple(plan.late.drivers), plan.ranking) if plan.is_large else ((), None)
            columns, limit = self._columns(source), self._limits.get(source)
            found.append(Scan(name, source.table, columns, plan.row_filter, source.alias, limit, *late))
        return tuple(found)

    def reading_plan(self) -> ReadingPlan:
        narrowings = {name: self._narrowings.get(source, Narrowing()) for source, name in self._names.items()}
        inner = {name: self._stored_steps.keys() & step.inputs for name, step in self._stored_steps.items()}
        stored = {name: self._stored_steps[name] for name in TopologicalSorter(inner).static_order()}
        return ReadingPlan(narrowings, stored, scans.FEWEST_ROWS)

    def _rows(self, source: TableRef) -> str:
        name, table = self._names.setdefault(source, f"scan{len(self._names) + 1}"), source.table
        self._read[name] = None
        if not (table and isinstance(table.storage, SnapshotView)):
            return name
        snapshot = table.column(table.roles["snapshot"]).sql_name
        self._used[source].add(snapshot)
        return f"(SELECT * FROM {name} WHERE {snapshot} = {table.storage.snapnum})"

    def _columns(self, source: TableRef) -> tuple[Column, ...]:
        table = source.table
        assert table
        stored = [*table.columns, Column("sky key", DataType.BIGINT, sql_name=table.sky_key)]
        used = tuple(each for each in stored if each.sql_name in self._used[source])
        return used or (table.role("snapshot") or min(table.columns, key=_width),)

    def _plan_steps(self, needs: Needs) -> dict[TableRef, list[list[Expr]]]:
        """Find drivers for the large tables, then for those that they read. Return the latter's own conditions."""
        pending = [each for each in needs.of_tables if each.table and each.table.row_count >= scans.FEWEST_ROWS]
        if not pending:
            return {}
        planner, large, driving = StepPlanner(needs), set(pending), []
        rankings = dict(planner.rankings(large))
        filters: dict[TableRef, LateFilter] = {}
        for source in pending:
            filters[source] = FilterFinder(source, needs, partial(planner.driver, target=source)).find()
            selects = [each for one in filters[source].drivers for each in tree.selects_in(planner.selects[one.step])]
            read = [each for select in selects for each in select.sources() if each.table]
            driving += read
            pending += [each for each in dict.fromkeys(read) if each not in pending]
        own = {each: [planner.conditions_on({each}, need) for need in needs.of_tables[each]] for each in driving}
        self._stored = planner.stored
        for step, select in planner.selects.items():
            step.sql, step.inputs = self._standing_alone(select, [each.meta for each in select.outputs])
        for query, name in planner.stored.items():
            self._stored_steps[name] = Step(*self._standing_alone(query, [each.meta for each in query.outputs]))
        for source, late in filters.items():
            self._narrowings[source] = Narrowing(late.resolved({}), late, rankings.get(source), source in large)
        return {source: uses for source, uses in own.items() if source in self._names}

    def _with_own_rows(self, plan: Narrowing, source: TableRef, uses: list[list[Expr]]) -> Narrowing:
        assert source.table
        uses = [[each for each in use if all(column.origin for column in tree.columns_in(each))] for use in uses]
        where = [build.and_or("or", [build.and_or("and", each) for each in uses])] if all(uses) else []
        columns = self._columns(source)
        values = [Output("", ColumnRef(each, source, each.sql_name), each, None) for each in columns]
        bare = replace(source, access=None)
        self._names[bare] = self._names[source]
        try:
            sql, inputs = self._standing_alone(Select(outputs=values, from_items=[bare], where=where))
        finally:
            del self._names[bare]
        sql = f"SELECT * FROM ({sql}) AS own ({', '.join(each.sql_name for each in columns)})"
        rows = sum(estimates.rows_after_filters(source, each) for each in uses)
        return replace(plan, own_rows=Step(sql, inputs), share=min(rows / max(source.table.row_count, 1), 1))

    def _standing_alone(self, query: Query, types: Sequence[Column] = ()) -> tuple[str, tuple[str, ...]]:
        """Write a part of the query with the WITH queries that it uses, and return the names that it reads too."""
        queries = outermost_first(query)
        defined = {common for each in queries for common in each.common_tables}
        used = {
            source.query: source.common for each in queries if isinstance(each, Select) for source in each.sources()
        }
        outer = [common for each in reversed(queries) if (common := used.get(each)) and common not in defined]
        self._read = {}
        return self.query(replace(query, common_tables=outer + query.common_tables), types), tuple(self._read)


def _width(column: Column) -> int:
    return _BY_WIDTH.index(column.type) if column.type in _BY_WIDTH and not column.arraysize else len(_BY_WIDTH)


def _limits(needs: Needs) -> Iterator[tuple[TableRef, int]]:
    """Yield the tables of which a plain TOP takes any few rows."""
    for outer in needs.queries:
        query: Query | None = outer
        while outer.limit is not None and isinstance(query, Select) and len(query.sources()) == 1:
            [source] = query.sources()
            is_inner_cut = query is not outer and (query.offset or len(needs.uses[query]) > 1)
            if query.where or query.order_by or is_inner_cut or not is_row_by_row(query):
                break
            if source.table:
                yield source, outer.limit + (outer.offset or 0)
            query = source.query
