"""Converts between Arrow record batches and numpy arrays."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from tapservice.formats.packing import to_numpy
from tapservice.sorting import Sorter

Columns = dict[str, np.ndarray]
Batches = Callable[[], Iterator[pa.RecordBatch]]
_CACHED_BYTES = 1 << 18


@dataclass(frozen=True)
class SelectiveBatches:
    """A `Source.batches` that can leave columns unread. Whatever wraps it in a plain function gets them all."""

    read: Callable[[Collection[int]], Iterator[pa.RecordBatch]]  # given the places of the columns that may be NULL

    def __call__(self) -> Iterator[pa.RecordBatch]:
        return self.read(())


def read_without(batches: Batches, unneeded: Collection[int]) -> Iterator[pa.RecordBatch]:
    """Read a source's batches, in which the columns at these places may be NULL."""
    return batches.read(unneeded) if isinstance(batches, SelectiveBatches) else batches()


def padded_batch(arrays: Mapping[int, pa.Array], schema: pa.Schema) -> pa.RecordBatch:
    """Make a batch of the arrays at their places, with NULLs elsewhere."""
    if len(arrays) == len(schema):
        return pa.RecordBatch.from_arrays([arrays[place] for place in range(len(schema))], schema=schema)
    types = schema.types
    nulls = {kind: pa.nulls(len(next(iter(arrays.values()))), kind) for kind in set(types)}
    return pa.RecordBatch.from_arrays([arrays.get(n, nulls[kind]) for n, kind in enumerate(types)], schema=schema)


def split_columns(values: np.ndarray, stored: np.dtype) -> list[pa.Array]:
    """Split a matrix into columns of a numeric type. NaN, and what a masked array hides, become NULL."""
    hidden = None
    if isinstance(values, np.ma.MaskedArray):
        hidden, values = np.ma.getmaskarray(values).T, values.data
    table = _transposed(values, stored)
    if stored.kind == "f" and math.isnan(table.min(initial=0)):
        hidden = np.isnan(table) if hidden is None else np.isnan(table) | hidden
    kind = pa.from_numpy_dtype(stored)
    valid = [None] * len(table) if hidden is None else [_validity(row) for row in hidden]
    return [
        pa.Array.from_buffers(kind, len(values), [bits, pa.py_buffer(row)])
        for bits, row in zip(valid, table, strict=True)
    ]


def _transposed(values: np.ndarray, stored: np.dtype) -> np.ndarray:
    """Return contiguous columns of the stored type, without a copy if they are that already."""
    if values.dtype == np.uint64 and stored == np.int64:
        values = values.view(stored)
    if values.dtype == stored and values.flags.f_contiguous and values.flags.aligned:
        return values.T
    table = np.empty(values.shape[::-1], stored)
    step = max(_CACHED_BYTES // max(abs(values.strides[0]), 1), 64)
    with np.errstate(invalid="ignore", over="ignore"):
        for start in range(0, len(values), step):
            table[:, start : start + step] = values[start : start + step].T
    return table


def _validity(hidden: np.ndarray) -> pa.Buffer | None:
    return pa.py_buffer(np.packbits(~hidden, bitorder="little")) if hidden.any() else None


def numbered(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[np.ndarray, pa.RecordBatch]]:
    """Yield (row numbers, batch) for each batch that has rows."""
    start = 0
    for batch in batches:
        if batch.num_rows:
            yield np.arange(start, start + batch.num_rows), batch
            start += batch.num_rows


def integers(batch: pa.RecordBatch, name: str) -> np.ndarray:
    """Return a column as int64, with -1 for NULL."""
    return to_numpy(batch.column(name).cast(pa.int64()), -1)


def floats(batch: pa.RecordBatch, name: str) -> np.ndarray:
    """Return a column as float64, with NaN for NULL."""
    return batch.column(name).cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def sort_columns(batches: Iterable[Columns], key: str, folder: Path, memory: int) -> Iterator[Columns]:
    """Yield the rows in stable order of `key`. A column has one or two dimensions. A full disk raises OSError."""
    # Short runs are slow to merge, so a small budget is doubled. It can be: a Sorter leaves half of it to the reader.
    with closing(Sorter([key], memory + min(memory, 32 << 20), folder, no_room=None)) as sorter:
        for columns in batches:
            sorter.add(pa.record_batch({name: _as_arrow(values) for name, values in columns.items()}))
        for batch in sorter.batches():
            yield {name: _as_numpy(batch.column(name)) for name in batch.column_names}
    pa.default_memory_pool().release_unused()  # numpy cannot reuse what Arrow's allocator keeps


def _as_arrow(values: np.ndarray) -> pa.Array:
    return pa.array(values) if values.ndim == 1 else pa.FixedSizeListArray.from_arrays(values.ravel(), values.shape[1])


def _as_numpy(array: pa.Array) -> np.ndarray:
    return array.flatten().to_numpy().reshape(len(array), -1) if array.type.num_fields else array.to_numpy()
