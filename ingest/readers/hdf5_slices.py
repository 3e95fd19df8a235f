"""Reads HDF5 datasets a slice at a time, so that no chunk is unpacked again for each slice."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tapservice.config import get_config
from tapservice.formats.packing import empty_array


class DatasetReader:
    """Reads a dataset's rows in rising order. It reads on to the next multiple of `ahead` rows, and keeps the rest."""

    def __init__(self, dataset: Any, dtype: np.dtype, ahead: int = 1) -> None:
        from h5py import h5s, h5t

        # h5py's own slicing takes longer to set up than 100 kB take to read.
        self._id, self._space, self._new_space = dataset.id, dataset.id.get_space(), h5s.create_simple
        self._type = h5t.py_create(dtype)
        self._rows, *self._cell = dataset.shape
        self._dtype, self._ahead = dtype, ahead
        self._first, self._held = 0, np.empty((0, *self._cell), dtype)

    def read(self, start: int, stop: int) -> np.ndarray:
        stop = min(stop, self._rows)
        held = self._held[start - self._first :] if start >= self._first else self._held[:0]
        if len(held) < stop - start or start >= stop:
            end = max(start, min(stop + -stop % self._ahead, self._rows))
            values = empty_array((end - start, *self._cell), self._dtype)
            values[: len(held)] = held
            if count := end - start - len(held):
                self._space.select_hyperslab((end - count, *[0] * len(self._cell)), (count, *self._cell))
                self._id.read(self._new_space((count, *self._cell)), self._space, values[len(held) :], self._type)
            held = values
        if self._ahead > 1:
            self._first, self._held = start, held
        return held[: stop - start]


def read_ahead_rows(datasets: Sequence[Any]) -> list[int]:
    """Return the rows of each dataset's chunks, or a share of them if all would fill half of the working memory."""
    from tapservice.formats.readers.hdf5_storage import chunk_rows

    rows = [max(min(chunk_rows(dataset), len(dataset)), 1) for dataset in datasets]
    row_bytes = (dataset.id.get_type().get_size() * math.prod(dataset.shape[1:]) for dataset in datasets)
    total = sum(count * size for count, size in zip(rows, row_bytes, strict=True))
    passes = max(math.ceil(total / (get_config().memory_mb << 19)), 1)
    return [math.ceil(count / passes) for count in rows]
