"""Turns a large subquery of NOT IN, or of an IN that is no condition by itself, into a join.

PostgreSQL hashes such a subquery only while that fits in memory. Beyond, it reads the whole of it for every row.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce

from tapservice.adql import build, tree
from tapservice.adql.analysis import estimates
from tapservice.adql.analysis.chains import add_output, allows_pushdown, is_row_by_row
from tapservice.adql.analysis.dependencies import is_volatile, sources_of
from tapservice.adql.context import Context
from tapservice.adql.tree import Call, ColumnRef, CommonTable, Expr, Join, Select, Subquery, TableRef
from tapservice.metadata import DataType

_MANY_NUMBERS, _MANY_TEXTS = 1_000_000, 200_000  # about a third of what it hashes


def join_large_subqueries(select: Select, context: Context) -> None:
    large = [call for call in tree.calls_in(*select.expressions()) if call.name == "any" and _is_large(call, select)]
    if not large:
        return
    for conditions in (select.where, *(join.on for join in select.joins() if join.kind != "FULL")):
        for condition in list(conditions):
            test = condition.args[0] if tree.is_call(condition, "not") else condition
            if isinstance(test, Call) and test in large:
                large.remove(test)
                if (test is condition) == (test.options == tree.EQUALS_NONE):
                    conditions.remove(condition)
                    conditions += _MembershipTest(test, select, context).exclusion()
                elif test is not condition:
                    conditions[conditions.index(condition)] = replace(test, options=tree.EQUALS_ANY)
    inputs = select.results() if is_row_by_row(select) else select.aggregates()
    large = [test for test in large if _cannot_fail(test.args[0])]
    nested = [call for call in tree.calls_in(*select.where, *select.group_by, *inputs) if call in large]
    changes: dict[Expr, Expr] = {call: _MembershipTest(call, select, context).joined() for call in nested}
    select.substitute(changes.get)


def _is_large(test: Call, select: Select) -> bool:
    value, values = test.args
    if test.options not in (tree.EQUALS_ANY, tree.EQUALS_NONE) or not isinstance(values, Subquery):
        return False
    if sources_of(values) or is_volatile(value) or not sources_of(value) & set(select.sources()):
        return False
    # It goes by its own estimate, which may be anything up to this.
    return estimates.most_rows(values.query) > (_MANY_TEXTS if value.type == DataType.TEXT else _MANY_NUMBERS)


def _cannot_fail(value: Expr) -> bool:
    """A join computes the value for every row, also where a CASE or an OR would have kept it from dividing by zero."""
    return all(call.name in ("+", "-", "*", "convert") for call in tree.calls_in(value))


class _MembershipTest:
    """Spells out SQL's rule: a value that equals none of the set gives NULL if it or one of those is NULL."""

    def __init__(self, test: Call, select: Select, context: Context) -> None:
        self._test, self._select, self._context = test, select, context
        self._value, values = test.args
        assert isinstance(values, Subquery)
        self._meta, query = values.meta, values.query
        self._source = partial(TableRef, label="", span=values.span, query=query)
        # Of a plain table, an index may serve. Anything else is computed once.
        is_table = isinstance(query, Select) and [bool(each.table) for each in query.sources()] == [True]
        if not (is_table and allows_pushdown(self._source(""))):
            select.common_tables.append(common := CommonTable(context.new_alias(), query))
            self._source = partial(self._source, common=common)

    def exclusion(self) -> list[Expr]:
        """Return conditions that all hold just when the value is certainly not in the set."""
        return [build.negation(each) for each in (self._exists(self._equals), *self._null_cases())]

    def joined(self) -> Expr:
        """Join the distinct members to the query's rows, and return the test's value."""
        members, member = self._members()
        members.distinct = True
        source = TableRef(self._context.new_alias(), "", self._test.span, query=members)
        match = add_output(source, member)
        rows = reduce(lambda left, right: Join("INNER", left, right, []), self._select.from_items)
        self._select.from_items = [Join("LEFT", rows, source, [self._equals(match)])]
        is_member = build.predicate("is_member", _is_null(match), *self._null_cases())
        return build.negation(is_member) if self._test.options == tree.EQUALS_NONE else is_member

    def _null_cases(self) -> list[Expr]:
        return [self._exists(_is_null), build.and_or("and", [_is_null(self._value), self._exists()])]

    def _members(self) -> tuple[Select, Expr]:
        source = self._source(self._context.new_alias())
        member: Expr = ColumnRef(self._meta, source, tree.output_name(0))
        if self._value.type.is_float and member.type.is_integer:  # two long integers may equal one float
            member = build.convert(member, DataType.DOUBLE)
        return Select(from_items=[source]), member

    def _exists(self, *tests: Callable[[Expr], Expr]) -> Expr:
        members, member = self._members()
        members.where = [test(member) for test in tests]
        return build.predicate("exists", Subquery(build.BOOLEAN, members))

    def _equals(self, member: Expr) -> Expr:
        return build.predicate("=", member, self._value)


def _is_null(value: Expr) -> Expr:
    return build.predicate("is null", value)
