"""Warns of lost remainders and digits, mixed units, and ranges that are empty or do not wrap round the box."""

from tapservice.adql import build, coercion, operators
from tapservice.adql.context import Context
from tapservice.adql.tree import Aggregate, Expr, Literal, Select, calls_in, columns_in, is_call, unconverted, walk
from tapservice.adql.warnings.snapshots import id_columns
from tapservice.metadata import CELL_COLUMNS, KEY_COLUMN, DataType

_SAME_UNITS = ("+", "-", "=", "<>", "<", "<=", ">", ">=", "between")
_TAKES_ANGLE = {**dict.fromkeys(("sin", "cos", "tan", "cot", "degrees"), "rad"), "radians": "deg"}
_ANGLES = ("rad", "deg", "arcmin", "arcsec", "mas")
_EXACT_IN_DOUBLE = 2**53


def division_of_integers(select: Select, context: Context) -> None:
    calls = calls_in(*select.expressions())
    rounded = {unconverted(each.args[0]): each for each in calls if each.name in ("floor", "truncate")}
    for call in calls:
        if call.name != "/" or not call.type.is_integer:
            continue
        if call not in rounded:
            if not _takes_digits(*call.args):
                operators.warn_of_integer_division(call.span, context)
        elif rounded[call].name == "floor" and _can_be_negative(call):
            found = f"{context.quote(call.span)} divides integers, which rounds towards zero before FLOOR sees it"
            context.warn(f"{found}. For negative values, write FLOOR(1.0 * a / b).", call.span)


def _can_be_negative(expr: Expr) -> bool:
    for each in walk(expr):
        spread = each.origin.column.distribution if each.origin else None
        least = spread.minimum if spread else build.constant(each) or 0
        if least < 0 or (is_call(each, "-", "negate")):
            return True
    return False


def _takes_digits(dividend: Expr, divisor: Expr) -> bool:
    """Dividing a grid cell, a key or an id by a constant is the usual way to coarsen it."""
    if not isinstance(divisor, Literal):
        return False
    if isinstance(dividend, Literal):
        return True  # by zero, which is an error of its own
    origins = [column.origin for column in columns_in(dividend)]
    counted = any(isinstance(each, Aggregate) and each.name in ("count", "sum") for each in walk(dividend))
    return (
        bool(origins)
        and not counted
        and all(each and each.column.name in {*CELL_COLUMNS, KEY_COLUMN, *id_columns(each.table)} for each in origins)
    )


def mixed_units(select: Select, context: Context) -> None:
    for call in calls_in(*select.expressions()):
        if call.name in _SAME_UNITS and call.args[0].unit:
            coercion.warn_of_mixed_units(call.args, context.quote(call.span), context, call.span)
        elif (wanted := _TAKES_ANGLE.get(call.name)) and (unit := call.args[0].unit) in _ANGLES and unit != wanted:
            words = context.quote(call.args[0].span)
            found = f"{call.name.upper()} takes an angle in {wanted}, but {words} is in {unit}"
            context.warn(f"{found}. Write IN_UNIT({words}, '{wanted}').", call.span)


def ids_as_floats(select: Select, context: Context) -> None:
    for call in calls_in(*select.expressions()):
        if call.name in ("+", "-", "/", "%", "=", "between") and not call.type.is_integer:
            for value in (unconverted(arg) for arg in call.args if arg.type.is_float):
                spread = value.origin and value.type == DataType.BIGINT and value.origin.column.distribution
                if spread and max(spread.maximum, -spread.minimum) > _EXACT_IN_DOUBLE:
                    context.warn(
                        f"{context.quote(call.span)} computes with floats, which cannot hold the last digits of "
                        f"{value.meta.name}. Use integers throughout: 100000000, not 1e8 or POWER(10, 8).",
                        call.span,
                    )


def empty_or_unwrapped_ranges(select: Select, context: Context) -> None:
    for call in select.conditions():
        if not is_call(call, "between"):
            continue
        value, low, high = unconverted(call.args[0]), *map(build.constant, call.args[1:])
        if low is None or high is None:
            continue
        table, column = value.origin or (None, None)
        side = table.box_size if table and column in map(table.role, "xyz") else None
        words, periodic = context.quote(call.span), " To reach across a face of the box, use sim_in_box." * bool(side)
        if low > high:
            context.warn(f"{words} holds nothing: the lower bound comes first.{periodic}", call.span)
        elif side and high - low < side / 2 and (low < 0 < high or low < side < high):
            context.warn(f"{words} does not wrap round the box.{periodic}", call.span)
