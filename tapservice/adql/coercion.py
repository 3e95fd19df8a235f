"""Applies the type rules: what each operand may be, and the common type of different values."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime

from tapservice.adql import build, units
from tapservice.adql.analysis import frames
from tapservice.adql.context import Context, Span
from tapservice.adql.tree import Call, Expr, Literal, is_call
from tapservice.metadata import Column, DataType

NUMBER, TEXT, CONDITION = "a number", "text", "true or false"
_NUMERAL = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


def family(meta: Column) -> str:
    """Name the kind of a value for messages. Only values of one family can be compared or mixed."""
    if meta.arraysize:
        return f"a {meta.xtype}" if meta.xtype in ("point", "circle", "polygon") else "an array"
    if meta.type == DataType.TEXT:
        return TEXT
    return CONDITION if meta.type == DataType.BOOLEAN else NUMBER


def described(expr: Expr, context: Context) -> str:
    return f"{context.quote(expr.span) or expr.meta.name} is {family(expr.meta)}"


def parse_number(text: str) -> int | float | None:
    text = text.strip()
    if not _NUMERAL.fullmatch(text) or not math.isfinite(float(text)):
        return None
    return int(text) if text.lstrip("+-").isdigit() and len(text) < 30 else float(text)


def number(expr: Expr, subject: str, context: Context) -> Expr:
    if family(expr.meta) == NUMBER:
        return expr
    if build.is_null(expr):
        return Literal(build.INTEGER, None, span=expr.span)
    remedy = {
        TEXT: " Convert it with CAST(... AS DOUBLE PRECISION), or join strings with ||.",
        CONDITION: " Write CASE WHEN ... THEN 1 ELSE 0 END.",
        "an array": " Pick an element with [1], [2] and so on.",
    }.get(family(expr.meta), "")
    raise context.error(f"{subject} needs a number, but {described(expr, context)}.{remedy}", expr.span)


def integer(expr: Expr, subject: str, context: Context) -> Expr:
    expr = _typed_like(number(expr, subject, context), build.BIGINT)
    if not expr.type.is_integer:
        words = context.quote(expr.span)
        raise context.error(
            f"{subject} needs an integer, which {words} is not. Write CAST({words} AS BIGINT).", expr.span
        )
    return expr


def text(expr: Expr, subject: str, context: Context) -> Expr:
    if build.is_null(expr):
        return build.literal(None, expr.span)
    if family(expr.meta) != TEXT:
        remedy = "Convert it with CAST(... AS VARCHAR)."
        raise context.error(f"{subject} needs text, but {described(expr, context)}. {remedy}", expr.span)
    return expr


def condition(expr: Expr, subject: str, context: Context) -> Expr:
    if is_call(expr, "indicator"):
        return expr.args[0]
    if build.is_null(expr):
        return Literal(build.BOOLEAN, None, span=expr.span)
    if family(expr.meta) != CONDITION:
        remedy = "Compare it with something, by =, <, >, BETWEEN, IN, LIKE or IS NULL."
        raise context.error(f"{subject} needs a condition, but {described(expr, context)}. {remedy}", expr.span)
    return expr


def timestamp(expr: Expr, context: Context) -> Expr:
    """Return text as a timestamp in one spelling, whose alphabetical order is that of time."""
    meta = Column("", DataType.TEXT, xtype="timestamp", ascii=True)
    if isinstance(expr, Literal) and isinstance(expr.value, str):
        try:
            moment = datetime.fromisoformat(expr.value.strip())
            moment = moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
        except (ValueError, OverflowError):
            message = f"{context.quote(expr.span)} is no timestamp. Write it like '2021-01-14T11:25:00'."
            raise context.error(message, expr.span) from None
        return Literal(meta, moment.isoformat(timespec="microseconds").rstrip("0").rstrip("."), span=expr.span)
    return build.call("timestamp", meta, [expr], expr.span)


def _typed_like(expr: Expr, other: Column) -> Expr:
    """Give a constant the type of what it is compared with, which keeps an index on that in use."""
    if not isinstance(expr, Literal):
        return expr
    if expr.value is None:
        return Literal(other, None, span=expr.span)
    if isinstance(expr.value, str) and family(other) == NUMBER and (parsed := parse_number(expr.value)) is not None:
        expr = build.literal(parsed, expr.span)
    value = build.constant(expr)
    if value is None or other.arraysize:
        return expr
    if other.type == DataType.BOOLEAN and value in (0, 1):
        return build.literal(bool(value), expr.span)
    if other.type == DataType.REAL and build.as_real(value) is not None:
        return build.convert(expr, DataType.REAL)
    if other.type.is_integer and expr.type.is_float and value == int(value) and build.fits(value, DataType.BIGINT):
        return build.literal(int(value), expr.span)
    return build.convert(expr, DataType.DOUBLE) if other.type.is_float else expr


def comparable(left: Expr, right: Expr, context: Context) -> tuple[Expr, Expr]:
    """Return two values ready for comparison. A column is converted only where no index could serve anyway."""
    if isinstance(right, Literal) and not (isinstance(left, Literal) and isinstance(left.value, str | None)):
        right = _typed_like(right, left.meta)
    elif build.is_null(right):
        right = Literal(left.meta, None, span=right.span)
    else:
        left = _typed_like(left, right.meta)
    if family(left.meta) != family(right.meta):
        remedy = " Put text in single quotes, or use CAST." if TEXT in (family(left.meta), family(right.meta)) else ""
        message = f"These cannot be compared: {described(left, context)} and {described(right, context)}.{remedy}"
        raise context.error(message, right.span)
    if left.meta.arraysize:
        meta = common_meta([left, right], "A comparison", context)
        return conform(left, meta), conform(right, meta)
    if "timestamp" in (left.meta.xtype, right.meta.xtype):
        return timestamp(left, context), timestamp(right, context)
    if left.type.is_integer and right.type.is_float:
        return build.convert(left, DataType.DOUBLE), right
    if left.type.is_float and right.type.is_integer:
        return left, build.convert(right, DataType.DOUBLE)
    return left, right


def _real_keeps_digits(expr: Expr) -> bool:
    value = build.constant(expr)
    rounded = None if value is None else build.as_real(value)
    return expr.type == DataType.REAL or (rounded is not None and float(f"{rounded:.6g}") == value)


def warn_of_mixed_units(exprs: Sequence[Expr], subject: str, context: Context, span: Span | None = None) -> None:
    first = next((each.unit for each in exprs if each.unit), "")
    if other := next((each for each in exprs if units.differ(first, each.unit)), None):
        found = f"{subject} mixes {first} with {other.unit}"
        context.warn(f"{found}, and no unit is converted unasked. Use IN_UNIT on one side.", span or other.span)


def common_meta(exprs: Sequence[Expr], subject: str, context: Context) -> Column:
    """Describe a value that may be any of these, keeping only what holds for all."""
    present = [expr for expr in exprs if not build.is_null(expr)] or [exprs[0]]
    first = present[0]
    for expr in present:
        mixed_arrays = first.meta.arraysize and family(build.typed(expr.type)) != family(build.typed(first.type))
        if family(expr.meta) != family(first.meta) or mixed_arrays:
            found = f"{described(first, context)} and {described(expr, context)}"
            raise context.error(f"{subject} needs values of one type, but {found}. Convert one with CAST.", expr.span)
    warn_of_mixed_units(present, subject, context)
    frames.warn_of_mixed_frames(present, context)
    types = {expr.type for expr in present}
    if len(types) == 1:
        type = first.type
    elif all(each.is_integer for each in types):
        type = max(types, key=build.INTEGER_LIMITS.__getitem__)
    else:
        type = DataType.REAL if DataType.REAL in types and all(map(_real_keeps_digits, present)) else DataType.DOUBLE
    varying = [expr.meta for expr in present if not isinstance(expr, Literal)] or [first.meta]

    def shared(attribute: str, metas: Sequence[Column]) -> str:
        values = {getattr(meta, attribute) for meta in metas}
        return values.pop() if len(values) == 1 else ""

    metas = [expr.meta for expr in present]
    return Column(
        "",
        type,
        shared("unit", varying),
        shared("ucd", varying),
        xtype=shared("xtype", metas),
        arraysize=shared("arraysize", metas) or ("*" if first.meta.arraysize else ""),
        ascii=all(meta.ascii for meta in metas),
        a_exponent=varying[0].a_exponent if len({meta.a_exponent for meta in varying}) == 1 else None,
    )


def conform(expr: Expr, meta: Column) -> Expr:
    """Give a value the type that `common_meta` chose."""
    if build.is_null(expr):
        return Literal(meta, None, span=expr.span)
    if meta.arraysize and expr.type != meta.type:
        return Call(replace(expr.meta, type=meta.type), "convert", (expr,), span=expr.span)
    return build.convert(expr, meta.type)
