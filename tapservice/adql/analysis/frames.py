"""Warns of comoving and physical values side by side, and refuses them in a shape where that must be wrong."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from tapservice.adql import units
from tapservice.adql.analysis.measures import Measure, Measures
from tapservice.adql.analysis.snapshot_times import SnapshotTimes
from tapservice.adql.context import Context
from tapservice.adql.tree import Expr, Literal, Select, calls_in
from tapservice.units import a_exponent_of, as_typed

_COMBINING = {"+", "-", "/", "=", "<>", "<", "<=", ">", ">=", "between"}
PERIODIC_FUNCTIONS = ("sim_in_", "sim_distance", "sim_offset", "pdist")


class _Value(NamedTuple):
    expr: Expr
    measure: Measure


def check_frames(select: Select, context: Context) -> None:
    measures = Measures()
    for call in calls_in(*select.expressions()):
        is_spatial = call.name.startswith(PERIODIC_FUNCTIONS)
        for first, other in _mixed(call.args, measures) if is_spatial or call.name in _COMBINING else ():
            times = SnapshotTimes(context.catalog, measures).times(other.measure, select)
            today = [math.isclose(aexp, 1, rel_tol=1e-3) for _, aexp in times]
            if today and all(today):
                continue
            message = _message(first, other, context)
            if is_spatial and today and not any(today) and _is_plain(first.measure) and _is_plain(other.measure):
                raise context.error(message, other.expr.span)
            context.warn(message, call.span)


def warn_of_mixed_frames(exprs: Sequence[Expr], context: Context) -> None:
    for first, other in _mixed(exprs, Measures()):
        context.warn(_message(first, other, context), other.expr.span)


def _mixed(exprs: Sequence[Expr], measures: Measures) -> Iterator[tuple[_Value, _Value]]:
    """Yield the first value whose frame is known, with the first of its kind that is in another."""
    varying = [each for each in exprs if not isinstance(each, Literal)]
    found = [(each, measures.of(each)) for each in varying] if len(varying) > 1 else []
    values = [_Value(expr, each) for expr, each in found if each and each.unit and each.a_exponent is not None]
    for other in values[1:]:
        first = values[0].measure
        if other.measure.a_exponent != first.a_exponent and units.alike(other.measure.unit, first.unit):
            yield values[0], other
            return


def _is_plain(measure: Measure) -> bool:
    """Any constant but a change of prefix may be a scale factor, typed as a number."""
    return abs(math.remainder(math.log10(measure.multiple), 3)) < 1e-9


def _frame(measure: Measure) -> str:
    if measure.a_exponent == 0:
        return "physical"
    is_comoving = measure.a_exponent == a_exponent_of(f"comoving {as_typed(measure.unit)}")
    return "comoving" if is_comoving else f"physical only when multiplied by POWER(aexp, {measure.a_exponent:g})"


def _message(first: _Value, other: _Value, context: Context) -> str:
    words, other_words = (context.quote(each.expr.span) or each.expr.meta.name for each in (first, other))
    found = f"{other_words} is {_frame(other.measure)}, but {words} is {_frame(first.measure)}"
    assert first.measure.a_exponent is not None
    assert other.measure.a_exponent is not None
    exponent = other.measure.a_exponent - first.measure.a_exponent
    factor = "aexp" if abs(exponent) == 1 else f"POWER(aexp, {abs(exponent):g})"
    remedy = f"{'Multiply' if exponent > 0 else 'Divide'} {other_words} by {factor} of the table redshifts"
    unit = as_typed(first.measure.unit)
    spellings = [prefix + unit for prefix in ("c", "p", "physical ")]
    spelt = next((each for each in spellings if a_exponent_of(each) == first.measure.a_exponent), None)
    if spelt and first.measure.multiple == 1 and len(other.measure.columns) == 1:
        column = other.measure.columns[0]
        if units.alike(column.unit, first.measure.unit) and (name := context.quote(column.span)):
            remedy += f", or start from IN_UNIT({name}, '{spelt}')"
    return f"{found}, and they differ by the scale factor. {remedy}."
