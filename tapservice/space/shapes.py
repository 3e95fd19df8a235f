"""Describes shapes in three dimensions, well enough to say which cells of a grid they may overlap.

Nothing here is periodic: `ranges.cover` folds the cells into the box, which takes care of every image at once.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Vector = tuple[float, float, float]
HALF_DIAGONAL = math.sqrt(3)  # of a cube, in units of half its side


class Shape(Protocol):
    def bounds(self) -> tuple[NDArray, NDArray]:
        """Return the lower and upper corner of a box around the shape."""

    def may_touch(self, centres: NDArray, half: float) -> NDArray[np.bool_]:
        """Say which cubes, of side 2 * half around these (3, n) centres, may overlap the shape. If unsure, say yes."""


@dataclass(frozen=True)
class Shell:
    """The points from `inner` to `outer` away from the centre. With no inner radius it is a sphere."""

    centre: Vector
    outer: float
    inner: float = 0.0

    def bounds(self) -> tuple[NDArray, NDArray]:
        return np.subtract(self.centre, self.outer), np.add(self.centre, self.outer)

    def may_touch(self, centres: NDArray, half: float) -> NDArray[np.bool_]:
        apart = np.abs(_offsets(self.centre, centres))
        return (_lengths(np.maximum(apart - half, 0)) <= self.outer) & (_lengths(apart + half) >= self.inner)


@dataclass(frozen=True)
class Box:
    low: Vector
    high: Vector

    def bounds(self) -> tuple[NDArray, NDArray]:
        return np.array(self.low), np.array(self.high)

    def may_touch(self, centres: NDArray, half: float) -> NDArray[np.bool_]:
        return np.logical_and.reduce((_offsets(self.low, centres) >= -half) & (_offsets(self.high, centres) <= half))

    def within_one_period(self, box_size: float) -> "Box":
        """Return a box with the same periodic images, and no side longer than the period."""
        sides = [(0, box_size) if b - a >= box_size else (a, b) for a, b in zip(self.low, self.high, strict=True)]
        (x0, x1), (y0, y1), (z0, z1) = sides
        return Box((x0, y0, z0), (x1, y1, z1))


@dataclass(frozen=True)
class Cylinder:
    start: Vector
    end: Vector
    radius: float

    def bounds(self) -> tuple[NDArray, NDArray]:
        return np.minimum(self.start, self.end) - self.radius, np.maximum(self.start, self.end) + self.radius

    def may_touch(self, centres: NDArray, half: float) -> NDArray[np.bool_]:
        axis = np.subtract(self.end, self.start)
        along, across = _along_and_across(_offsets(self.start, centres), axis)
        reach = HALF_DIAGONAL * half
        return (across <= self.radius + reach) & (along >= -reach) & (along <= math.hypot(*axis) + reach)


@dataclass(frozen=True)
class Cone:
    """The points within `depth` of the apex and within `degrees` of the direction."""

    apex: Vector
    direction: Vector
    degrees: float
    depth: float

    def bounds(self) -> tuple[NDArray, NDArray]:
        return Shell(self.apex, self.depth).bounds()

    def may_touch(self, centres: NDArray, half: float) -> NDArray[np.bool_]:
        along, across = _along_and_across(_offsets(self.apex, centres), np.array(self.direction))
        distance, beyond = np.hypot(along, across), np.arctan2(across, along) - math.radians(self.degrees)
        reach = HALF_DIAGONAL * half
        return (distance <= self.depth + reach) & (distance * np.sin(np.clip(beyond, 0, math.pi / 2)) <= reach)


def _offsets(origin: Vector, points: NDArray) -> NDArray:
    return points - np.array(origin)[:, None]


def _lengths(vectors: NDArray) -> NDArray:
    return np.sqrt((vectors * vectors).sum(axis=0))


def _along_and_across(offsets: NDArray, axis: NDArray) -> tuple[NDArray, NDArray]:
    unit = (axis / (math.hypot(*axis) or 1))[:, None]
    along = (unit * offsets).sum(axis=0)
    return along, _lengths(offsets - unit * along)
