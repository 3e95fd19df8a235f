"""Finds the expressions that may raise an error, which DuckDB must not compute for rows that a guard excludes."""

from weakref import WeakKeyDictionary

from tapservice.adql import tree
from tapservice.adql.analysis.definitions import bottom_up
from tapservice.adql.analysis.formulas import FORMULAS, formula
from tapservice.adql.analysis.ranges import range_of
from tapservice.adql.tree import Call, Expr
from tapservice.metadata import DataType

_BY_RANGE = {*"+-*/%", "negate", "abs", "power", "exp", "round", "truncate"}
_ALWAYS = {"timestamp", "substring", "left", "right", "element", "sin", "cos", "tan", "cot"}
_known: WeakKeyDictionary[Expr, bool] = WeakKeyDictionary()


def may_fail(expr: Expr) -> bool:
    for each in bottom_up(expr, _known):
        _known[each] = _may_fail(each)
    return _known[expr]


def _may_fail(expr: Expr) -> bool:
    if isinstance(expr, tree.Subquery):
        return not has_one_row(expr.query)
    if type(expr) is not Call:  # aggregates and windows are computed before any guard, by every engine
        return False
    if expr.name in FORMULAS:
        return may_fail(formula(expr))
    if expr.name in ("exists", "any"):
        return any(map(may_fail, expr.args[:-1]))
    if expr.name == "cast" and expr.type != DataType.TEXT:
        fails = expr.args[0].type == DataType.TEXT or range_of(expr).may_fail
    else:
        fails = expr.name in _ALWAYS or (expr.name in _BY_RANGE and range_of(expr).may_fail)
    return fails or any(map(may_fail, expr.args))


def has_one_row(query: tree.Query) -> bool:
    """Say whether a query gives one row at most."""
    if query.limit is not None and query.limit <= 1:
        return True
    return isinstance(query, tree.Select) and not query.group_by and bool(query.aggregates() or not query.from_items)
