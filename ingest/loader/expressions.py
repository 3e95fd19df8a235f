"""Evaluates the arithmetic of a description's computed columns. The text is parsed and walked, never run."""

import ast
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from tapservice.adql.names import nearest, suggestion
from tapservice.errors import InputError
from tapservice.formats.rows import ARROW_TYPES
from tapservice.metadata import Column, DataType


def _floor_divide(left: Any, right: Any) -> Any:
    if pa.types.is_floating(left.type):
        return pc.floor(pc.divide(left, right))
    truncated = pc.divide_checked(left, right)
    inexact = pc.not_equal(pc.multiply(truncated, right), left)
    return pc.subtract(truncated, pc.and_(inexact, pc.less(pc.bit_wise_xor(left, right), 0)).cast(pa.int64()))


def _remainder(left: Any, right: Any) -> Any:
    return pc.subtract(left, pc.multiply(_floor_divide(left, right), right))


# These keep integers exact, and fail where one would overflow.
_EXACT: dict[type | str, Callable[..., Any]] = {
    ast.Add: pc.add_checked,
    ast.Sub: pc.subtract_checked,
    ast.Mult: pc.multiply_checked,
    ast.FloorDiv: _floor_divide,
    ast.Mod: _remainder,
    ast.USub: pc.negate_checked,
    ast.UAdd: lambda value: value,
    "abs": pc.abs_checked,
    "min": lambda left, right: pc.min_element_wise(left, right, skip_nulls=False),
    "max": lambda left, right: pc.max_element_wise(left, right, skip_nulls=False),
}
_FLOATING: dict[type | str, Callable[..., Any]] = {
    ast.Div: pc.divide,
    ast.Pow: pc.power,
    **{name: getattr(pc, name) for name in ("sqrt", "exp", "ln", "log10", "floor", "ceil")},
    **{name: getattr(pc, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "atan2")},
}
_BINARY_FUNCTIONS = ("min", "max", "atan2")
_FUNCTIONS = [name for name in (*_EXACT, *_FLOATING) if isinstance(name, str)]
_ALLOWED = f"Use columns, numbers, + - * / // % ** and the functions {', '.join(_FUNCTIONS)}."
_ANY_POWER = math.inf  # a bare number takes the power of whatever it is added to


@dataclass(frozen=True)
class Expression:
    type: DataType
    _compute: Callable[[pa.RecordBatch], Any]
    power: float | None  # of the scale factor, as `Column.a_exponent`, or _ANY_POWER
    column: Column | None = None  # set if the expression is only this column
    number: float | None = None  # set if it is a plain number, such as 2, -1 or 1/3
    rescales: str = ""  # the column that it gives in another unit, as `Mvir / 0.7` does

    @property
    def a_exponent(self) -> float | None:
        return self.power if self.power is not None and math.isfinite(self.power) else None

    def evaluate(self, batch: pa.RecordBatch) -> pa.Array:
        """Return NULL where the result is no finite number. Integers that overflow raise `pa.ArrowInvalid`."""
        values = self._compute(batch)
        if isinstance(values, pa.Scalar):
            values = pa.repeat(values, batch.num_rows)
        return pc.if_else(pc.is_finite(values), values, None) if self.type.is_float else values


def parse_expression(text: str, columns: Sequence[Column]) -> Expression:
    try:
        return _bind(ast.parse(" ".join(text.split()), mode="eval").body, {each.name: each for each in columns})
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        raise InputError(f"{text!r} is not an expression. {_ALLOWED}") from None


def _bind(node: ast.expr, columns: dict[str, Column]) -> Expression:
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            kind = DataType.BIGINT if isinstance(value, int) and value < 2**63 else DataType.DOUBLE
            scalar = pa.scalar(value if kind.is_integer else float(value), ARROW_TYPES[kind])
            return Expression(kind, lambda batch: scalar, _ANY_POWER, number=value)
        case ast.Name(id=name) | ast.Constant(value=str() as name):  # quotes are for names such as "lambda"
            return _column(name, columns)
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _EXACT:
            return _apply(type(sign), [_bind(operand, columns)])
        case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _EXACT | _FLOATING:
            return _apply(type(operator), [_bind(left, columns), _bind(right, columns)])
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if name.lower() in _FUNCTIONS:
            if len(arguments) != (wanted := 1 + (name.lower() in _BINARY_FUNCTIONS)):
                raise InputError(f"{name} takes {wanted} argument{'s' * (wanted > 1)}, but has {len(arguments)}.")
            return _apply(name.lower(), [_bind(each, columns) for each in arguments])
    raise InputError(f"{ast.unparse(node)!r} cannot be part of an expression. {_ALLOWED}")


def _column(name: str, columns: dict[str, Column]) -> Expression:
    column = columns.get(name) or next((each for each in columns.values() if each.name.lower() == name.lower()), None)
    if column is None:
        hint = suggestion(nearest(name, columns)) or f" The columns are {', '.join(columns)}."
        raise InputError(f"there is no column {name}.{hint}")
    if column.type is DataType.TEXT:
        raise InputError(f"{name} holds text, but expressions compute with numbers.")
    kind = DataType.DOUBLE if column.type.is_float else DataType.BIGINT
    power = -1 if column.time == "aexp" else column.a_exponent  # a comoving length times aexp is physical
    return Expression(
        kind, lambda batch: batch.column(column.name).cast(ARROW_TYPES[kind]), power, column, rescales=column.name
    )


def _apply(operation: type | str, operands: list[Expression]) -> Expression:
    exact = operation in _EXACT and all(each.type.is_integer for each in operands)
    kind = DataType.BIGINT if exact else DataType.DOUBLE
    function = (_EXACT | _FLOATING)[operation]

    def compute(batch: pa.RecordBatch) -> Any:
        return function(*(each._compute(batch).cast(ARROW_TYPES[kind], safe=False) for each in operands))

    left, right = operands[0], operands[-1]
    number, rescales = None, ""
    if operation is ast.USub and left.number:
        number = -left.number
    elif operation is ast.Div and left.number and right.number:
        number = left.number / right.number
    elif operation in (ast.Mult, ast.Div) and right.number is not None:
        rescales = left.rescales
    elif operation is ast.Mult and left.number is not None:
        rescales = right.rescales
    return Expression(kind, compute, _power(operation, left, right), number=number, rescales=rescales)


def _power(operation: type | str, left: Expression, right: Expression) -> float | None:
    """Return the result's power of the scale factor. A unary operation has its operand on both sides."""
    pairs = (left, right), (right, left)
    if operation is ast.Add and any(a.number == 1 and b.column and b.column.time == "zred" for a, b in pairs):
        return 1  # 1 + z is 1 / aexp
    if left.power is None or right.power is None:
        return None
    if right.power == _ANY_POWER and (operation in (ast.Mult, ast.Div) or left.power == _ANY_POWER):
        return left.power
    if operation in (ast.Mult, ast.Div):
        return (0 if left.power == _ANY_POWER else left.power) + right.power * (1 if operation is ast.Mult else -1)
    if exponent := 0.5 if operation == "sqrt" else operation is ast.Pow and right.number:
        return left.power * exponent + 0.0  # the sum turns -0.0 into 0.0
    power, *others = {left.power, right.power} - {_ANY_POWER}
    # No power of the scale factor turns the logarithm of a comoving length into that of a physical one.
    is_linear = operation in _EXACT and operation is not ast.FloorDiv
    return power if not others and (is_linear or power == 0) else None
