"""Binds the functions that exist only with OVER."""

from tapservice.adql import build, coercion
from tapservice.adql.registry import FunctionKind, Invocation, function
from tapservice.adql.tree import Expr
from tapservice.metadata import DataType


@function("ROW_NUMBER() -> BIGINT", description="The row's number in its window, from 1.", kind=FunctionKind.WINDOW)
@function("RANK() -> BIGINT", description="The rank from 1, with gaps after ties.", kind=FunctionKind.WINDOW)
@function("DENSE_RANK() -> BIGINT", description="The rank from 1, without gaps.", kind=FunctionKind.WINDOW)
def rank(call: Invocation) -> Expr:
    return call.aggregate(build.BIGINT, [])


@function("PERCENT_RANK() -> DOUBLE", description="The rank, scaled to run from 0 to 1.", kind=FunctionKind.WINDOW)
@function(
    "CUME_DIST() -> DOUBLE", description="The fraction of rows up to this one and its ties.", kind=FunctionKind.WINDOW
)
def relative_rank(call: Invocation) -> Expr:
    return call.aggregate(build.DOUBLE, [])


def _count(call: Invocation, index: int, least: int) -> Expr:
    value = build.constant(call.integer(index))
    if value is None or value < least or not build.fits(value, DataType.INTEGER):
        raise call.error(f"{call.name.upper()} needs a constant whole number here, {least} or more.", call.args[index])
    return build.literal(value)


@function("NTILE(n INTEGER) -> INTEGER", description="The row's group, of n of equal size.", kind=FunctionKind.WINDOW)
def ntile(call: Invocation) -> Expr:
    return call.aggregate(build.INTEGER, [_count(call, 0, 1)])


def _forms(name: str) -> list[str]:
    parameters = ("value DOUBLE", "steps INTEGER", "fallback DOUBLE")
    return [f"{name}({', '.join(parameters[:count])}) -> DOUBLE" for count in (1, 2, 3)]


@function(*_forms("LAG"), description="The value one row, or so many, earlier in the window.", kind=FunctionKind.WINDOW)
@function(*_forms("LEAD"), description="The value one row, or so many, later in the window.", kind=FunctionKind.WINDOW)
@function(
    "FIRST_VALUE(value DOUBLE) -> DOUBLE", description="The value in the frame's first row.", kind=FunctionKind.WINDOW
)
@function(
    "LAST_VALUE(value DOUBLE) -> DOUBLE", description="The value in the frame's last row.", kind=FunctionKind.WINDOW
)
@function(
    "NTH_VALUE(value DOUBLE, n INTEGER) -> DOUBLE", description="The value in its nth row.", kind=FunctionKind.WINDOW
)
def other_row(call: Invocation) -> Expr:
    meta = coercion.common_meta(call.args[::2], call.name.upper(), call.context)
    args = [
        _count(call, 1, int(call.name == "nth_value")) if index == 1 else coercion.conform(arg, meta)
        for index, arg in enumerate(call.args)
    ]
    return call.aggregate(meta, args)
