"""Binds CAST and `::`, with the type names of ADQL, T-SQL, MySQL and PostgreSQL."""

from dataclasses import replace

from tapservice.adql import build, coercion, operators, registry
from tapservice.adql.context import Context, Span
from tapservice.adql.spatial.geometry import GEOMETRIES
from tapservice.adql.syntax.nodes import TypeName
from tapservice.adql.tree import Expr, Literal, is_call
from tapservice.metadata import Column, DataType

_SCALARS = {
    **dict.fromkeys(("SMALLINT", "INT2", "TINYINT"), DataType.SMALLINT),
    **dict.fromkeys(("INTEGER", "INT", "INT4"), DataType.INTEGER),
    **dict.fromkeys(("BIGINT", "INT8", "LONG", "SIGNED"), DataType.BIGINT),
    **dict.fromkeys(("REAL", "FLOAT4"), DataType.REAL),
    **dict.fromkeys(("DOUBLE PRECISION", "DOUBLE", "FLOAT", "FLOAT8", "NUMERIC", "DECIMAL"), DataType.DOUBLE),
    **dict.fromkeys(("VARCHAR", "CHAR", "CHARACTER", "CHARACTER VARYING", "NVARCHAR", "NCHAR", "TEXT"), DataType.TEXT),
    **dict.fromkeys(("BOOLEAN", "BOOL", "BIT"), DataType.BOOLEAN),
}


def scalar_type(target: TypeName, context: Context) -> DataType:
    if target.name not in _SCALARS:
        known = "SMALLINT, INTEGER, BIGINT, REAL, DOUBLE PRECISION, VARCHAR or BOOLEAN"
        advice = f"Use {known}; CAST also takes TIMESTAMP, POINT, CIRCLE and POLYGON."
        raise context.error(f"There is no type {context.quote(target.span)} here. {advice}", target.span)
    return _SCALARS[target.name]


def cast(expr: Expr, target: TypeName, span: Span, context: Context) -> Expr:
    sizes = [token.text for token in (target.size, target.scale) if token]
    if not all(size.isdigit() and len(size) < 8 for size in sizes):
        raise context.error("The size of a type must be a whole number below 10 million.", target.span)
    if target.name in ("TIMESTAMP", "DATETIME"):
        result = coercion.timestamp(coercion.text(expr, "CAST to TIMESTAMP", context), context)
    elif target.name.lower() in GEOMETRIES:
        result = _geometry(expr, target.name, span, context)
    elif (type := scalar_type(target, context)) == DataType.TEXT:
        result = _text(expr, int(sizes[0]) if sizes else None, context)
    else:
        result = _scalar(expr, type, span, context)
        if target.name in ("NUMERIC", "DECIMAL") and sizes:
            places = build.literal(int(sizes[1]) if len(sizes) > 1 else 0)
            result = registry.FUNCTIONS["round"].bind(registry.Invocation("round", [result, places], span, context))
    return replace(result, span=span)


def _text(expr: Expr, length: int | None, context: Context) -> Expr:
    if expr.meta.arraysize:
        meta = build.typed(DataType.TEXT, ascii=expr.type != DataType.TEXT)
        expr = build.call("cast", meta, [expr], expr.span)
    text = operators.as_text(expr, "CAST", context)
    meta = build.typed(DataType.TEXT, ascii=text.meta.ascii)
    return build.call("cast", meta, [text], fold=lambda value: value[:length], options=length)


def _scalar(expr: Expr, type: DataType, span: Span, context: Context) -> Expr:
    if expr.meta.arraysize:
        raise context.error(f"CAST cannot make a single value: {coercion.described(expr, context)}.", span)
    meta = Column("", type, expr.unit * (type != DataType.BOOLEAN), expr.meta.ucd, expr.meta.description)
    if isinstance(expr, Literal):
        return Literal(meta, None if expr.value is None else _constant(expr, type, span, context))
    if expr.type == type:
        return expr
    if expr.type.is_float and type.is_integer and not _is_whole(expr):
        _warn_of_rounding(span, context)
    widens = type == DataType.DOUBLE or (type == DataType.BIGINT and expr.type.is_integer)
    return build.call("convert" if widens and coercion.family(expr.meta) == coercion.NUMBER else "cast", meta, [expr])


def _is_whole(expr: Expr) -> bool:
    return is_call(expr, "floor", "ceiling", "round", "truncate", "sign")


def _warn_of_rounding(span: Span, context: Context) -> None:
    advice = "Say which you mean with ROUND, FLOOR or TRUNCATE inside the CAST."
    context.warn(f"{context.quote(span)} rounds to the nearest integer, where T-SQL would truncate. {advice}", span)


def _constant(expr: Literal, type: DataType, span: Span, context: Context) -> bool | int | float:
    value = expr.value
    if isinstance(value, str):
        truth = {"true": 1, "t": 1, "false": 0, "f": 0} if type == DataType.BOOLEAN else {}
        value = truth.get(value.strip().lower(), coercion.parse_number(value))
    if value is None:
        raise context.error(f"{context.quote(expr.span)} cannot be read as {type.upper()}.", expr.span)
    if type == DataType.BOOLEAN:
        return bool(value)
    if type.is_integer and value != round(value):
        _warn_of_rounding(span, context)
    held = round(value) if type.is_integer else build.as_real(value) if type == DataType.REAL else float(value)
    if held is None or (type.is_integer and not build.fits(held, type)):
        raise context.error(f"{context.quote(expr.span)} does not fit in {type.upper()}.", expr.span)
    return held


def _geometry(expr: Expr, name: str, span: Span, context: Context) -> Expr:
    """Read DALI's spelling: numbers separated by spaces."""
    meta = GEOMETRIES[name.lower()]
    if expr.meta.xtype == meta.xtype or build.is_null(expr):
        return coercion.conform(expr, meta)
    expr = coercion.text(expr, f"CAST to {name}", context)
    if not isinstance(expr, Literal):
        return build.call("cast", meta, [expr], options=meta.xtype)
    numbers = [coercion.parse_number(word) for word in str(expr.value).split()]
    right_count = (
        len(numbers) >= 6 and len(numbers) % 2 == 0 if name == "POLYGON" else str(len(numbers)) == meta.arraysize
    )
    if None in numbers or not right_count:
        form = {"POINT": "ra dec", "CIRCLE": "ra dec radius", "POLYGON": "ra1 dec1 ra2 dec2 ra3 dec3 ..."}[name]
        raise context.error(f"A {name} is written as '{form}', in degrees.", expr.span)
    args: list[Expr] = [build.literal(number, expr.span) for number in numbers]
    return registry.FUNCTIONS[name.lower()].bind(registry.Invocation(name.lower(), args, span, context))
