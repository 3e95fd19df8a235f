"""What a computed column inherits from those in its expression, which `parse_expression` has accepted."""

import ast
import math
from collections.abc import Sequence

from tapservice.metadata import Column

_Columns = dict[str, Column]
_ANY = float("inf")  # the power of a bare number, which suits whatever it is added to


def a_exponent_in(text: str, columns: Sequence[Column]) -> float | None:
    """Return the power of the scale factor that makes the result physical. A column that is absent raises KeyError."""
    try:
        power = _power(_parsed(text), _by_name(columns))
    except RecursionError:
        return None
    return power if power is not None and math.isfinite(power) else None


def scaled_column(text: str, columns: Sequence[Column]) -> str:
    """Return the column that the expression gives in another unit, as `Mvir / 0.7` does, or else nothing."""
    node = _parsed(text)
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Div):
        if _number(node.right) is not None:
            node = node.left
        elif isinstance(node.op, ast.Mult) and _number(node.left) is not None:
            node = node.right
        else:
            return ""
    column = _column(node, _by_name(columns))
    return column.name if column else ""


def _parsed(text: str) -> ast.expr:
    return ast.parse(" ".join(text.split()), mode="eval").body


def _by_name(columns: Sequence[Column]) -> _Columns:
    return {each.name.lower(): each for each in columns}


def _column(node: ast.expr, columns: _Columns) -> Column | None:
    match node:
        case ast.Name(id=name) | ast.Constant(value=str() as name):
            return columns[name.lower()]
    return None


def _number(node: ast.expr) -> float | None:
    match node:
        case ast.Constant(value=int() | float() as value):
            return value
        case ast.UnaryOp(op=ast.USub(), operand=operand) if size := _number(operand):
            return -size
        case ast.BinOp(left=left, op=ast.Div(), right=right) if (above := _number(left)) and (below := _number(right)):
            return above / below
    return None


def _power(node: ast.expr, columns: _Columns) -> float | None:
    if column := _column(node, columns):
        # A comoving length times the scale factor is physical.
        return -1 if column.time == "aexp" else column.a_exponent
    match node:
        case ast.Constant(value=int() | float()):
            return _ANY
        case ast.UnaryOp(operand=operand):
            return _power(operand, columns)
        case ast.BinOp(left=left, op=ast.Add(), right=right) if _is_stretch(left, right, columns):
            return 1
        case ast.BinOp(left=left, op=ast.Mult() | ast.Div() as operator, right=right):
            one, other = _power(left, columns), _power(right, columns)
            if one is None or other is None or other == _ANY:
                return one if other == _ANY else None
            return (0 if one == _ANY else one) + (other if isinstance(operator, ast.Mult) else -other)
        case ast.BinOp(left=left, op=ast.Pow(), right=right) if exponent := _number(right):
            return _raised(_power(left, columns), exponent)
        case ast.Call(func=ast.Name(id=name), args=[argument]) if name.lower() == "sqrt":
            return _raised(_power(argument, columns), 0.5)
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub() | ast.Mod(), right=right):
            return _shared([left, right], columns)
        case ast.Call(func=ast.Name(id=name), args=arguments) if name.lower() in ("abs", "min", "max"):
            return _shared(arguments, columns)
        case ast.BinOp(left=left, right=right):
            return _unscaled([left, right], columns)
        case ast.Call(args=arguments):
            return _unscaled(arguments, columns)
    return None


def _is_stretch(one: ast.expr, other: ast.expr, columns: _Columns) -> bool:
    """Whether their sum is 1 + z."""
    return any(
        _number(a) == 1 and (column := _column(b, columns)) and column.time == "zred"
        for a, b in ((one, other), (other, one))
    )


def _raised(power: float | None, exponent: float) -> float | None:
    return power if power is None or power == _ANY else power * exponent + 0.0


def _shared(nodes: Sequence[ast.expr], columns: _Columns) -> float | None:
    powers = {_power(node, columns) for node in nodes} - {_ANY} or {_ANY}
    return powers.pop() if len(powers) == 1 else None


def _unscaled(nodes: Sequence[ast.expr], columns: _Columns) -> float | None:
    """No power of the scale factor turns the logarithm of a comoving length into that of a physical one."""
    power = _shared(nodes, columns)
    return power if power in (0, _ANY) else None
