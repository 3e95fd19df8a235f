"""Turns searches into ranges of keys, by which a store skips the rows that are far from every shape."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from tapservice.adql.spatial import shape_kinds
from tapservice.adql.spatial.keyed_tables import Grid, KeyedTable
from tapservice.adql.spatial.searches import ShapeSearch
from tapservice.metadata import KEY_COLUMN
from tapservice.metadata.row_filters import InRanges
from tapservice.space import sky
from tapservice.space.ranges import KeyRange, cover, cover_boxes
from tapservice.space.shapes import Shape

FEWEST_RANGES = 8  # however small a shape is, it may meet eight cells that lie far apart on the curve
FEW_SHAPES = 16  # so many are each covered closely; more are covered together, by the boxes round them
_LARGEST = 1e30


def key_ranges(target: KeyedTable, shape: Shape, most: int) -> tuple[list[KeyRange], float]:
    """Cover a shape roughly, and again more closely if many rows are at stake. Also return the share of all space."""
    grid = target.grid

    def covered(count: int) -> tuple[list[KeyRange], float]:
        ranges = cover(shape, *grid, count)
        share = sum(high - low + 1 for low, high in ranges) / 8**grid.bits
        return ranges, share ** (2 / 3) if target.on_sky else share  # the sky is a surface in its cube

    ranges, share = covered(FEWEST_RANGES)
    # Needless rows fall as 1 / ranges, while planning grows as their square (20 ms for 128): the best is a cube root.
    worthwhile = min(most, round(float(np.cbrt(target.density * share))))
    return covered(worthwhile) if worthwhile > FEWEST_RANGES else (ranges, share)


def key_column(target: KeyedTable) -> str:
    return target.table.sky_key if target.on_sky else target.table.column(KEY_COLUMN).sql_name


def filter_for(search: ShapeSearch, shape: Shape) -> InRanges:
    ranges, _ = key_ranges(search.target, shape, 256)
    return InRanges(key_column(search.target), [a for a, _ in ranges], [b for _, b in ranges], search.keyless)


def filter_for_rows(kind_name: str, grid: Grid, column: str, keyless: bool, parameters: Sequence[NDArray]) -> InRanges:
    """Return the filter for many shapes, given an array for each of their parameters."""
    kind, values = shape_kinds.BY_NAME[kind_name], np.array(parameters, dtype=float)
    is_tame = (np.abs(values) < _LARGEST).all()
    if is_tame and values.shape[1] <= FEW_SHAPES:
        ranges = [each for row in values.T.tolist() for each in cover(kind.make(*row), *grid, 64)]
        return InRanges(column, [a for a, _ in ranges], [b for _, b in ranges], keyless)
    with np.errstate(over="ignore", invalid="ignore"):
        low, high = _corners(kind, values)
    lows, highs = cover_boxes(low, high, *grid)
    return InRanges(column, lows, highs, keyless or not is_tame)  # type: ignore[arg-type]


def _corners(kind: shape_kinds.ShapeKind, values: NDArray) -> tuple[NDArray, NDArray]:
    if kind is shape_kinds.BOX:
        return values[:3], values[3:]
    low = high = values[:3]
    reach = values[-1]
    if kind is shape_kinds.CYLINDER:
        low, high = np.minimum(low, values[3:6]), np.maximum(high, values[3:6])
    elif kind.roles == shape_kinds.RA_DEC:
        vectors = np.stack(sky.unit_vectors(values[0], values[1]))
        low = high = vectors + sky.SKY_CENTRE
        if kind is shape_kinds.SKY_BOX:
            reach = np.degrees(np.arctan(np.hypot(*np.tan(np.radians(values[2:] / 2)))))
        reach = 2 * np.sin(np.radians(reach.clip(-180, 180)) / 2)
        if kind is shape_kinds.POLYGON:
            # While they lie in one hemisphere, a circle that holds the vertices holds the polygon.
            others = np.stack(sky.unit_vectors(values[2::2], values[3::2]))
            reach = np.linalg.norm(others - vectors[:, None], axis=0).max(axis=0)
            reach[reach > 1.4] = 2
    return low - reach, high + reach
