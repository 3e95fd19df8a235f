"""Converts between Arrow record batches and numpy arrays."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow as pa

from tapservice.formats.packing import to_numpy
from tapservice.sorting import Sorter

Columns = dict[str, np.ndarray]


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
