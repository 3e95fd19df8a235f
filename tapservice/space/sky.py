"""Keys for positions on the sky.

A direction is a unit vector, and so a point in a cube. A cone on the sky is then a sphere round such a point, and the
keys and ranges of the periodic box serve here too, with no special case at the poles or at RA = 0.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tapservice.space import curves

SKY_CURVE = "libhilbert"
SKY_BITS = 21  # cells of 0.4 arcseconds
SKY_BOX = 4.0  # twice the sphere's diameter, so that no cone reaches round the cube to the other side of the sky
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
