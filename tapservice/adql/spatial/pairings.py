"""Finds the conditions that put a position of one table in a shape from another, whether or not either has keys."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from tapservice.adql import build
from tapservice.adql.analysis.bounds import bounds
from tapservice.adql.analysis.chains import expose
from tapservice.adql.analysis.dependencies import is_volatile, sources_of
from tapservice.adql.spatial import shape_kinds
from tapservice.adql.spatial.searches import ShapeSearch, boxes_in, shapes_in
from tapservice.adql.spatial.shape_kinds import ShapeKind
from tapservice.adql.tree import Expr, TableRef, calls_in, is_call, subqueries_in
from tapservice.space.sky import SKY_BOX


class Pairing(NamedTuple):
    """The conditions can hold only if the position lies in the shape. No table has a part in both."""

    kind: ShapeKind
    box_size: float
    position: Sequence[Expr]
    parameters: Sequence[Expr]
    is_widened: bool = False  # the radius depends on the position's row, so the largest that it can be stands for it

    @property
    def on_sky(self) -> bool:
        return self.kind.roles == shape_kinds.RA_DEC

    @property
    def points(self) -> set[TableRef]:
        return sources_of(*self.position)

    @property
    def shapes(self) -> set[TableRef]:
        return sources_of(*self.parameters)


def pairings_in(conditions: Sequence[Expr]) -> Iterator[Pairing]:
    """Yield each way to read the conditions as pairs. A sphere, shell or circle may be round either position."""
    yield from shape_pairings_in(conditions)
    yield from filter(_is_usable, _of_limits(conditions))


def shape_pairings_in(conditions: Sequence[Expr]) -> Iterator[Pairing]:
    """Leave out the limits on single coordinates, for which subqueries may have to select more columns."""
    return filter(_is_usable, _of_shapes(conditions))


def limited_axes(box: ShapeSearch) -> list[int]:
    """Return the axes on which both ends of a box come from another table."""
    return [axis for axis in range(3) if all(map(sources_of, box.parameters[axis::3]))]


def _is_usable(pairing: Pairing) -> bool:
    """Only a parameter may use a subquery, and only as one constant value."""
    if not (pairing.points and pairing.shapes) or pairing.points & pairing.shapes:
        return False
    if subqueries_in(*pairing.position) or sources_of(*subqueries_in(*pairing.parameters)):
        return False
    tests_rows = any(each.name in ("exists", "any") for each in calls_in(*pairing.parameters))
    return not tests_rows and not is_volatile(*pairing.position, *pairing.parameters)


def _of_shapes(conditions: Sequence[Expr]) -> Iterator[Pairing]:
    for kind, box_size, args in (*shapes_in(*conditions), *_regions_in(conditions)):
        size = len(kind.roles)
        orders = [args, [*args[size : 2 * size], *args[:size], *args[2 * size :]]] if kind.centred else [args]
        for order in orders:
            pairing = Pairing(kind, box_size or SKY_BOX, order[:size], order[size:])
            if not kind.centred:
                yield pairing
                continue
            centre, radius = order[size : 2 * size], order[-1]
            pairing = pairing._replace(kind=shape_kinds.CIRCLE if pairing.on_sky else shape_kinds.SPHERE)
            if not (shared := pairing.points & sources_of(radius)):
                yield pairing._replace(parameters=[*centre, radius])
            elif sources_of(*centre) and len(shared) == 1 and (ends := bounds(radius, *shared)):
                yield pairing._replace(parameters=[*centre, ends[1]], is_widened=True)


def _regions_in(conditions: Sequence[Expr]) -> Iterator[tuple[ShapeKind, None, Sequence[Expr]]]:
    """Yield the tests on the sky that keys do not serve. A polygon's one parameter is its array."""
    for test in (each for each in conditions if is_call(each, "contains", "intersects")):
        if test.options == ("point", "polygon"):
            yield shape_kinds.POLYGON, None, test.args
        elif test.options == ("circle", "circle") and test.name == "intersects":
            reach = build.call("+", build.DOUBLE, test.args[2::3])
            yield shape_kinds.CIRCLE, None, [*test.args[:2], *test.args[3:5], reach]


def _of_limits(conditions: Sequence[Expr]) -> Iterator[Pairing]:
    """An axis that another table does not limit on both sides is left out, by putting everything at 0 on it."""
    for search in boxes_in(conditions):
        target, zero = search.target, build.literal(0.0)
        position: list[Expr] = [zero] * 3
        corners: list[Expr] = [zero] * 6
        for axis in limited_axes(search):
            column = expose(target.chain, target.chain[-1].column(target.table.roles[shape_kinds.XYZ[axis]]))
            position[axis], corners[axis::3] = build.convert(column, zero.type), search.parameters[axis::3]
        yield Pairing(shape_kinds.BOX, target.grid.box_size, position, corners)
