"""Finds the values of a column for which a simple function of it, such as `LOG10(mass * 1e10)`, lies in some ranges.

The answer may be too wide, so that no engine's rounding can make it too narrow.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from tapservice.adql import build
from tapservice.adql.tree import Call, Expr
from tapservice.metadata import DataType

Range = tuple[Any, Any]  # closed; of integers, floats or both
EVERYTHING: Range = -math.inf, math.inf

_MOST_OPERATIONS = 8
_RELATIVE_ERRORS = {DataType.REAL: 1e-6, DataType.DOUBLE: 1e-12}
_LEAST_ERRORS = {DataType.REAL: 1e-37, DataType.DOUBLE: 1e-300}
_BASES = {"log10": 10.0, "log2": 2.0, "ln": math.e}
_ROUNDINGS = ("floor", "ceiling", "round", "truncate")


class Operation(NamedTuple):
    name: str
    constant: Any
    type: DataType  # of its result


def is_number(expr: Expr) -> bool:
    return (expr.type.is_integer or expr.type.is_float) and not expr.meta.arraysize


def operations_on(expr: Expr) -> tuple[Expr, tuple[Operation, ...]]:
    """Return the value that an expression is a known function of, and the operations from the outermost inwards."""
    found: list[Operation] = []
    while len(found) < _MOST_OPERATIONS and isinstance(expr, Call) and (peeled := _peeled(expr)):
        found += [Operation(name, constant, expr.type) for name, constant in peeled[1]]
        expr = peeled[0]
    return expr, tuple(found)


def _peeled(call: Call) -> tuple[Expr, list[tuple[str, Any]]] | None:
    if type(call) is not Call or not 0 < len(call.args) <= 2 or not all(map(is_number, (call, *call.args))):
        return None
    name, value, constant = call.name, call.args[0], build.constant(call.args[-1])
    if name in ("convert", "cast"):
        is_exact = call.type.is_integer or (call.type, value.type) == (DataType.DOUBLE, DataType.REAL)
        if call.type.is_integer and value.type.is_float:
            return value, [("within", 1)]
        return value, [] if is_exact or call.type == value.type else [("within", 0)]
    if name in (*_BASES, "negate", "abs", "sqrt"):
        return value, [(name, None)]
    if name in _ROUNDINGS and (len(call.args) == 1 or (constant is not None and constant >= 0)):
        return value, [("within", 1)]
    if name not in ("+", "-", "*", "/", "in_unit"):
        return None
    is_reversed = constant is None
    if is_reversed:
        value, constant = call.args[1], build.constant(value)
    if constant is None or not math.isfinite(constant):
        return None
    if name == "-":
        return value, [("+", constant), ("negate", None)] if is_reversed else [("+", -constant)]
    if name == "+":
        return value, [("+", constant)]
    if not constant or (is_reversed and name == "/"):
        return None
    return value, [*[("negate", None)] * (constant < 0), ("/" if name == "/" else "*", abs(constant))]


def arguments_for(ranges: Iterable[Range], operations: Iterable[Operation], type: DataType) -> list[Range]:
    """Return ranges of a column of this type that hold every value which the operations take into `ranges`."""
    for operation in operations:
        results = _widened(ranges, operation.type)
        ranges = _widened([found for low, high in results for found in _inverse(operation, low, high)], operation.type)
    if type.is_integer:
        ranges = [(max(low, -(2**63)), min(high, 2**63 - 1)) for low, high in _widened(ranges, type)]
    else:
        ranges = [(float(low), float(high)) for low, high in ranges]
    return united(ranges)


def _widened(ranges: Iterable[Range], type: DataType) -> list[Range]:
    if type.is_integer:
        return [(math.ceil(_finite(low)), math.floor(_finite(high))) for low, high in ranges]
    error, least = _RELATIVE_ERRORS[type], _LEAST_ERRORS[type]

    def above(value: float) -> float:
        return max(value * (1 + math.copysign(error, value)) + least, -1e308)

    return [(-above(-low), above(high)) for low, high in ranges]


def _finite(value: Any) -> Any:
    return min(max(value, -(2**64)), 2**64)


def _inverse(operation: Operation, low: Any, high: Any) -> Iterator[Range]:
    name, constant, type = operation
    if name == "within":
        yield low - constant, high + constant
    elif name == "+":
        yield low - constant, high - constant
    elif name == "negate":
        yield -high, -low
    elif name == "*":
        yield (low // constant, high // constant) if type.is_integer else (low / constant, high / constant)
    elif name == "/":
        remainder = constant - 1 if type.is_integer else 0
        yield low * constant - remainder, high * constant + remainder
    elif name in _BASES:
        most = math.log(1e308, base := _BASES[name])
        yield base ** min(low, most), math.inf if high > most else base**high
    elif high >= 0:
        low = max(low, 0)
        yield from [(low, high), (-high, -low)] if name == "abs" else [(low * low, high * high)]


def united(ranges: Iterable[Range]) -> list[Range]:
    """Return ascending ranges that do not overlap."""
    found: list[Range] = []
    for low, high in sorted(each for each in ranges if each[0] <= each[1]):
        if found and low <= found[-1][1]:
            found[-1] = found[-1][0], max(high, found[-1][1])
        else:
            found.append((low, high))
    return found


def intersection(first: Iterable[Range], second: Iterable[Range]) -> list[Range]:
    ours, theirs, found = united(first), united(second), []
    while ours and theirs:
        found.append((max(ours[-1][0], theirs[-1][0]), min(ours[-1][1], theirs[-1][1])))
        (ours if ours[-1][0] > theirs[-1][0] else theirs).pop()
    return united(found)


def complement(ranges: Iterable[Range], type: DataType) -> list[Range]:
    """Return the values of a type that lie in none of the ranges."""

    def beyond(value: Any, sign: int) -> Any:
        return value + sign if type.is_integer and isinstance(value, int) else math.nextafter(value, sign * math.inf)

    ranges = united(ranges)
    lows = [-math.inf, *(beyond(high, 1) for _, high in ranges)]
    highs = [*(beyond(low, -1) for low, _ in ranges), math.inf]
    gaps = [*zip(lows, highs, strict=True)]
    return gaps[bool(ranges and ranges[0][0] == -math.inf) : len(gaps) - bool(ranges and ranges[-1][1] == math.inf)]
