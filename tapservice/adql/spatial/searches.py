"""Finds the conditions that confine a stored position to a region, however they are spelt."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import truediv

from tapservice.adql import build
from tapservice.adql.analysis.bounds import bounds
from tapservice.adql.analysis.comparisons import Comparison, comparisons_in
from tapservice.adql.analysis.dependencies import sources_of
from tapservice.adql.spatial import shape_kinds
from tapservice.adql.spatial.keyed_tables import KeyedTable, keyed_table_of
from tapservice.adql.spatial.shape_kinds import ShapeKind, ShapeTest, separation_of
from tapservice.adql.tree import Call, Expr, Literal, is_call, unconverted
from tapservice.metadata import DataType
from tapservice.space.shapes import Shape

_BOUNDLESS = 1e30


@dataclass(frozen=True)
class ShapeSearch:
    """A row of the target can meet the condition only if its position lies in the shape."""

    target: KeyedTable
    kind: ShapeKind
    parameters: tuple[Expr, ...]
    keyless: bool = False  # or if it has no key: the condition does not need all its coordinates to be finite
    is_widened: bool = False  # the radius depends on the target's row, so the largest that it can be stands for it

    def constant_shape(self) -> Shape | None:
        values = [build.constant(each) for each in self.parameters]
        return None if None in values else self.kind.make(*values)


def searches_in(conditions: Sequence[Expr]) -> Iterator[ShapeSearch]:
    """Yield what follows if all the conditions are true."""
    for kind, box_size, args in shapes_in(*conditions):
        yield from _either_way(kind, box_size, args)
    yield from boxes_in(conditions)


def shapes_in(*conditions: Expr) -> Iterator[tuple[ShapeKind, float | None, Sequence[Expr]]]:
    """Yield the kind, box side and arguments of each test of a shape. An upper limit on a distance is one too."""
    for condition in conditions:
        if isinstance(condition, Call) and isinstance(test := condition.options, ShapeTest):
            yield test.shape, test.box_size, condition.args
    for subject, operator, radius in comparisons_in(*conditions):
        distance, factor, divisor = as_ratio(subject)
        if operator != ">" and (apart := separation_of(distance)) and apart.within.centred:
            if divisor and not _is_positive(divisor):
                continue
            points, radius = distance.children[: 2 * len(apart.within.roles)], _double(radius)
            if factor != 1:
                radius = build.call("/", build.DOUBLE, [radius, build.literal(factor)], fold=truediv)
            if divisor:
                radius = build.call("*", build.DOUBLE, [radius, _double(divisor)])
            yield apart.within, apart.box_size, [*points, radius]


def unscaled(expr: Expr) -> tuple[Expr, float]:
    """Take a positive constant factor off a value, as in `sim_distance(...) * 1000`."""
    if is_call(expr, "*", "/", "in_unit"):
        for value, other in [expr.args] if expr.name == "/" else [expr.args, expr.args[::-1]]:
            if (factor := build.constant(other) or 0) > 0:
                return value, 1 / factor if expr.name == "/" else factor
    return expr, 1


def as_ratio(expr: Expr) -> tuple[Expr, float, Expr | None]:
    """Take a positive constant factor and any divisor off a value, as in `1000 * sim_distance(...) / Rvir`."""
    value, outer = unscaled(expr)
    if not is_call(value, "/"):
        return value, outer, None
    numerator, inner = unscaled(value.args[0])
    return numerator, outer * inner, value.args[1]


def _is_positive(value: Expr) -> bool:
    ends = bounds(value)
    return bool(ends and (build.constant(ends[0]) or 0) > 0)


def _double(expr: Expr) -> Expr:
    return build.convert(expr, DataType.DOUBLE)


def _either_way(kind: ShapeKind, box_size: float | None, args: Sequence[Expr]) -> Iterator[ShapeSearch]:
    size = len(kind.roles)
    orders = [args, [*args[size : 2 * size], *args[:size], *args[2 * size :]]] if kind.centred else [args]
    for order in orders:
        target = keyed_table_of(order[:size], kind.roles)
        if target and box_size in (None, target.table.box_size):
            if not (kind.centred and target.source in sources_of(order[-1])):
                yield ShapeSearch(target, kind, tuple(order[size:]))
            elif ends := bounds(order[-1], target.source):
                inner = [build.literal(0.0)] * (kind is shape_kinds.SHELL)
                yield ShapeSearch(target, kind, (*order[size : 2 * size], *inner, ends[1]), is_widened=True)


def boxes_in(conditions: Sequence[Expr]) -> Iterator[ShapeSearch]:
    """Yield the boxes that limits on single coordinates make."""
    limits = [*comparisons_in(*conditions)]
    sides: dict[KeyedTable, dict[tuple[str, str], Expr]] = {}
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
        corners = [known.get((axis, side)) or _end(target, axis, side) for side in "><" for axis in shape_kinds.XYZ]
        yield ShapeSearch(target, shape_kinds.BOX, tuple(corners), keyless=len(known) < len(corners))


def _coordinate(subject: Expr, limit: Expr) -> Iterator[tuple[KeyedTable, str]]:
    """Yield the table and axis of a stored coordinate, unless its limit comes from the same row."""
    if not (origin := unconverted(subject).origin):
        return
    for axis in shape_kinds.XYZ:
        target = origin.has_role(axis) and keyed_table_of([subject], (axis,))
        if target and (isinstance(limit, Literal) or target.source not in sources_of(limit)):
            yield target, axis


def _intervals(limits: Sequence[Comparison]) -> Iterator[tuple[Expr, Expr, Expr, float | None]]:
    """Yield the ends that ABS(x - cx) < w or ABS(sim_offset(x, cx)) < w gives x, and cx, with any period."""
    for subject, operator, width in limits:
        if not (is_call(subject, "abs") and operator == "<"):
            continue
        difference = unconverted(subject.args[0])
        offset = separation_of(difference)
        if isinstance(difference, Call) and (difference.name == "-" or (offset and offset.within is shape_kinds.BOX)):
            for coordinate, centre in (difference.args, difference.args[::-1]):
                operands = [_double(centre), _double(width)]
                low = build.call("-", build.DOUBLE, operands, fold=lambda a, b: a - b)
                high = build.call("+", build.DOUBLE, operands, fold=lambda a, b: a + b)
                yield coordinate, low, high, offset.box_size if offset else None


def _end(target: KeyedTable, axis: str, side: str) -> Expr:
    """Return a limit that every finite coordinate of the table keeps."""
    spread = target.table.column(target.table.roles[axis]).distribution
    if spread is None:
        return build.literal(_BOUNDLESS if side == "<" else -_BOUNDLESS)
    return build.literal(float(spread.maximum if side == "<" else spread.minimum))
