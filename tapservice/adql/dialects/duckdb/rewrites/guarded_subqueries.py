"""Repeats a guard inside the correlated subqueries that it protects from an error.

DuckDB turns such a subquery into a join, and so runs it for all rows, also for those that CASE, AND, OR or COALESCE
would have kept from it.
"""

from dataclasses import replace

from tapservice.adql import build, tree
from tapservice.adql.analysis.chains import is_row_by_row
from tapservice.adql.analysis.dependencies import is_random, outer_sources
from tapservice.adql.context import Context
from tapservice.adql.dialects.duckdb.failures import may_fail
from tapservice.adql.tree import Call, Expr, Query, Select, Subquery


def guard_subqueries(root: Query, context: Context) -> None:
    # The inner ones come first, since a guarded subquery is a copy.
    for select in reversed(tree.selects_in(root)):
        if any(map(_needs_guard, tree.subqueries_in(*select.expressions()))) and is_row_by_row(select):
            select.substitute(lambda expr: _guarded(expr, []))


def _needs_guard(subquery: Subquery) -> bool:
    if not isinstance(query := subquery.query, Select) or not outer_sources(query):
        return False
    return any(map(may_fail, tree.walk(*(each for inner in tree.selects_in(query) for each in inner.expressions()))))


def _guarded(expr: Expr, guards: list[Expr]) -> Expr:
    if isinstance(expr, Subquery) and guards and _needs_guard(expr):
        assert isinstance(expr.query, Select)
        return replace(expr, query=replace(expr.query, where=[*guards, *expr.query.where]))
    if not isinstance(expr, Call):
        return expr
    args = list(expr.args)
    for index, arg in enumerate(args):
        if tree.subqueries_in(arg):
            plain = [each for each in _guards_of(expr, index) if not (is_random(each) or tree.subqueries_in(each))]
            args[index] = _guarded(arg, guards + plain)
    return expr if tuple(args) == expr.args else replace(expr, args=tuple(args))


def _guards_of(call: Call, index: int) -> list[Expr]:
    """Return the conditions that hold wherever an argument's value is needed."""
    before, tests = call.args[:index], call.args[: len(call.args) // 2]
    if call.name == "case":
        branch = index if index < len(tests) else index - len(tests)
        own = tests[branch : branch + 1] if index >= len(tests) else ()
        return [*(build.predicate("is not true", each) for each in tests[:branch]), *own]
    undecided = {"and": "is not false", "or": "is not true", "coalesce": "is null"}.get(call.name)
    return [build.predicate(undecided, each) for each in before] if undecided else []
