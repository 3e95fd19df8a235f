"""Computes keys for positions on the sky, and shapes that enclose regions of it.

A direction is a unit vector, and so a point in a cube. A cone on the sky is then a sphere around such a point, and the
keys and ranges of the periodic box serve here too, with no special case at the poles or at RA = 0.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tapservice.space import curves
from tapservice.space.shapes import Shell

SKY_CURVE = "libhilbert"
SKY_BITS = 21  # cells of 0.4 arcseconds
SKY_BOX = 4.0  # twice the sphere's diameter, so that no cone wraps around the cube to the other side of the sky
SKY_CENTRE = 1.5  # of the sphere, on each axis
NO_KEY = -1


def unit_vectors(ra: ArrayLike, dec: ArrayLike) -> tuple[NDArray, NDArray, NDArray]:
    """Return x, y and z for directions in degrees."""
    longitude, latitude = np.radians(ra, dtype=np.float64), np.radians(dec, dtype=np.float64)
    cosine = np.cos(latitude)
    return cosine * np.cos(longitude), cosine * np.sin(longitude), np.sin(latitude)


def sky_keys(ra: ArrayLike, dec: ArrayLike) -> NDArray[np.int64]:
    """Return the key of each direction in degrees, or NO_KEY where it is not finite."""
    with np.errstate(invalid="ignore"):
        x, y, z = unit_vectors(ra, dec)
    ix, iy, iz = (curves.cells(each + SKY_CENTRE, SKY_BOX, SKY_BITS) for each in (x, y, z))
    return np.where(np.isfinite(x), curves.keys(ix, iy, iz, SKY_CURVE, SKY_BITS), NO_KEY)


_MAX_PLANES = 16
_SKY = Shell((SKY_CENTRE, SKY_CENTRE, SKY_CENTRE), outer=1, inner=1)


@dataclass(frozen=True, eq=False)
class Patch:
    """The part of the sky that lies in a sphere and on the positive side of some planes through the observer."""

    sphere: Shell
    normals: NDArray = field(default_factory=lambda: np.empty((0, 3)))

    def bounds(self) -> tuple[NDArray, NDArray]:
        return self.sphere.bounds()

    def may_touch(self, centres: NDArray, half: float) -> NDArray[np.bool_]:
        heights = self.normals @ (centres - SKY_CENTRE) + half * np.abs(self.normals).sum(axis=1, keepdims=True)
        return self.sphere.may_touch(centres, half) & _SKY.may_touch(centres, half) & (heights >= 0).all(axis=0)


def circle(ra: float, dec: float, radius: float) -> Patch:
    """Return the patch within `radius` of a direction, all in degrees."""
    chord = 2 * math.sin(math.radians(max(-180, min(radius, 180))) / 2)
    return Patch(_sphere(np.array(unit_vectors(ra, dec)), chord))


def circle_around_box(ra: float, dec: float, width: float, height: float) -> Patch:
    """Return the circle through the corners of ADQL's BOX."""
    half_diagonal = math.hypot(math.tan(math.radians(width / 2)), math.tan(math.radians(height / 2)))
    return circle(ra, dec, math.degrees(math.atan(half_diagonal)))


def polygon(coordinates: Sequence[float]) -> Patch:
    """Return a patch around the smaller side of the polygon with the vertices ra, dec, ra, dec..."""
    vertices = np.stack(unit_vectors(coordinates[0::2], coordinates[1::2]), axis=1)
    middle = vertices.sum(axis=0)
    if (vertices @ middle).min() <= 1e-6:  # it may not fit in a hemisphere, and then its vertices do not bound it
        return Patch(_SKY)
    middle /= np.linalg.norm(middle)

    # An edge with every vertex on one side of it has the whole polygon there.
    normals = np.cross(vertices, np.roll(vertices, -1, axis=0) - vertices)
    longest = normals[np.argsort(np.linalg.norm(normals, axis=1))[-_MAX_PLANES:]]
    normals = np.concatenate([longest, -longest])
    slack = 1e-14 * np.linalg.norm(normals, axis=1, keepdims=True)
    supporting = normals[(normals @ vertices.T >= -slack).all(axis=1)]
    return Patch(_sphere(middle, np.linalg.norm(vertices - middle, axis=1).max()), supporting)


def _sphere(direction: NDArray, chord: float) -> Shell:
    x, y, z = (direction + SKY_CENTRE).tolist()
    return Shell((x, y, z), chord)
