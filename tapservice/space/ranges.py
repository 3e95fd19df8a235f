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
_CELLS_OF_ONE_BOX, _CELLS_OF_ALL_BOXES = 4096, 2**16  # though any box may have eight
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


def cover_boxes(low: NDArray, high: NDArray, box_size: float, curve: str, bits: int) -> tuple[NDArray, NDArray]:
    """Return the first and last keys of ranges that cover many boxes, whose corners come as (3, n) arrays.

    The ranges may overlap. A box with a corner that is not a number covers everything.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        is_empty = (low > high).any(axis=0)
        low, high = low[:, ~is_empty], high[:, ~is_empty]
        margin = MARGIN * (box_size + np.abs([low, high]).max(axis=(0, 1)))
        is_narrow = high - low + 2 * margin < box_size
        first = np.where(is_narrow, np.floor((low - margin) * 2**bits / box_size), 0).astype(np.int64)
        last = np.where(is_narrow, np.floor((high + margin) * 2**bits / box_size), 2**bits - 1).astype(np.int64)
    most = min(max(_CELLS_OF_ALL_BOXES // max(low.shape[1], 1), 8), _CELLS_OF_ONE_BOX)
    starts, ends = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    for level in range(bits, -1, -1):
        counts = np.minimum(last - first + 1, 1 << level)
        if (fits := counts.prod(axis=0, dtype=float) <= most).any():
            x, y, z = _cells_of(first[:, fits], counts[:, fits]) & (1 << level) - 1
            shift = 3 * (bits - level)
            starts.append(np.unique(curves.keys(x, y, z, curve, level)) << shift)
            ends.append(starts[-1] | (1 << shift) - 1)
        first, last = first[:, ~fits] >> 1, last[:, ~fits] >> 1
    return np.concatenate(starts), np.concatenate(ends)


def _cells_of(first: NDArray, counts: NDArray) -> NDArray:
    """List the cells of blocks, given the first cell of each and how many it has along each axis."""
    sizes = counts.prod(axis=0)
    place = np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes, sizes)
    x, y, _ = np.repeat(counts, sizes, axis=1)
    return np.repeat(first, sizes, axis=1) + np.stack([place % x, place // x % y, place // (x * y)])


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
