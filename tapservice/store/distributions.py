"""Computes exact histograms of numeric columns while the rows are loaded.

The rows pass twice, into the sort and out of it: once for the range, once for the counts. A bin's width is a power of
two and its edges are multiples of that, so an earlier histogram's bins fall whole into those of a wider range.
"""

import math
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa

from tapservice.metadata import Distribution, Table

_MAX_BINS = 64
_LARGEST = sys.float_info.max


def _finite(array: pa.Array) -> tuple[np.ndarray, int | float, int | float]:
    """Return the finite values, and the least and the greatest if there are any."""
    values = (array.drop_null() if array.null_count else array).to_numpy()
    if not values.size:
        return values, 0, 0
    low, high = values.min().item(), values.max().item()
    if math.isfinite(low) and math.isfinite(high):
        return values, low, high
    return _finite(pa.array(values[np.isfinite(values)]))


def _least_positive(values: np.ndarray) -> int | float:
    """As unsigned bits less 1, positive numbers keep their order, and come before zero and all negative ones."""
    bits = values.view(f"u{values.itemsize}")
    return ((bits - 1).min(keepdims=True) + 1).view(values.dtype).item()


class Extent:
    """The range of a column's finite values."""

    def __init__(self) -> None:
        self.count = self.nulls = 0
        self.minimum: int | float = math.inf
        self.maximum: int | float = -math.inf
        self.least_positive = math.inf
        self._sum = 0.0

    def add(self, array: pa.Array) -> None:
        self.nulls += array.null_count
        values, low, high = _finite(array)
        if not values.size:
            return
        self.count += values.size
        self.minimum, self.maximum = min(self.minimum, low), max(self.maximum, high)
        if high > 0:
            self.least_positive = min(self.least_positive, low if low > 0 else _least_positive(values))
        if self.minimum >= 0:  # otherwise it is not skewed
            with np.errstate(all="ignore"):
                self._sum += float(values.sum(dtype=np.float64))

    @property
    def is_skewed(self) -> bool:
        """Whether the values, like masses, would crowd into the first few of equal bins."""
        spans_decades = self.minimum >= 0 and self.maximum > 100 * self.least_positive
        return spans_decades and self._sum / self.count < self.maximum / 20


class Histogram:
    """Counts the values that `extent` has seen, on top of those of an `earlier` distribution."""

    def __init__(self, extent: Extent, earlier: Distribution | None = None) -> None:
        self._minimum, self._maximum, self._nulls = extent.minimum, extent.maximum, extent.nulls
        self._logarithmic = earlier.logarithmic if earlier else extent.is_skewed
        ends = [extent.least_positive if self._logarithmic else extent.minimum, extent.maximum]
        points = self._scaled(np.array(ends if ends[0] <= ends[1] else [], dtype=np.float64))
        narrowest = 1.0 if isinstance(extent.minimum, int) and not self._logarithmic else 0.0
        centres = np.empty(0)
        if earlier:
            self._minimum, self._maximum = min(self._minimum, earlier.minimum), max(self._maximum, earlier.maximum)
            self._nulls += earlier.nulls
            narrowest, centres = self._bins_of(earlier)
        points = np.concatenate([points, centres])
        low, high = float(points.min()), float(points.max())
        # Edges must stay distinct as doubles, and a constant column needs a bin too.
        width = max(high / _MAX_BINS - low / _MAX_BINS, narrowest, max(-low, high) * 2**-40, sys.float_info.min)
        self._width = 2.0 ** math.ceil(math.log2(width))
        self._first = math.floor(low / self._width)
        self._counts = np.zeros(math.floor(high / self._width) - self._first + 1, dtype=np.int64)
        if earlier:
            np.add.at(self._counts, self._bin(centres), earlier.counts)

    def add(self, array: pa.Array) -> None:
        values, low, high = _finite(array)
        if self._logarithmic:
            bins = self._bin(self._scaled(values.astype(np.float64, copy=False)))
        elif values.size and (first := math.floor(low / self._width)) == math.floor(high / self._width):
            self._counts[first - self._first] += values.size  # as for a column that the rows are sorted by
            return
        else:  # the extent has seen these values, so none lies outside the bins
            scaled = np.multiply(values, 1 / self._width, dtype=np.float64)
            bins = np.floor(scaled, out=scaled).astype(np.int64)
            bins -= self._first
        self._counts += np.bincount(bins, minlength=len(self._counts))

    def distribution(self) -> Distribution:
        with np.errstate(over="ignore"):
            edges = np.array([self._first, self._first + len(self._counts)]) * self._width
            low, high = np.clip(10**edges if self._logarithmic else edges, -_LARGEST, _LARGEST).tolist()
        if self._logarithmic:
            low = max(low, math.ulp(0))
        counts = tuple(self._counts.tolist())
        return Distribution(self._minimum, self._maximum, self._nulls, counts, low, high, self._logarithmic)

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return np.log10(values[values > 0]) if self._logarithmic else values

    def _bin(self, scaled: np.ndarray) -> np.ndarray:
        return (np.floor(scaled / self._width).astype(np.int64) - self._first).clip(0, len(self._counts) - 1)

    def _bins_of(self, earlier: Distribution) -> tuple[float, np.ndarray]:
        """Return the width and the centres of its bins."""
        low, high = self._scaled(np.array([earlier.low, earlier.high])).tolist()
        count = len(earlier.counts)
        width = 2.0 ** round(math.log2(high / count - low / count))
        return width, (round(low / width) + 0.5 + np.arange(count)) * width


class TableHistograms:
    """Adds a load's rows to the distributions of a table's columns, on their way into a store."""

    def __init__(self, table: Table, extents: Mapping[str, Extent]) -> None:
        self._histograms = {
            each.name: Histogram(extent, each.distribution)
            for each in table.columns
            if (extent := extents.get(each.name)) and (extent.count or each.distribution)
        }

    def counting(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for name, histogram in self._histograms.items():
                histogram.add(batch.column(name))
            yield batch

    def applied_to(self, table: Table) -> Table:
        found = {name: histogram.distribution() for name, histogram in self._histograms.items()}
        return replace(table, columns=tuple(replace(each, distribution=found.get(each.name)) for each in table.columns))
