"""Corrects the planner's estimates with conditions that always hold."""

import math

from tapservice.adql import build
from tapservice.adql.tree import Expr

_PLANNERS_SHARE = 0.005


def selectivity_hints(key: Expr, rows: int, most: int) -> list[Expr]:
    """Return conditions that make the planner expect at most so many of a table's rows in a range of its keys.

    It takes any range with unknown ends, and any equality of expressions, to hold a fixed share of the table. For a
    large table that is millions of rows too many, for which it would read the next table of the query in full.
    """
    count = math.ceil(math.log(max(rows * _PLANNERS_SHARE / most, 1), 1 / _PLANNERS_SHARE))
    return [build.predicate("selectivity_hint", key, options=number) for number in range(count)]
