"""Computes the keys of grid cells along the two Peano-Hilbert curves that cosmological databases use.

A curve visits the eight octants of a cube in a fixed order, and each octant holds a rotated or mirrored copy of the
whole curve. A copy's orientations are the states of a small state machine, whose tables are built once from the rules.
"""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

# The octants (digits of x, y, z) in the order of the curve, each with the coordinates of the copy inside it.
_RULES = {
    "libhilbert": "000:z,y,x 100:x,z,y 110:x,y,z 010:~x,~z,y 011:~x,z,~y 111:x,y,z 101:x,~z,~y 001:~z,y,~x",
    "gadget2": "000:x,z,y 010:z,y,x 110:z,y,x 100:~x,~y,z 101:~x,~y,z 111:~z,y,~x 011:~z,y,~x 001:x,~z,~y",
}
CURVES = tuple(_RULES)
DEFAULT_CURVE = "libhilbert"
MAX_BITS = 21  # three times this fits a signed 64-bit integer

_LEVELS_PER_STEP = 4  # the largest table that stays in the processor's cache
_CHUNK = 32_768  # likewise for the temporary arrays


def cells(values: ArrayLike, box_size: float, bits: int = 10) -> NDArray[np.int32]:
    """Return the cell of each coordinate on a periodic grid of 2^bits cells a side; 0 where it is not finite."""
    side = 1 << bits
    scaled = np.multiply(values, side, dtype=np.float64)
    scaled /= box_size
    if scaled.size and not (scaled.min() >= 0 and scaled.max() < side):
        scaled = np.where(np.isfinite(scaled), np.floor(scaled), 0) % side
    return scaled.astype(np.int32)


def keys(ix: ArrayLike, iy: ArrayLike, iz: ArrayLike, curve: str, bits: int = 10) -> NDArray[np.int64]:
    """Return the index of each cell along the curve."""
    x, y, z = np.broadcast_arrays(*(np.asarray(each, dtype=np.int32) for each in (ix, iy, iz)))
    result = np.empty(x.size, dtype=np.int64)
    flat = x.ravel(), y.ravel(), z.ravel()
    for start in range(0, x.size, _CHUNK):
        part = slice(start, start + _CHUNK)
        result[part] = _keys_of_chunk(flat[0][part], flat[1][part], flat[2][part], curve, bits)
    return result.reshape(x.shape)


def _keys_of_chunk(x: NDArray, y: NDArray, z: NDArray, curve: str, bits: int) -> NDArray:
    key: NDArray = np.zeros(x.size, dtype=np.int32 if bits <= 10 else np.int64)
    state = np.zeros(x.size, dtype=np.int32)
    while bits:
        levels = bits % _LEVELS_PER_STEP or _LEVELS_PER_STEP
        bits -= levels
        width, mask = 3 * levels, (1 << levels) - 1
        index = state << width | (x >> bits & mask) << 2 * levels | (y >> bits & mask) << levels | z >> bits & mask
        entry = transitions(curve, levels).take(index)
        key <<= width
        key |= entry & (1 << width) - 1
        state = entry >> width
    return key


@cache
def transitions(curve: str, levels: int = 1) -> NDArray[np.int32]:
    """Return the table that takes `levels` digits off each coordinate. The machine starts in state 0.

    The index is the bits of (state, digits of x, digits of y, digits of z), and the entry those of (next state,
    digits of the key).
    """
    if levels == 1:
        return _single_level(curve)
    single = transitions(curve)
    state, x, y, z = np.indices((len(single) // 8, *[1 << levels] * 3), dtype=np.int32).reshape(4, -1)
    digits = np.zeros_like(state)
    for shift in reversed(range(levels)):
        entry = single.take(state << 3 | (x >> shift & 1) << 2 | (y >> shift & 1) << 1 | z >> shift & 1)
        state, digits = entry >> 3, digits << 3 | entry & 7
    return state << 3 * levels | digits


def _single_level(curve: str) -> NDArray[np.int32]:
    rules = {}
    for digit, rule in enumerate(_RULES[curve].split()):
        octant, axes = rule.split(":")
        rules[tuple(map(int, octant))] = digit, [("xyz".index(axis[-1]), axis[0] == "~") for axis in axes.split(",")]

    # A state says, for each axis of the copy, which axis of the box it runs along and whether it runs backwards.
    states = [((0, False), (1, False), (2, False))]
    entries = []
    for state in states:  # grows until no new state turns up
        for corner in np.ndindex(2, 2, 2):
            digit, orientation = rules[tuple(corner[axis] ^ flipped for axis, flipped in state)]
            x, y, z = ((state[axis][0], state[axis][1] ^ flipped) for axis, flipped in orientation)
            if (x, y, z) not in states:
                states.append((x, y, z))
            entries.append(states.index((x, y, z)) << 3 | digit)
    return np.array(entries, dtype=np.int32)
