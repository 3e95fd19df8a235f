"""Turns the values that a query compares a column with, once they are known, into filters on that column."""

from collections.abc import Callable
from typing import Any, NamedTuple

from tapservice.adql.tree import Expr
from tapservice.metadata.row_filters import RowFilter


class Lookup(NamedTuple):
    """A filter that depends on values from other tables or from subqueries."""

    column: str  # the `sql_name` that it narrows
    values: tuple[Expr, ...]
    to_filter: Callable[[list[Any]], RowFilter]  # of one numpy array for each value; it must be picklable
    most_rows: int = 1_000_000
