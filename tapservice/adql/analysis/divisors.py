"""Finds divisors that are likely to be 0 for a group or a subquery of which only some rows are read.

Such a result never matters, but an engine may compute it before the condition that drops it, and would then fail.
"""

from collections.abc import Iterator

from tapservice.adql import tree
from tapservice.adql.analysis.nesting import is_total
from tapservice.adql.tree import Aggregate, Call, Expr, Select, Windowed, is_call

_SPREADS = ("stddev", "stddev_pop", "variance", "var_pop")


def divides_by_subquery(value: Expr) -> bool:
    return any(isinstance(each, tree.Subquery) for division in _divisions(value) for each in _in_divisor(division))


def divides_by_spread(select: Select) -> bool:
    """Say whether a divisor is such as `COUNT(*) - 1` or `MAX(x) - MIN(x)`, or a count that may be of no rows."""

    def may_be_zero(part: Expr, dividend: Expr) -> bool:
        if not isinstance(part, Aggregate | Windowed):
            return is_call(part, "-") and bool(_summaries(part))
        if part.name in _SPREADS or part.options.filter:
            return True
        # Of no rows, any other aggregate is NULL, and so is its quotient.
        return part.name == "count" and is_total(select) and all(each.name == "count" for each in _summaries(dividend))

    return any(may_be_zero(part, each.args[0]) for each in _divisions(*select.results()) for part in _in_divisor(each))


def _summaries(value: Expr) -> list[Call]:
    return [each for each in tree.calls_in(value) if isinstance(each, Aggregate | Windowed)]


def _divisions(*values: Expr) -> list[Call]:
    return [each for each in tree.calls_in(*values) if each.name in ("/", "%")]


def _in_divisor(division: Call) -> Iterator[Expr]:
    return tree.walk(division.args[1], parts=lambda each: () if is_call(each, "nullif") else each.children)
