"""Arithmetic on columns, for those that a description adds. The text is parsed and walked, never run."""

import ast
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


@dataclass(frozen=True)
class Expression:
    type: DataType
    _compute: Callable[[pa.RecordBatch], Any]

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
            return Expression(kind, lambda batch: scalar)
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
    return Expression(kind, lambda batch: batch.column(column.name).cast(ARROW_TYPES[kind]))


def _apply(operation: type | str, operands: list[Expression]) -> Expression:
    exact = operation in _EXACT and all(each.type.is_integer for each in operands)
    kind = DataType.BIGINT if exact else DataType.DOUBLE
    function = (_EXACT | _FLOATING)[operation]
    return Expression(
        kind, lambda batch: function(*(each._compute(batch).cast(ARROW_TYPES[kind], safe=False) for each in operands))
    )
