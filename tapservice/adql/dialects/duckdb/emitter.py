"""Writes a bound tree as DuckDB's SQL: its constants, types, filters, subqueries and windows."""

from collections import Counter
from collections.abc import Sequence

from tapservice.adql import faults, tree
from tapservice.adql.analysis.dependencies import is_volatile
from tapservice.adql.analysis.formulas import FORMULAS, formula
from tapservice.adql.analysis.ranges import range_of
from tapservice.adql.dialects.duckdb.aggregates import AGGREGATES
from tapservice.adql.dialects.duckdb.failures import has_one_row, may_fail
from tapservice.adql.dialects.duckdb.macros import let, quoted
from tapservice.adql.dialects.duckdb.operations import OPERATIONS, quantified
from tapservice.adql.dialects.duckdb.rewrites.random_draws import ROW_MARK
from tapservice.adql.dialects.duckdb.scanning import ScanningEmitter
from tapservice.adql.dialects.duckdb.spatial_operations import SPATIAL_OPERATIONS
from tapservice.adql.tree import Call, ColumnRef, Expr, Literal, Query, SortOrder, Subquery, TableRef
from tapservice.metadata import Column, DataType


class DuckDBEmitter(ScanningEmitter):
    operations = OPERATIONS | SPATIAL_OPERATIONS

    def emit(self, query: Query) -> str:
        selects = tree.selects_in(query)
        self._uses = Counter(source.common for select in selects for source in select.sources())
        calls = tree.calls_in(*(each for select in selects for each in select.expressions()))
        marks = [each for call in calls if call.name == "rand" for each in call.args]
        if marks:  # a subquery that a rewrite has made may pass them on
            marks += [output.expr for select in selects for output in select.outputs]
        self._marked = {each.source for each in marks if isinstance(each, ColumnRef) and each.sql_name == ROW_MARK}
        self._tested = {call.args[-1] for call in calls if call.name in ("exists", "any")}
        return super().emit(query)

    def literal(self, literal: Literal) -> str:
        value = literal.value
        if isinstance(value, str):
            return self.cast(quoted(value), literal.meta)
        if literal.type == DataType.INTEGER and value is not None and value >= 0:
            return str(value)
        return self.cast("NULL" if value is None else f"'{value}'", literal.meta)

    def cast(self, sql: str, type: Column) -> str:
        return f"{sql}::{type.sql_type}"

    def sort_key(self, sql: str, order: SortOrder) -> str:
        return f"{sql} {'DESC' if order.descending else 'ASC'} NULLS {'FIRST' if order.nulls_first else 'LAST'}"

    def expression(self, expr: Expr) -> str:
        sql = super().expression(expr)
        if isinstance(expr, Subquery) and expr not in self._tested and not has_one_row(expr.query):
            # DuckDB would refuse several rows even where CASE never asks for the value.
            refusal = self.cast(f"fail({quoted(faults.SEVERAL_ROWS)})::VARCHAR", expr.meta)
            counted = f"(SELECT {{n: count(*), v: first(c1)}} FROM {sql})"
            return let(f"CASE WHEN _s.n > 1 THEN {refusal} ELSE _s.v END", s=counted)
        return sql

    def written_as(self, call: Call) -> Call:
        return formula(call) if call.name in FORMULAS else call

    def call(self, call: Call, args: list[str]) -> str:
        clauses = call.options
        if not isinstance(clauses, tree.Clauses):
            return super().call(call, args)
        count = clauses.arguments + clauses.within_group
        own, rest = args[:count], args[count:]
        suffix = f" FILTER (WHERE {rest.pop(0)})" if clauses.filter else ""
        if window := clauses.window:
            suffix += f" OVER ({self.window(window, _with_wide_key(call, rest))})"

        def apply(name: str, *values: str) -> str:
            return f"({name}({'DISTINCT ' * clauses.distinct}{', '.join(values)}){suffix})"

        return AGGREGATES[call.name](call, own, apply)

    def filter(self, conditions: Sequence[Expr]) -> list[str]:
        """DuckDB keeps the order of conditions that may fail, and PostgreSQL tests the cheapest first."""
        ordered = sorted(conditions, key=lambda each: may_fail(each) and len(tree.calls_in(each)))
        return [self._test(each, is_conjunct=True) for each in ordered]

    def _test(self, condition: Expr, is_conjunct: bool = False) -> str:
        """In a filter, AND and OR skip the rows that are already decided."""
        if tree.is_call(condition, "and", "or"):
            return f"({f' {condition.name.upper()} '.join([self._test(each) for each in condition.args])})"
        if tree.is_call(condition, "any") and is_conjunct:
            return quantified(condition, self.expressions(condition.args))
        return self.expression(condition)

    def common_tables(self, query: Query) -> list[str]:
        """Every use must see the same rows. One that is never used has not been rewritten, and must read nothing."""
        definitions = []
        for each in [each for each in query.common_tables if self._uses[each]]:
            is_stored = self._uses[each] > 1 or is_volatile(Subquery(each.query.outputs[0].meta, each.query))
            definitions.append(f"{each.alias} AS {'MATERIALIZED ' * is_stored}({self.query(each.query)})")
        return definitions

    def relation(self, source: TableRef) -> str:
        rows = super().relation(source)
        if source not in self._marked:
            return rows
        lateral = "LATERAL " * rows.startswith("LATERAL ")
        return f"{lateral}(SELECT *, random() AS {ROW_MARK} FROM {rows.removeprefix(lateral)})"


def _with_wide_key(call: Call, keys: list[str]) -> list[str]:
    """DuckDB adds the distances of a RANGE to the sort key in that key's own type, where they may round or overflow."""
    frame = call.options.window.frame
    distances = [each.offset for each in frame[1:] if each.offset is not None] if frame else []
    if not distances or frame.counts_rows:
        return keys
    fits = range_of(call.args[-1]).largest + max(distances) < 2**62
    return [*keys[:-1], f"{keys[-1]}::{'DOUBLE' if call.args[-1].type.is_float else 'BIGINT' if fits else 'HUGEINT'}"]
