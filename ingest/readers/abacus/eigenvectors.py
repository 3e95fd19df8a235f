"""Unpacks the three axes of a tensor from the 16 bits in which Abacus stores them."""

from functools import cache

import numpy as np

# A code counts, from its largest place down: 12 triangles that tile the directions of the major axis, 121 pixels in
# each, and 45 angles of the minor axis. A triangle's pixels lie in 11 rings, with 2 n + 1 of them in ring n.
_TRIANGLES, _RINGS, _ANGLES = 12, 11, 45
CODES = _TRIANGLES * _RINGS**2 * _ANGLES


@cache
def axes_by_code() -> dict[str, np.ndarray]:
    """Return unit vectors for each of the 65,536 codes, under Maj, Mid and Min. Codes that mean nothing give NaN."""
    triangle, pixel, angle = np.unravel_index(np.arange(CODES), (_TRIANGLES, _RINGS**2, _ANGLES))
    ring = np.sqrt(pixel).astype(int)
    # Rings are evenly spaced in the root of 1 - cos(tilt), which gives pixels of similar area, up to a tilt of 45°.
    tilt = np.arccos(1 - ((ring + 0.5) / _RINGS) ** 2 * (1 - np.sqrt(0.5)))
    larger = np.tan(tilt)
    smaller = larger * (pixel - ring**2 - ring) / (ring + 0.5)
    larger *= 1 - 2 * (triangle % 2)
    is_swapped = triangle % 4 >= 2

    # The components start with the coordinate that is nearest to the major axis, and go on cyclically.
    major = np.stack([np.ones(CODES), np.where(is_swapped, smaller, larger), np.where(is_swapped, larger, smaller)], 1)
    azimuth = (angle + 0.5) * np.pi / _ANGLES
    across = np.stack([np.cos(azimuth), np.sin(azimuth)], 1)
    minor = np.column_stack([-(major[:, 1:] * across).sum(axis=1), across])
    order = (np.arange(3) - triangle[:, None] // 4) % 3

    tables = {}
    for name, vectors in {"Maj": major, "Mid": np.cross(minor, major), "Min": minor}.items():
        tables[name] = np.full((1 << 16, 3), np.nan, np.float32)
        tables[name][:CODES] = np.take_along_axis(vectors, order, 1) / np.linalg.norm(vectors, axis=1, keepdims=True)
    return tables
