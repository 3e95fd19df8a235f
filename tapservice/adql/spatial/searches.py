"""Find the conditions that confine a stored position to a region, however they are spelt."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import truediv
from typing import NamedTuple

from tapservice.adql import build
from tapservice.adql.spatial import forms
from tapservice.adql.spatial.bounds import bounds
from tapservice.adql.spatial.forms import Form, Separation, Test
from tapservice.adql.spatial.lineage import sources_of
from tapservice.adql.spatial.targets import Target, target_of
from tapservice.adql.tree import Call, Expr, Literal, unconverted
from tapservice.metadata import DataType
from tapservice.space.shapes import Shape

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "=": "="}
_BOUNDLESS = 1e30


class Limit(NamedTuple):
    """A value that a condition keeps `subject` on one side of, or equal to."""

    subject: Expr
    operator: str  # "<", ">" or "="; whether the limit itself is allowed makes no difference here
    value: Expr


@dataclass(frozen=True)
class Search:
    """A row of the target can meet the condition only if its position lies in the shape."""

    target: Target
    form: Form
    parameters: tuple[Expr, ...]
    keyless: bool = False  # or if it has no key: the condition does not need all its coordinates to be finite
    is_widened: bool = False  # the radius depends on the target's row, so the largest that it can be stands for it

    def constant_shape(self) -> Shape | None:
        values = [build.constant(each) for each in self.parameters]
        return None if None in values else self.form.shape(*values)


def limits_in(condition: Expr) -> Iterator[Limit]:
    if not isinstance(condition, Call):
        return
    if condition.name == "between":
        subject, low, high = condition.args
        yield from (Limit(unconverted(subject), ">", low), Limit(unconverted(subject), "<", high))
    elif condition.name in _MIRRORED:
        left, right = condition.args
        yield Limit(unconverted(left), condition.name[0], right)
        yield Limit(unconverted(right), _MIRRORED[condition.name][0], left)


def searches_in(conditions: Sequence[Expr]) -> Iterator[Search]:
    """Yield what follows if all the conditions are true."""
    limits = [limit for condition in conditions for limit in limits_in(condition)]
    for form, box_size, args in shapes_in(conditions, limits):
        yield from _either_way(form, box_size, args)
    yield from _boxes(limits)


def shapes_in(
    conditions: Sequence[Expr], limits: Iterable[Limit]
) -> Iterator[tuple[Form, float | None, Sequence[Expr]]]:
    """Yield the form, box side and arguments of each test of a shape. An upper limit on a distance is one too."""
    for condition in conditions:
        if isinstance(condition, Call) and isinstance(test := condition.detail, Test):
            yield test.form, test.box_size, condition.args
    for subject, operator, radius in limits:
        distance, factor = unscaled(subject)
        if operator != ">" and (apart := _separation(distance)) and apart.within.centred:
            points, radius = distance.children[: 2 * len(apart.within.roles)], _double(radius)
            if factor != 1:
                radius = build.call("/", build.DOUBLE, "({0} / {1})", [radius, build.literal(factor)], fold=truediv)
            yield apart.within, apart.box_size, [*points, radius]


def unscaled(expr: Expr) -> tuple[Expr, float]:
    """Take a positive constant factor off a value, as in `sim_distance(...) * 1000`."""
    if isinstance(expr, Call) and expr.name in ("*", "/", "in_unit") and len(expr.args) == 2:
        for value, other in [expr.args] if expr.name == "/" else [expr.args, expr.args[::-1]]:
            if (factor := build.constant(other) or 0) > 0:
                return value, 1 / factor if expr.name == "/" else factor
    return expr, 1


def _double(expr: Expr) -> Expr:
    return build.convert(expr, DataType.DOUBLE)


def _separation(expr: Expr) -> Separation | None:
    return expr.detail if isinstance(expr, Call) and isinstance(expr.detail, Separation) else None


def _either_way(form: Form, box_size: float | None, args: Sequence[Expr]) -> Iterator[Search]:
    size = len(form.roles)
    orders = [args, [*args[size : 2 * size], *args[:size], *args[2 * size :]]] if form.centred else [args]
    for order in orders:
        target = target_of(order[:size], form.roles)
        if target and box_size in (None, target.table.box_size):
            if not (form.centred and target.source in sources_of(order[-1])):
                yield Search(target, form, tuple(order[size:]))
            elif ends := bounds(order[-1], target.source):
                inner = [build.literal(0.0)] * (form is forms.SHELL)
                yield Search(target, form, (*order[size : 2 * size], *inner, ends[1]), is_widened=True)


def _boxes(limits: Sequence[Limit]) -> Iterator[Search]:
    """Yield the boxes that limits on single coordinates make."""
    sides: dict[Target, dict[tuple[str, str], Expr]] = {}
    for subject, operator, value in limits:
        for target, axis in _coordinate(subject, value):
            for side in "<>" if operator == "=" else operator:
                sides.setdefault(target, {}).setdefault((axis, side), _double(value))
    # These replace both ends, because a periodic limit and a plain one do not make an interval.
    for coordinate, low, high, box_size in _intervals(limits):
        for target, axis in _coordinate(coordinate, low):
            if box_size in (None, target.table.box_size):
                sides.setdefault(target, {}).update({(axis, ">"): low, (axis, "<"): high})
    for target, known in sides.items():
        corners = [known.get((axis, side)) or _end(target, axis, side) for side in "><" for axis in forms.XYZ]
        yield Search(target, forms.BOX, tuple(corners), keyless=len(known) < len(corners))


def _coordinate(subject: Expr, limit: Expr) -> Iterator[tuple[Target, str]]:
    """Yield the table and axis of a stored coordinate, unless its limit comes from the same row."""
    if not (origin := unconverted(subject).origin):
        return
    for axis in forms.XYZ:
        target = origin.table.roles.get(axis) == origin.column.name and target_of([subject], (axis,))
        if target and (isinstance(limit, Literal) or target.source not in sources_of(limit)):
            yield target, axis


def _intervals(limits: Sequence[Limit]) -> Iterator[tuple[Expr, Expr, Expr, float | None]]:
    """Yield the ends that ABS(x - cx) < w or ABS(sim_offset(x, cx)) < w gives x, and cx, with any period."""
    for subject, operator, width in limits:
        if not (isinstance(subject, Call) and subject.name == "abs" and operator == "<"):
            continue
        difference = unconverted(subject.args[0])
        offset = _separation(difference)
        if isinstance(difference, Call) and (difference.name == "-" or (offset and offset.within is forms.BOX)):
            for coordinate, centre in (difference.args, difference.args[::-1]):
                operands = [_double(centre), _double(width)]
                low = build.call("-", build.DOUBLE, "({0} - {1})", operands, fold=lambda a, b: a - b)
                high = build.call("+", build.DOUBLE, "({0} + {1})", operands, fold=lambda a, b: a + b)
                yield coordinate, low, high, offset.box_size if offset else None


def _end(target: Target, axis: str, side: str) -> Expr:
    """Return a limit that every finite coordinate of the table keeps."""
    spread = target.table.column(target.table.roles[axis]).distribution
    if spread is None:
        return build.literal(_BOUNDLESS if side == "<" else -_BOUNDLESS)
    return build.literal(float(spread.maximum if side == "<" else spread.minimum))
