"""Reads HDF5 datasets a slice at a time, so that no chunk is unpacked again for each slice."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from typing import Any

import numpy as np

from tapservice.config import get_config

_LEAST_RECORD_BYTES = 1 << 21
_OPEN_SOURCES = 4


def dtype_of(dataset: Any) -> np.dtype:
    """Return the type to read a dataset as. numpy lacks Gadget-4's integers of 6 bytes, which HDF5 can widen."""
    return _readable(dataset.id.get_type())


def _readable(stored: Any) -> np.dtype:
    from h5py import h5t

    if stored.get_class() == h5t.INTEGER and stored.get_size() in (3, 5, 6, 7):
        return np.dtype(np.int64)
    try:
        return stored.dtype
    except TypeError:
        if stored.get_class() == h5t.ARRAY:
            return np.dtype((_readable(stored.get_super()), stored.get_array_dims()))
        if stored.get_class() != h5t.COMPOUND:
            raise
    members = range(stored.get_nmembers())
    return np.dtype([(stored.get_member_name(n).decode(), _readable(stored.get_member_type(n))) for n in members])


class DatasetReader:
    """Reads a dataset's rows in rising order. It reads on to the next multiple of `ahead` rows, and keeps the rest."""

    def __init__(self, dataset: Any, dtype: np.dtype, ahead: int = 1) -> None:
        from h5py import h5s, h5t

        # h5py's own slicing takes longer to set up than 100 kB take to read.
        self._space, self._new_space, self._type = dataset.id.get_space(), h5s.create_simple, h5t.py_create(dtype)
        self._rows, *self._cell = dataset.shape
        self._dataset, self._dtype, self._ahead = dataset, dtype, ahead
        self._first, self._held = 0, np.empty((0, *self._cell), dtype)

    @property
    def is_open(self) -> bool:
        return bool(self._dataset.id.valid)

    def read(self, start: int, stop: int) -> np.ndarray:
        stop = min(stop, self._rows)
        if self._dtype.hasobject:
            return self._dataset[start:stop]
        held = self._held[start - self._first :] if start >= self._first else self._held[:0]
        if len(held) < stop - start:
            end = min(stop + -stop % self._ahead, self._rows)
            values = np.empty((end - start, *self._cell), self._dtype)
            values[: len(held)] = held
            self._fill(values[len(held) :], start + len(held))
            held = values
        if self._ahead > 1:
            self._first, self._held = start, held
        return held[: max(stop - start, 0)]

    def _fill(self, values: np.ndarray, start: int) -> None:
        if values.size:
            shape = len(values), *self._cell
            self._space.select_hyperslab((start, *[0] * len(self._cell)), shape)
            self._dataset.id.read(self._new_space(shape), self._space, values, self._type)


class _VirtualReader(DatasetReader):
    """HDF5 keeps each source of an open dataset open, with a cache, and reads zeros once it runs out of descriptors."""

    def __init__(self, dataset: Any, dtype: np.dtype, ahead: int) -> None:
        super().__init__(dataset, dtype, ahead)
        self._file, self._name = dataset.file, dataset.name
        spaces = (source.vspace for source in dataset.virtual_sources())
        starts = sorted({space.get_select_bounds()[0][0] for space in spaces if space.get_select_npoints()})
        self._ends, self._stretch = [*starts[_OPEN_SOURCES::_OPEN_SOURCES], self._rows], 0

    def _fill(self, values: np.ndarray, start: int) -> None:
        while len(values):
            if (stretch := bisect_right(self._ends, start)) != self._stretch:
                del self._dataset
                self._dataset, self._stretch = self._file[self._name], stretch
            count = self._ends[stretch] - start
            super()._fill(values[:count], start)
            values, start = values[count:], start + count


def dataset_readers(datasets: Sequence[Any], dtypes: Sequence[np.dtype]) -> list[DatasetReader]:
    """Make readers for datasets that are read side by side. Keep no other reference to them, so that they can close."""
    return [
        (_VirtualReader if dataset.is_virtual and dataset.size else DatasetReader)(dataset, dtype, ahead)
        for dataset, dtype, ahead in zip(datasets, dtypes, _read_ahead_rows(datasets), strict=True)
    ]


def _read_ahead_rows(datasets: Sequence[Any]) -> list[int]:
    """Return the rows of each dataset's chunks, or a share of them if all would fill half of the working memory."""
    from h5py import h5t

    from tapservice.formats.readers.hdf5_storage import chunk_rows

    rows = [max(min(chunk_rows(dataset), len(dataset)), 1) for dataset in datasets]
    types = [dataset.id.get_type() for dataset in datasets]
    compounds = [each.get_class() == h5t.COMPOUND for each in types]
    row_bytes = [each.get_size() * math.prod(dataset.shape[1:]) for each, dataset in zip(types, datasets, strict=True)]
    total = sum(count * size for count, size in zip(rows, row_bytes, strict=True))
    passes = max(math.ceil(total / (get_config().memory_mb << 19)), 1)
    ahead = [math.ceil(count / passes) for count in rows]
    # HDF5 compares compound types field by field for each read, so those are not read in small pieces.
    return [
        count * math.ceil(_LEAST_RECORD_BYTES / (count * size)) if is_compound and size else count
        for count, size, is_compound in zip(ahead, row_bytes, compounds, strict=True)
    ]
