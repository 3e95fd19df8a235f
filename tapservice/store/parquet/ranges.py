"""Compares the ranges of a filter with those of row groups, without losing a row to rounding."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tapservice.metadata import DataType
from tapservice.metadata.row_filters import InRanges

_EXACT = 2.0**53  # doubles hold every integer below this
_LARGEST = np.iinfo(np.int64).max


class Ranges:
    """A filter's ranges, as int64 for a column of integers and otherwise as doubles."""

    def __init__(self, test: InRanges, kind: DataType) -> None:
        lows, highs = _converted(test.lows, kind, -np.inf), _converted(test.highs, kind, np.inf)
        proper = lows <= highs
        # Which ends belong together does not matter: counting those on either side of a value says if it is covered.
        self._lows, self._highs = np.sort(lows[proper]), np.sort(highs[proper])

    def overlap(self, lows: np.ndarray, highs: np.ndarray, among: np.ndarray | bool = True) -> np.ndarray:
        """Return, for each of these closed ranges, whether it meets one of ours."""
        if not len(self._lows):
            return np.zeros(len(lows), bool)
        meets = (highs >= self._lows[0]) & (lows <= self._highs[-1]) & among
        if len(self._lows) > 1:
            near = np.flatnonzero(meets)
            begun, ended = self._lows.searchsorted(highs[near], "right"), self._highs.searchsorted(lows[near], "left")
            meets[near] = begun > ended
        return meets

    def contain(self, values: np.ndarray) -> np.ndarray:
        """Return, for each of these sorted values, whether it lies in one of our ranges."""
        # Those that end before the first value, or begin after the last, need not be searched for.
        ours = slice(self._highs.searchsorted(values[0], "left"), self._lows.searchsorted(values[-1], "right"))
        starts, ends = values.searchsorted(self._lows[ours], "left"), values.searchsorted(self._highs[ours], "right")
        starts = np.maximum(starts, np.append(0, ends[:-1]))
        lengths = np.diff(np.column_stack([starts, ends]).ravel(), prepend=0, append=len(values))
        return np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)


def _converted(given: Sequence[Any], kind: DataType, outwards: float) -> np.ndarray:
    """Convert the lower or the upper ends. Where an engine might round either side, they move outwards."""
    ends = np.asarray(given)
    if kind.is_integer and ends.dtype.kind == "i":
        return ends.astype(np.int64, copy=False)
    ends = ends.astype(np.float64)
    ends[np.isnan(ends)] = outwards
    with np.errstate(over="ignore"):
        large = np.abs(ends) >= _EXACT
        ends[large] = np.nextafter(ends[large], outwards)
        if kind is DataType.REAL:
            reals = ends.astype(np.float32)
            inside = reals > ends if outwards < 0 else reals < ends
            return np.where(inside, np.nextafter(reals, np.float32(outwards)), reals).astype(np.float64)
    if kind.is_float:
        return ends
    ends = np.ceil(ends) if outwards < 0 else np.floor(ends)
    return np.where(ends >= 2.0**63, _LARGEST, ends.clip(-(2.0**63), np.nextafter(2.0**63, 0)).astype(np.int64))
