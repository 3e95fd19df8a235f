"""Finds the least and the greatest that a value can be, whichever row of a table it is computed from."""

import math
import operator
from collections.abc import Callable, Sequence
from itertools import product

from tapservice.adql import build
from tapservice.adql.analysis.definitions import definitions
from tapservice.adql.analysis.dependencies import is_volatile, sources_of
from tapservice.adql.tree import Aggregate, Call, Clauses, ColumnRef, Expr, Literal, Origin, Subquery, TableRef

Bounds = tuple[Expr, Expr]

_FOLDS: dict[str, Callable[..., float]] = {
    **{sign: build.ON_FLOATS[sign] for sign in "+-*/"},
    "in_unit": operator.mul,
    "power": math.pow,
    "sqrt": math.sqrt,
    "cbrt": math.cbrt,
}
_CHOICES = ("convert", "greatest", "least", "coalesce")
_MOST_PARTS = 24  # of a value, since each product of unknown signs makes its bounds four times as long


def bounds(value: Expr, source: TableRef | None = None) -> Bounds | None:
    """Return bounds that do not depend on the source, or without one on any. They hold unless the value is NULL."""
    return None if is_volatile(value) else _BoundsFinder().of(value, source)


class _BoundsFinder:
    def __init__(self) -> None:
        self._parts = 0

    def of(self, value: Expr, source: TableRef | None) -> Bounds | None:
        self._parts += 1
        if isinstance(value, Literal) or (source and source not in sources_of(value)):
            end = build.convert(value, build.DOUBLE.type)
            return end, end
        if self._parts > _MOST_PARTS:
            return None
        if isinstance(value, ColumnRef):
            if value.origin:
                return _of_column(value.origin, value.source.alias)
            ends = [self.of(each, None) for each in definitions(value)]
        elif type(value) is Call:
            ends = [self.of(arg, source) for arg in value.args]
        else:
            return None
        if len(known := [each for each in ends if each]) < len(ends):
            return None
        if isinstance(value, Call) and value.name not in _CHOICES:
            return _of_operation(value, known)
        return _outermost(*zip(*known, strict=True))


def _of_column(origin: Origin, alias: str) -> Bounds | None:
    table, column = origin
    if column.arraysize or not (column.type.is_float or column.type.is_integer):
        return None
    if extent := origin.extent:
        return build.literal(float(extent[0])), build.literal(float(extent[1]))

    def extreme(name: str) -> Expr:
        whole = TableRef(f"{alias}_whole", table.name, (0, 0), table=table)
        value = build.convert(Aggregate(column, name, (whole.column(column.name),), Clauses(1)), build.DOUBLE.type)
        return Subquery(build.DOUBLE, whole.select(value))

    return extreme("min"), extreme("max")


def _of_operation(call: Call, ends: list[Bounds]) -> Bounds | None:
    def at(*args: Expr) -> Expr:
        return build.call(call.name, build.DOUBLE, args, fold=_FOLDS[call.name], options=call.options)

    if call.name not in _FOLDS or not call.type.is_float:
        return None
    (low, high), (other_low, other_high) = ends[0], ends[-1]
    if call.name == "+":
        return at(low, other_low), at(high, other_high)
    if call.name == "-":
        return at(low, other_high), at(high, other_low)
    is_positive = [(build.constant(least) or 0) > 0 for least, _ in ends]
    if call.name == "/" and not (other_low is other_high or is_positive[1]):
        return None
    if call.name == "sqrt":
        return build.literal(0.0), at(high)
    if call.name == "power" and not is_positive[0]:
        return None
    if call.name in ("*", "/", "in_unit") and other_low is other_high and is_positive[1]:
        return at(low, other_low), at(high, other_low)
    corners = [at(*args) for args in product(*map(dict.fromkeys, ends))]
    return _outermost(corners, corners)


def _outermost(lows: Sequence[Expr], highs: Sequence[Expr]) -> Bounds:
    if len(lows) == 1:
        return lows[0], highs[0]
    low = build.call("least", build.DOUBLE, lows, fold=min)
    return low, build.call("greatest", build.DOUBLE, highs, fold=max)
