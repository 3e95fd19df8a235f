"""Limits the stored size of a user's table, which can be far larger than the file that it came from."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tapservice.errors import CosmotapError, LimitError
from tapservice.formats import packing
from tapservice.formats.arrays import fixed_count
from tapservice.metadata import Column, DataType

ROW_OVERHEAD_BYTES = 32  # roughly what the database adds to each row
MAX_COLUMN_CHARACTERS = 10_000
_VALUE_BYTES = 8
_PIECE_BYTES = 1 << 22


@dataclass(frozen=True)
class SizeLimits:
    """Limits on the size of a table and of a row. The error messages are meant to follow a file's name."""

    stored_bytes: float = math.inf
    row_bytes: float = math.inf
    taken_bytes: int = 0  # the part of `stored_bytes` that other tables already use

    @property
    def free_bytes(self) -> float:
        return self.stored_bytes - self.taken_bytes

    def check(self, rows: int, value_bytes: int = 0) -> None:
        """Raise LimitError if this many rows, with this many bytes in their values, would not fit."""
        if rows * ROW_OVERHEAD_BYTES + value_bytes > self.free_bytes:
            raise self.too_large(rows)

    def too_large(self, rows: int) -> LimitError:
        others = ", with the uploads before it," if self.taken_bytes else ""
        return LimitError(
            f"it has {rows:,} rows or more, which{others} pass the limit of {self.stored_bytes / 1e6:,g} MB once "
            f"stored. A row takes about {ROW_OVERHEAD_BYTES} bytes more than its values. Send fewer rows or columns."
        )

    def row_too_long(self, location: str) -> LimitError:
        return LimitError(
            f"{location} passes the limit of {self.row_bytes / 1e6:g} MB for a cell, and for the cells of one row "
            "together. Shorten its texts or arrays, or leave them out."
        )

    def split_batch(
        self, columns: Sequence[Column], batch: pa.RecordBatch, rows_before: int
    ) -> Iterator[pa.RecordBatch]:
        """Check the size of each row, and cut the batch into pieces of a few MB."""
        sizes = np.zeros(batch.num_rows, np.int64)
        for column, array in zip(columns, batch.columns, strict=True):
            if column.arraysize:  # in most results, a NULL takes as much space as a whole array
                sizes += _VALUE_BYTES * np.maximum(packing.list_lengths(array), fixed_count(column), dtype=np.int64)
            elif column.type is DataType.TEXT:
                sizes += packing.to_numpy(pc.binary_length(array), 0)
        if sizes.max(initial=0) > self.row_bytes:
            raise self.row_too_long(f"row {rows_before + sizes.argmax() + 1}")
        piece_numbers = np.cumsum(sizes + _VALUE_BYTES * len(columns)) // _PIECE_BYTES
        starts = np.flatnonzero(np.diff(piece_numbers, prepend=-1)).tolist()
        for start, end in zip(starts, [*starts[1:], len(sizes)], strict=False):
            yield batch.slice(start, end - start)


UNLIMITED = SizeLimits()


@contextmanager
def prefix_errors(label: str) -> Iterator[None]:
    """Prefix the message of any CosmotapError with a file's name."""
    try:
        yield
    except CosmotapError as error:
        raise type(error)(f"{label}: {error}") from None


def check_descriptions(columns: Sequence[Column]) -> None:
    """Limit each column's metadata, which, unlike the rows, the process that serves the request holds in memory."""
    for number, each in enumerate(columns, 1):
        texts = each.name, each.unit, each.ucd, each.description, each.utype, each.xtype, each.arraysize
        if sum(map(len, texts)) > MAX_COLUMN_CHARACTERS:
            raise LimitError(
                f"the name, unit and description of column {number} pass the limit of {MAX_COLUMN_CHARACTERS:,} "
                "characters. Shorten them."
            )
