"""Gives the plain arithmetic that some operations stand for, so that what holds for that need be worked out once."""

import math
from collections.abc import Callable

from tapservice.adql import build
from tapservice.adql.tree import Call, Expr
from tapservice.utils.caching import cached_on_instance


def _of(name: str, *args: Expr | float) -> Call:
    return Call(build.DOUBLE, name, tuple(each if isinstance(each, Expr) else build.literal(each) for each in args))


_RADIANS_PER_DEGREE = math.pi / 180
FORMULAS: dict[str, Callable[..., Call]] = {
    "in_unit": lambda value, factor: _of("*", value, factor),
    "degrees": lambda angle: _of("/", angle, _RADIANS_PER_DEGREE),
    "radians": lambda angle: _of("*", angle, _RADIANS_PER_DEGREE),
    "log2": lambda value: _of("/", _of("ln", value), math.log(2)),
    "square": lambda value: _of("power", value, 2.0),
    "sim_bin": lambda value, width: _of("*", _of("+", _of("floor", _of("/", value, width)), 0.5), width),
    "bin_by_inverse": lambda value, count: _of("/", _of("+", _of("floor", _of("*", value, count)), 0.5), count),
    "scale_factor_at_redshift": lambda redshift: _of("/", 1.0, _of("nullif", _of("+", 1.0, redshift), 0.0)),
}


@cached_on_instance
def formula(call: Call) -> Call:
    """Write out a call whose operation is one of `FORMULAS`."""
    return FORMULAS[call.name](*(build.convert(each, build.DOUBLE.type) for each in call.args))
