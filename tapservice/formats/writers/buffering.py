"""Buffers a whole result, for formats that must know all rows before they can write the first."""

from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tapservice.formats import packing
from tapservice.formats.arrays import elements_of
from tapservice.formats.rows import Result, sliced
from tapservice.formats.writers.cells import small_batches
from tapservice.metadata import DataType
from tapservice.utils.spill import SpillFile

CHUNK_BYTES = 1 << 21
NO_ROOM = "The service has no room to put this file together. Ask for fewer rows, or for VOTable or Parquet."


class BufferedRows:
    """Keeps all rows, noting for each column whether it has NULLs and how long its longest cell is."""

    def __init__(self, rows: Result, spill: SpillFile) -> None:
        self._spill = spill
        self.count = 0
        self.null_cells = [False] * len(rows.columns)
        self.null_values = [False] * len(rows.columns)  # counting those inside arrays, but not arrays of no size
        self.longest = [0] * len(rows.columns)  # in bytes of text, or in elements
        self.elements = [0] * len(rows.columns)  # in all arrays together
        for batch in reported(rows, small_batches(rows)):
            spill.append(batch)
            self.count += batch.num_rows
            for index, (column, array) in enumerate(zip(rows.columns, batch.columns, strict=True)):
                self.null_cells[index] |= array.null_count > 0
                self.null_values[index] |= elements_of(column, array).null_count > 0
                if column.arraysize or column.type is DataType.TEXT:
                    lengths = (pc.list_value_length if column.arraysize else pc.binary_length)(array)
                    self.longest[index] = max(self.longest[index], pc.max(lengths).as_py() or 0)
                    self.elements[index] += pc.sum(lengths).as_py() or 0

    def batches(self, row_bytes: int = 1) -> Iterator[pa.RecordBatch]:
        """Read the rows again, few enough at a time even if one long text has made them all wide."""
        return sliced(self._spill, max(CHUNK_BYTES // row_bytes, 1))


@contextmanager
def buffered(rows: Result) -> Iterator[BufferedRows]:
    with closing(SpillFile(NO_ROOM, memory_bytes=CHUNK_BYTES)) as spill:
        yield BufferedRows(rows, spill)


def reported(result: Result, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Tell the result's owner how much is kept. A scan can fill a disk within a query's time limit."""
    size = 0
    for batch in batches:
        result.on_buffered(size := size + batch.nbytes)
        yield batch


def padded(text: pa.Array, width: int) -> np.ndarray:
    """Return a row of `width` bytes for each text, filled up with zeros."""
    text = text.fill_null("")
    matrix = np.zeros((len(text), width), np.uint8)
    is_text = np.arange(width) < np.diff(packing.offsets_of(text))[:, None]
    matrix[is_text] = np.frombuffer(packing.cell_bytes(text), np.uint8)
    return matrix
