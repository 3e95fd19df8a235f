"""Binds the functions that exist only with OVER."""

from tapservice.adql import build, coercion
from tapservice.adql.registry import Invocation, window_function
from tapservice.adql.tree import Expr
from tapservice.metadata import DataType


@window_function("ROW_NUMBER() -> BIGINT", description="The row's number in its window, from 1.")
@window_function("RANK() -> BIGINT", description="The rank from 1, with gaps after ties.")
@window_function("DENSE_RANK() -> BIGINT", description="The rank from 1, without gaps.")
def rank(call: Invocation) -> Expr:
    return call.aggregate(build.BIGINT, [])


@window_function("PERCENT_RANK() -> DOUBLE", description="The rank, scaled to run from 0 to 1.")
@window_function("CUME_DIST() -> DOUBLE", description="The fraction of rows up to this one and its ties.")
def relative_rank(call: Invocation) -> Expr:
    return call.aggregate(build.DOUBLE, [])


def _count(call: Invocation, index: int, least: int) -> Expr:
    value = build.constant(call.integer(index))
    if value is None or value < least or not build.fits(value, DataType.INTEGER):
        raise call.error(f"{call.name.upper()} needs a constant whole number here, {least} or more.", call.args[index])
    return build.literal(value)


@window_function("NTILE(n INTEGER) -> INTEGER", description="The row's group, of n of equal size.")
def ntile(call: Invocation) -> Expr:
    return call.aggregate(build.INTEGER, [_count(call, 0, 1)])


def _forms(name: str) -> list[str]:
    parameters = ("value DOUBLE", "steps INTEGER", "fallback DOUBLE")
    return [f"{name}({', '.join(parameters[:count])}) -> DOUBLE" for count in (1, 2, 3)]


@window_function(*_forms("LAG"), description="The value one row, or so many, earlier in the window.")
@window_function(*_forms("LEAD"), description="The value one row, or so many, later in the window.")
@window_function("FIRST_VALUE(value DOUBLE) -> DOUBLE", description="The value in the frame's first row.")
@window_function("LAST_VALUE(value DOUBLE) -> DOUBLE", description="The value in the frame's last row.")
@window_function("NTH_VALUE(value DOUBLE, n INTEGER) -> DOUBLE", description="The value in its nth row.")
def other_row(call: Invocation) -> Expr:
    meta = coercion.common_meta(call.args[::2], call.name.upper(), call.context)
    args = [
        _count(call, 1, int(call.name == "nth_value")) if index == 1 else coercion.conform(arg, meta)
        for index, arg in enumerate(call.args)
    ]
    return call.aggregate(meta, args)
