"""Record batches as numpy sees them."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa


def numbered(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[np.ndarray, pa.RecordBatch]]:
    """Yield each batch that has rows, after the numbers of its rows."""
    start = 0
    for batch in batches:
        if batch.num_rows:
            yield np.arange(start, start + batch.num_rows), batch
            start += batch.num_rows


def integers(batch: pa.RecordBatch, name: str, null: int = -1) -> np.ndarray:
    values = batch.column(name).cast(pa.int64())
    return (values.fill_null(null) if values.null_count else values).to_numpy()


def floats(batch: pa.RecordBatch, name: str) -> np.ndarray:
    """Return a column as float64, with NaN for NULL."""
    return batch.column(name).cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
