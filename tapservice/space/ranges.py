"""Finds the ranges of keys that hold all points of a shape."""

import math

import numpy as np
from numpy.typing import NDArray

from tapservice.space import curves
from tapservice.space.shapes import Box, Shape

KeyRange = tuple[int, int]  # both ends belong to it

# A position on the edge of a cell may be rounded into either neighbour. This relative margin is far above that.
MARGIN = 1e-11
_CELLS_PER_RANGE = 64  # finer cells than this would mostly be merged again
_OCTANTS = np.indices((2, 2, 2)).reshape(3, 1, 8)


def cover(shape: Shape, box_size: float, curve: str, bits: int = 10, max_ranges: int = 32) -> list[KeyRange]:
    """Return ascending, disjoint ranges that hold the key of every point with a periodic image in the shape."""
    if isinstance(shape, Box):
        shape = shape.within_one_period(box_size)
    with np.errstate(over="ignore", invalid="ignore"):
        found = _cells_touched(shape, box_size, bits, budget=_CELLS_PER_RANGE * max_ranges)
    if found is None:
        return [(0, 8**bits - 1)]
    cells, level = found
    x, y, z = cells & (1 << level) - 1
    shift = 3 * (bits - level)
    runs = _runs(np.sort(curves.keys(x, y, z, curve, level)), max_ranges)
    return [(first << shift, (last + 1 << shift) - 1) for first, last in runs]


def _cells_touched(shape: Shape, box_size: float, bits: int, budget: int) -> tuple[NDArray, int] | None:
    """Return cells of the infinite grid and their level, as fine as the budget allows; None for an unbounded shape."""
    low, high = shape.bounds()
    margin = MARGIN * (box_size + np.abs([low, high]).max())
    if not margin < box_size:
        return None
    if (low > high).any():
        return np.empty((3, 0), dtype=np.int64), 0

    level = bits
    first, last = ([math.floor(end * 2**bits / box_size) for end in ends] for ends in (low - margin, high + margin))
    while math.prod(counts := [b - a + 1 for a, b in zip(first, last, strict=True)]) > budget:
        if level == 0:
            return None
        level, first, last = level - 1, [a >> 1 for a in first], [b >> 1 for b in last]

    cells = np.indices(counts).reshape(3, -1) + np.array(first)[:, None]
    while True:
        side = box_size / 2**level
        cells = cells[:, shape.may_touch((cells + 0.5) * side, side / 2 + margin)]
        # A thin shape keeps few cells of its bounding box, and can afford finer ones.
        if level == bits or 4 * cells.shape[1] > budget:
            return cells, level
        cells, level = (2 * cells[:, :, None] + _OCTANTS).reshape(3, -1), level + 1


def _runs(keys: NDArray, max_ranges: int) -> list[KeyRange]:
    """Split sorted keys at their widest gaps."""
    if not keys.size:
        return []
    steps = np.diff(keys)
    cuts = np.flatnonzero(steps > 1)
    cuts = np.sort(cuts[np.argsort(-steps[cuts], kind="stable")[: max_ranges - 1]])
    firsts, lasts = [int(keys[0]), *keys[cuts + 1].tolist()], [*keys[cuts].tolist(), int(keys[-1])]
    return list(zip(firsts, lasts, strict=True))
