"""Estimates the share of a table's rows that lie in a shape."""

import math
from collections.abc import Callable

import numpy as np

from tapservice.adql import build
from tapservice.adql.analysis.definitions import definitions
from tapservice.adql.spatial.searches import ShapeSearch
from tapservice.adql.tree import Call, ColumnRef, Expr
from tapservice.space.ranges import cover
from tapservice.space.shapes import Box, Shape

_OPERATIONS: dict[str, Callable[..., float]] = {
    **{sign: build.ON_FLOATS[sign] for sign in "+-*/"},
    "in_unit": build.ON_FLOATS["*"],
    "power": math.pow,
    "sqrt": math.sqrt,
    "cbrt": math.cbrt,
}
_DEEPEST = 8  # operations in one parameter
_UNKNOWN_SHARE = 1e-5
_WORTH_COVERING = 20_000  # rows in a shape's bounds, beside which a closer estimate costs nothing
_RANGES = 32
# A join searches round objects, where rows crowd: as the inverse square of the distance, up to a halo's own density.
_CROWDED_WITHIN, _HALO_CONTRAST = 0.1, 200  # a width, as a share of the box; and times the mean density


def share_read(search: ShapeSearch, shape: Shape) -> float:
    """Return the share of the rows whose keys a search for a constant shape reads."""
    grid, share = search.target.grid, _share_in_bounds(search, shape)
    if search.target.density * share < _WORTH_COVERING and not search.keyless:
        return share
    keys = sum(high - low + 1 for low, high in cover(shape, grid.box_size, grid.curve, grid.bits, _RANGES))
    return min(share, (keys / 8**grid.bits) ** (2 / 3)) if search.target.on_sky else keys / 8**grid.bits


def share_inside(search: ShapeSearch, shape: Shape) -> float:
    return _share_in_bounds(search, shape) * (1 if isinstance(shape, Box) else 0.5)


def share_round_one_row(search: ShapeSearch) -> float:
    """Return the share of the rows in one of the shapes of a join."""
    try:
        share = share_inside(search, search.kind.make(*(_typical(each, _DEEPEST) for each in search.parameters)))
    except (ArithmeticError, ValueError):
        return _UNKNOWN_SHARE
    if search.target.on_sky or not share:
        return share
    has_own_radius = search.kind.centred and build.constant(search.parameters[-1]) is None
    contrast = max((_CROWDED_WITHIN / math.cbrt(share)) ** 2, _HALO_CONTRAST / 2 if has_own_radius else 1)
    return min(share * min(contrast, _HALO_CONTRAST), 1)


def _share_in_bounds(search: ShapeSearch, shape: Shape) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        low, high = (corner.tolist() for corner in shape.bounds())
    sides = [(b - a) / search.target.grid.box_size for a, b in zip(low, high, strict=True)]
    share = math.prod(max(side, 0) if side < 1 else 1 for side in sides)
    return share ** (2 / 3) if search.target.on_sky else share  # the sky is a surface in its cube


def _typical(value: Expr, depth: int) -> float:
    """Compute a value from the middle of each column's range, or raise ValueError."""
    if (number := build.constant(value)) is not None:
        return float(number)
    if value.origin and (spread := value.origin.column.distribution):
        middle = math.sqrt(spread.low * spread.high) if spread.logarithmic else spread.minimum / 2 + spread.maximum / 2
        picked = value.source.query if isinstance(value, ColumnRef) else None
        # Those that TOP picks are mostly the largest.
        return (
            max(middle, spread.maximum / picked.limit ** (1 / 6))
            if picked and picked.order_by and picked.limit
            else middle
        )
    if depth and (parts := [_typical(each, depth - 1) for each in value.children[:2] or definitions(value)[:1]]):
        return _OPERATIONS[value.name](*parts) if isinstance(value, Call) and value.name in _OPERATIONS else parts[0]
    raise ValueError
