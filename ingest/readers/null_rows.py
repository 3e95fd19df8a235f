"""Marks rows of arrays as having no value."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np

from ingest.readers.arrays import FileArrays, LazySlice, Slice


def only_positive(arrays: FileArrays, names: Collection[str]) -> FileArrays:
    """Make NULL of zeros and negative values in those of these fields that there are."""

    def read(values: Slice, name: str) -> np.ndarray:
        return np.ma.masked_array(values[name], values[name] <= 0) if name in names else values[name]

    return replace(arrays, slices=lambda step: (LazySlice(each, partial(read, each)) for each in arrays.slices(step)))


def without_rows(values: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """Return a view in which the rows that `hidden` marks become NULL, in every component."""
    return np.ma.masked_array(values, np.broadcast_to(hidden.reshape(-1, *[1] * (values.ndim - 1)), values.shape))
