"""Finds the columns of a result whose last digits may depend on the engine, the machine or the order of the rows."""

from collections.abc import Sequence

from tapservice.adql import BoundQuery, tree
from tapservice.metadata import DataType

# A sum of n doubles is off by about sqrt(n) times 1e-16. Variances, and means of values that cancel, lose more.
DOUBLE_TOLERANCE = 1e-9
# A double that is stored as a real may fall on either of two neighbours.
SINGLE_TOLERANCE = 1e-6
_SUMMING = ("sum", "avg", "stddev", "var", "corr", "covar", "regr")  # how the names of such aggregates begin
_ROUNDING = ("round", "truncate", "floor", "ceiling", "sim_bin")


def tolerances(bound: BoundQuery) -> list[float]:
    """Return for each column the relative difference that rounding may cause. It is 0 where none can arise."""
    query = bound.script.query
    return [
        (SINGLE_TOLERANCE if output.meta.type == DataType.REAL else DOUBLE_TOLERANCE)
        if output.meta.type.is_float and not _is_stored(output)
        else 0.0
        for output in query.outputs
    ]


def shows_summed_digits(value: tree.Expr) -> bool:
    """Tell whether a value has all the digits of a sum of floats, of which the last depend on the order of the rows."""

    def parts(expr: tree.Expr) -> Sequence[tree.Expr]:
        if isinstance(expr, tree.ColumnRef):
            return [expr.definition] if expr.definition else []
        is_rounded = not expr.type.is_float or (isinstance(expr, tree.Call) and expr.name in _ROUNDING)
        return () if is_rounded else expr.children

    totals = (each for each in tree.walk(value, parts=parts) if isinstance(each, tree.Aggregate | tree.Windowed))
    return any(each.type.is_float and each.name.startswith(_SUMMING) for each in totals)


def _is_stored(output: tree.Output) -> bool:
    return bool(output.origin and output.origin.table.schema)
