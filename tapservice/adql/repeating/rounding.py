"""Finds the columns of a result whose last digits may depend on the engine, the machine or the order of the rows."""

from tapservice.adql import BoundQuery, tree
from tapservice.metadata import DataType

# A sum of n doubles is off by about sqrt(n) times 1e-16. Variances, and means of values that cancel, lose more.
DOUBLE_TOLERANCE = 1e-9
# A double that is stored as a real may fall on either of two neighbours.
SINGLE_TOLERANCE = 1e-6


def tolerances(bound: BoundQuery) -> list[float]:
    """Return for each column the relative difference that rounding may cause. It is 0 where none can arise."""
    query = bound.script.query
    return [
        (SINGLE_TOLERANCE if output.meta.type == DataType.REAL else DOUBLE_TOLERANCE)
        if output.meta.type.is_float and not _is_stored(output)
        else 0.0
        for output in query.outputs
    ]


def _is_stored(output: tree.Output) -> bool:
    return bool(output.origin and output.origin.table.schema)
