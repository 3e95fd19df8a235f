"""Estimates the share of a table's rows that lie in a shape."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from tapservice.adql import build
from tapservice.adql.analysis.definitions import definitions
from tapservice.adql.spatial.searches import ShapeSearch
from tapservice.adql.spatial.shape_kinds import RA_DEC, XYZ
from tapservice.adql.tree import ColumnRef, Expr, TableRef, is_call
from tapservice.metadata import Distribution
from tapservice.space.ranges import cover
from tapservice.space.shapes import Box, Shape

TopShares = Mapping[TableRef, float]  # of each table, the share with the largest objects, in which its chosen rows lie

_OPERATIONS: dict[str, Callable[..., float]] = {
    **{sign: build.ON_FLOATS[sign] for sign in "+-*/"},
    "in_unit": build.ON_FLOATS["*"],
    "power": math.pow,
    "sqrt": math.sqrt,
    "cbrt": math.cbrt,
}
_DEEPEST = 8  # operations in one parameter
_UNKNOWN_SHARE = 1e-5
_USUAL_TOP_SHARE = 0.25  # objects that are searched round tend to be the larger ones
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


def share_round_one_row(search: ShapeSearch, top_shares: TopShares) -> float:
    """Return the share of the rows in one of the shapes of a join."""
    try:
        share = share_inside(search, search.kind.make(*(_typical(each, top_shares) for each in search.parameters)))
    except (ArithmeticError, ValueError):
        return _UNKNOWN_SHARE
    if search.target.on_sky or not share:
        return share
    has_own_radius = search.kind.centred and build.constant(search.parameters[-1]) is None
    contrast = max((_CROWDED_WITHIN / math.cbrt(share)) ** 2, _HALO_CONTRAST if has_own_radius else 1)
    return min(share * min(contrast, _HALO_CONTRAST), 1)


def _share_in_bounds(search: ShapeSearch, shape: Shape) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        low, high = (corner.tolist() for corner in shape.bounds())
    sides = [(b - a) / search.target.grid.box_size for a, b in zip(low, high, strict=True)]
    share = math.prod(max(side, 0) if side < 1 else 1 for side in sides)
    return share ** (2 / 3) if search.target.on_sky else share  # the sky is a surface in its cube


def _typical(value: Expr, top_shares: TopShares, depth: int = _DEEPEST, power: int = 3) -> float:
    """Compute a value from the means of its columns, or raise ValueError. Rows grow as a length's third `power`."""
    if (number := build.constant(value)) is not None:
        return float(number)
    if isinstance(value, ColumnRef) and value.origin and (spread := value.origin.column.distribution):
        share, picked = top_shares.get(value.source, 1), value.source.query
        if picked and picked.order_by and picked.limit:  # those that TOP picks are mostly the largest
            share = picked.limit / max(value.origin.table.row_count, 1)
        is_position = any(map(value.origin.has_role, (*XYZ, *RA_DEC)))
        return _mean_of_largest(spread, 1 if is_position else min(share, _USUAL_TOP_SHARE), 1 if is_position else power)
    power = 1 if is_call(value, "power", "sqrt", "cbrt") else power
    parts = value.children[:2] or definitions(value)[:1]
    if depth and (numbers := [_typical(each, top_shares, depth - 1, power) for each in parts]):
        return _OPERATIONS[value.name](*numbers) if is_call(value, *_OPERATIONS) else numbers[0]
    raise ValueError


def _mean_of_largest(spread: Distribution, share: float, power: int) -> float:
    low, high, total = spread.low, spread.high, 0.0
    wanted = left = max(share * sum(spread.counts), 1)
    for index, count in reversed([*enumerate(spread.counts)]):
        part = (index + 0.5) / len(spread.counts)
        middle = low ** (1 - part) * high**part if spread.logarithmic else low * (1 - part) + high * part
        total += min(count, left) * middle**power
        left -= min(count, left)
    return math.copysign(abs(total / wanted) ** (1 / power), total)
