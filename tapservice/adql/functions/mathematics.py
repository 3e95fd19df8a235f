"""Mathematical functions. Outside its domain each gives NULL, since real catalogues hold zero masses."""

import math
from collections.abc import Callable
from decimal import ROUND_DOWN, ROUND_HALF_UP, Context, Decimal

from tapservice.adql import build, operators, units
from tapservice.adql.operators import helper
from tapservice.adql.registry import FUNCTIONS, Feature, Invocation, function
from tapservice.adql.tree import Expr, Origin, unconverted, walk
from tapservice.metadata import DataType

# Each guard uses its argument once: it moves all that is outside the domain to one value, and makes that NULL.
_POSITIVE = "NULLIF(GREATEST({0}, 0), 0)"
_NOT_NEGATIVE = "NULLIF(GREATEST({0}, '-5e-324'::float8), '-5e-324'::float8)"
_ABOVE_ONE, _BELOW_MINUS_ONE = "'1.0000000000000002'::float8", "'-1.0000000000000002'::float8"
_WITHIN_ONE = (
    f"NULLIF(NULLIF(LEAST(GREATEST({{0}}, {_BELOW_MINUS_ONE}), {_ABOVE_ONE}), {_BELOW_MINUS_ONE}), {_ABOVE_ONE})"
)
# postgres_fdw sends a shard CASE, but neither NULLIF nor GREATEST.
_IF_POSITIVE = helper("if_positive", "x float8", "CASE WHEN x > 0 THEN x END")
_IF_NOT_NEGATIVE = helper("if_not_negative", "x float8", "CASE WHEN x >= 0 THEN x END")

# PostgreSQL makes underflow an error, which the tail of any Schechter function would meet.
_EXP = helper("exp", "x float8", "CASE WHEN x < -745 THEN 0 ELSE exp(x) END")
_POWER = helper(
    "power",
    "x float8, y float8",
    "CASE WHEN x < 0 AND y <> trunc(y) THEN NULL WHEN y * ln(NULLIF(abs(x), 0)) < -745 THEN 0 ELSE power(x, y) END",
)
# PostgreSQL's own rounds halves to even. Adding the double just below 0.5 sends them away from zero.
_ROUND = helper("round", "x float8", "trunc(x + sign(x) * '0.49999999999999994'::float8)")


def _is_positive(origin: Origin) -> bool:
    spread = origin.column.distribution
    # A distribution leaves out infinities, so its counts must add up to the table's.
    return spread is not None and spread.minimum > 0 and spread.nulls + sum(spread.counts) == origin.table.row_count


def _guarded(sql: str, value: Expr) -> str:
    """Leave out the guard for a column that holds only positive values: it adds a third to a mass function's time."""
    if (origin := unconverted(value).origin) and _is_positive(origin):
        return sql.replace(_POSITIVE, "{0}").replace(_NOT_NEGATIVE, "{0}")
    if any(each.origin and each.origin.table.shards for each in walk(value)):
        return sql.replace(_POSITIVE, f"{_IF_POSITIVE}({{0}})").replace(_NOT_NEGATIVE, f"{_IF_NOT_NEGATIVE}({{0}})")
    return sql


def _unary(
    name: str,
    sql: str,
    fold: Callable[[float], float],
    description: str,
    unit: str = "",
    feature: Feature = Feature.CORE,
) -> None:
    @function(f"{name}(x DOUBLE) -> DOUBLE", description=description, feature=feature)
    def bind(call: Invocation) -> Expr:
        return call.result(build.typed(DataType.DOUBLE, unit), _guarded(sql, call.args[0]), call.doubles(), fold)


_unary("EXP", f"{_EXP}({{0}})", math.exp, "e to the power of x.")
_unary("LN", f"ln({_POSITIVE})", math.log, "The natural logarithm.", feature=Feature.UDF)
_unary("LOG10", f"log10({_POSITIVE})", math.log10, "The logarithm to base 10.")
_unary("LOG2", f"(ln({_POSITIVE}) / ln(2::float8))", math.log2, "The logarithm to base 2.", feature=Feature.UDF)
_unary("SIN", "sin({0})", math.sin, "The sine of an angle in radians.")
_unary("COS", "cos({0})", math.cos, "The cosine of an angle in radians.")
_unary("TAN", "tan({0})", math.tan, "The tangent of an angle in radians.")
_unary("COT", "cot(NULLIF({0}, 0))", lambda x: 1 / math.tan(x), "The cotangent of an angle in radians.")
_unary("ASIN", f"asin({_WITHIN_ONE})", math.asin, "The arc sine, in radians.", "rad")
_unary("ACOS", f"acos({_WITHIN_ONE})", math.acos, "The arc cosine, in radians.", "rad")
_unary("ATAN", "atan({0})", math.atan, "The arc tangent, in radians.", "rad")
_unary("SINH", "sinh({0})", math.sinh, "The hyperbolic sine.", feature=Feature.UDF)
_unary("COSH", "cosh({0})", math.cosh, "The hyperbolic cosine.", feature=Feature.UDF)
_unary("TANH", "tanh({0})", math.tanh, "The hyperbolic tangent.", feature=Feature.UDF)
_unary("ASINH", "asinh({0})", math.asinh, "The inverse hyperbolic sine.", feature=Feature.UDF)
_unary("DEGREES", "degrees({0})", math.degrees, "An angle in radians, converted to degrees.", "deg")
_unary("RADIANS", "radians({0})", math.radians, "An angle in degrees, converted to radians.", "rad")


@function(
    "LOG(x DOUBLE) -> DOUBLE",
    description="The natural logarithm; with LANG=PostgreSQL, that to base 10.",
    feature=Feature.CORE,
)
def log(call: Invocation) -> Expr:
    name = "log10" if call.context.language == "PostgreSQL" else "ln"
    return FUNCTIONS[name].bind(call)


@function("PI() -> DOUBLE", description="The number π.", feature=Feature.CORE)
def pi(call: Invocation) -> Expr:
    return build.literal(math.pi, call.span)


@function(
    "RAND() -> DOUBLE",
    "RAND(seed DOUBLE) -> DOUBLE",
    description="A random number from 0 to 1, new for each row. A seed is ignored: sim_sample is repeatable.",
    feature=Feature.CORE,
    aliases=("RANDOM",),
)
def rand(call: Invocation) -> Expr:
    if call.doubles():
        advice = "For a sample that is the same each time, write sim_sample(id, fraction) = 1."
        call.context.warn(f"RAND ignores its seed. {advice}", call.span)
    return call.result(build.DOUBLE, "random()", [])


@function(
    "ATAN2(y DOUBLE, x DOUBLE) -> DOUBLE",
    description="The angle of the point (x, y), in radians from -π to π.",
    feature=Feature.CORE,
    aliases=("ATN2",),
)
def atan2(call: Invocation) -> Expr:
    return call.result(build.typed(DataType.DOUBLE, "rad"), "atan2({0}, {1})", call.doubles(), math.atan2)


def _raised(call: Invocation, exponent: float, sql: str, fold: Callable[[float], float]) -> Expr:
    base = call.double(0)
    return call.result(
        build.typed(DataType.DOUBLE, units.power(base.unit, exponent)), _guarded(sql, base), [base], fold
    )


@function("SQRT(x DOUBLE) -> DOUBLE", description="The square root.", feature=Feature.CORE)
def sqrt(call: Invocation) -> Expr:
    return _raised(call, 0.5, f"sqrt({_NOT_NEGATIVE})", math.sqrt)


@function("CBRT(x DOUBLE) -> DOUBLE", description="The cube root.")
def cbrt(call: Invocation) -> Expr:
    return _raised(call, 1 / 3, "cbrt({0})", math.cbrt)


@function("SQUARE(x DOUBLE) -> DOUBLE", description="x times x.")
def square(call: Invocation) -> Expr:
    return _raised(call, 2, "power({0}, 2)", lambda x: x * x)


@function(
    "POWER(x DOUBLE, y DOUBLE) -> DOUBLE", description="x to the power of y.", feature=Feature.CORE, aliases=("POW",)
)
def power(call: Invocation) -> Expr:
    base, exponent = call.doubles()
    value = build.constant(exponent)
    if value is None or abs(value) > 8:
        sql = f"{_POWER}({{0}}, {{1}})"
    else:  # so small a power of a catalogue's value cannot underflow
        sql = "power({0}, {1})" if value == int(value) else f"power({_NOT_NEGATIVE}, {{1}})"
    unit = "" if value is None else units.power(base.unit, value)
    return call.result(build.typed(DataType.DOUBLE, unit), sql, [base, exponent], math.pow)


@function(
    "MOD(x DOUBLE, y DOUBLE) -> DOUBLE", description="The remainder of x / y, with x's sign.", feature=Feature.CORE
)
def mod(call: Invocation) -> Expr:
    return operators.arithmetic("%", call.number(0), call.number(1), call.span, call.context)


def _widened(call: Invocation) -> Expr:
    """Integers stay integers, so that ids stay exact."""
    value = call.number(0)
    return build.convert(value, DataType.BIGINT if value.type.is_integer else DataType.DOUBLE)


@function("ABS(x DOUBLE) -> DOUBLE", description="The absolute value.", feature=Feature.CORE)
def absolute(call: Invocation) -> Expr:
    value = call.args[0] if call.number(0).type == DataType.REAL else _widened(call)
    return call.result(build.typed(value.type, value.unit), "abs({0})", [value], abs)


@function("SIGN(x DOUBLE) -> DOUBLE", description="-1, 0 or 1.")
def sign(call: Invocation) -> Expr:
    return call.result(build.DOUBLE, "sign({0})", call.doubles(), lambda x: (x > 0) - (x < 0))


@function("FLOOR(x DOUBLE) -> DOUBLE", description="The largest whole number not above x.", feature=Feature.CORE)
@function(
    "CEILING(x DOUBLE) -> DOUBLE",
    description="The smallest whole number not below x.",
    feature=Feature.CORE,
    aliases=("CEIL",),
)
def floor_or_ceiling(call: Invocation) -> Expr:
    value = _widened(call)
    sql = "{0}" if value.type.is_integer else f"{call.name}({{0}})"
    fold = math.floor if call.name == "floor" else math.ceil
    return call.result(build.typed(value.type, value.unit), sql, [value], fold)


@function(
    "ROUND(x DOUBLE) -> DOUBLE",
    "ROUND(x DOUBLE, places INTEGER) -> DOUBLE",
    description="x rounded to so many decimal places, with halves away from zero.",
    feature=Feature.CORE,
)
@function(
    "TRUNCATE(x DOUBLE) -> DOUBLE",
    "TRUNCATE(x DOUBLE, places INTEGER) -> DOUBLE",
    description="x cut off after so many decimal places.",
    feature=Feature.CORE,
    aliases=("TRUNC",),
)
def round_or_truncate(call: Invocation) -> Expr:
    rounds = call.name == "round"
    value, places = _widened(call), call.integer(1) if len(call.args) > 1 else build.literal(0)
    meta = build.typed(value.type, value.unit)

    def fold(number: float, digits: int) -> float:
        step, mode = Decimal(1).scaleb(-digits), ROUND_HALF_UP if rounds else ROUND_DOWN
        result = Decimal(repr(number)).quantize(step, mode, Context(prec=700))
        return int(result) if value.type.is_integer else float(result)

    if build.constant(places) == 0:
        sql = "{0}" if value.type.is_integer else f"{_ROUND if rounds else 'trunc'}({{0}})"
        return call.result(meta, sql, [value, places], fold)
    # Round the digits that the user sees: as a double, the real 0.29 is 0.28999999, which would be cut to 0.28.
    sql = f"{'round' if rounds else 'trunc'}({{0}}::text::numeric, {{1}}::integer)::{value.type}"
    return call.result(meta, sql, [call.number(0), places], None if call.args[0].type == DataType.REAL else fold)
