"""Packs columns into rows of bytes, and unpacks them, without a Python loop over rows."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tapservice.formats.rows import ARROW_TYPES
from tapservice.metadata import Column, DataType

NATIVE: dict[DataType, np.dtype] = {
    DataType.BOOLEAN: np.dtype("?"),
    DataType.SMALLINT: np.dtype("i2"),
    DataType.INTEGER: np.dtype("i4"),
    DataType.BIGINT: np.dtype("i8"),
    DataType.REAL: np.dtype("f4"),
    DataType.DOUBLE: np.dtype("f8"),
}
BIG_ENDIAN = {kind: dtype.newbyteorder(">") for kind, dtype in NATIVE.items()}
_STRUCT_CODES = {
    DataType.SMALLINT: "h",
    DataType.INTEGER: "i",
    DataType.BIGINT: "q",
    DataType.REAL: "f",
    DataType.DOUBLE: "d",
}
FEW_ROWS = 32  # `struct` packs this many sooner than numpy is ready for their columns
BYTE = np.dtype("u1")
INT32 = np.dtype(">i4")
_NOTHING = pa.scalar(b"", pa.large_binary())


class RowPacker:
    """Collects the fields of `count` rows from left to right, and interleaves them."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._run: list[tuple[Any, np.dtype]] = []
        self._parts: list[pa.Array] = []

    def fixed(self, values: Any, dtype: np.dtype) -> None:
        """Add a fixed-width field: a constant, a value for each row, or (in two dimensions) several for each."""
        self._run.append((values, dtype))

    def varying(self, cells: pa.Array) -> None:
        """Add the bytes of text or binary cells; a null adds none."""
        self._close_run()
        self._parts.append(cells.cast(pa.large_binary()))

    def rows(self) -> pa.Array:
        self._close_run()
        if len(self._parts) == 1 and not self._parts[0].null_count:
            return self._parts[0]
        return pc.binary_join_element_wise(*self._parts, _NOTHING, null_handling="replace")

    def packed(self) -> memoryview:
        """Return all rows, end to end."""
        return cell_bytes(self.rows()) if self._parts else self._pack_run().reshape(-1).data

    def _close_run(self) -> None:
        if self._run:
            self._parts.append(fixed_cells(self._pack_run()))
            self._run = []

    def _pack_run(self) -> np.ndarray:
        record = _record(tuple([(dtype, getattr(values, "shape", ())[1:]) for values, dtype in self._run]))
        rows = np.empty(self._count, record)
        for name, (values, _) in zip(record.names or (), self._run, strict=True):
            rows[name] = values
        return rows.view(BYTE).reshape(self._count, record.itemsize)


def struct_codes(columns: Sequence[Column]) -> str:
    """Return each column's code for `struct`, or nothing unless all are plain numbers."""
    codes = "".join([_STRUCT_CODES.get(column.type, "") for column in columns if not column.arraysize])
    return codes if len(codes) == len(columns) else ""


@lru_cache(maxsize=64)
def _record(fields: tuple[tuple[np.dtype, tuple[int, ...]], ...]) -> np.dtype:
    return np.dtype([("", dtype, shape) for dtype, shape in fields])


def fixed_cells(values: np.ndarray, missing: np.ndarray | None = None) -> pa.Array:
    """Make a binary cell of each value, or of each row of a matrix."""
    width = values.itemsize * (values.shape[1] if values.ndim == 2 else 1)
    return cells_between(np.ascontiguousarray(values).reshape(-1), np.arange(len(values) + 1) * width, missing)


def cells_between(data: Any, offsets: np.ndarray, missing: np.ndarray | None = None) -> pa.Array:
    buffers = [_validity(missing), pa.py_buffer(np.ascontiguousarray(offsets, np.int64)), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_binary(), len(offsets) - 1, buffers)


def cells_at(data: Any, starts: np.ndarray, sizes: np.ndarray) -> pa.Array:
    """Copy out pieces of `data` that are in ascending order and do not overlap."""
    offsets = np.zeros(2 * len(starts) + 1, np.int64)
    offsets[1::2] = starts
    offsets[2::2] = starts + sizes
    return cells_between(data, offsets).take(np.arange(1, 2 * len(starts), 2))


def offsets_of(cells: pa.Array) -> np.ndarray:
    """Return where each text, binary or list cell starts, and where the last one ends."""
    dtype = np.dtype(np.int64 if cells.type in (pa.large_binary(), pa.large_string()) else np.int32)
    if not len(cells):
        return np.zeros(1, dtype)
    return np.frombuffer(cells.buffers()[1], dtype, len(cells) + 1, cells.offset * dtype.itemsize)


def cell_bytes(cells: pa.Array) -> memoryview:
    """Return the bytes of all text or binary cells, without a copy."""
    offsets = offsets_of(cells)
    return memoryview(cells.buffers()[2] or b"").cast("B")[offsets[0] : offsets[-1]]


def concatenate_runs(cells: pa.Array, counts: np.ndarray) -> pa.Array:
    """Merge consecutive cells, `counts` at a time."""
    return cells_between(cells.buffers()[2] or b"", offsets_of(cells)[offsets_from(counts)])


def offsets_from(counts: np.ndarray) -> np.ndarray:
    return np.concatenate(([0], np.cumsum(counts, dtype=np.int64)))


def ranks(counts: np.ndarray) -> np.ndarray:
    """Number the members of consecutive groups: counts 2, 3 give 0, 1, 0, 1, 2."""
    edges = offsets_from(counts)
    return np.arange(edges[-1]) - np.repeat(edges[:-1], counts)


def list_lengths(lists: pa.Array) -> np.ndarray:
    return to_numpy(pc.list_value_length(lists), 0)


def null_mask(array: pa.Array) -> np.ndarray:
    return array.is_null().to_numpy(zero_copy_only=False) if array.null_count else np.zeros(len(array), bool)


def to_numpy(array: pa.Array, null: bool | float) -> np.ndarray:
    """Return numbers or booleans with `null` in place of each NULL."""
    return (array.fill_null(null) if array.null_count else array).to_numpy(zero_copy_only=False)


def from_numpy(values: np.ndarray, kind: DataType, missing: np.ndarray | None = None) -> pa.Array:
    if kind is DataType.BOOLEAN:
        data = np.packbits(values, bitorder="little")
    else:
        data = np.ascontiguousarray(values, NATIVE[kind])
    return pa.Array.from_buffers(ARROW_TYPES[kind], len(values), [_validity(missing), pa.py_buffer(data)])


def make_lists(elements: pa.Array, counts: np.ndarray, missing: np.ndarray | None = None) -> pa.Array:
    buffers = [_validity(missing), pa.py_buffer(offsets_from(counts).astype(np.int32))]
    return pa.Array.from_buffers(pa.list_(elements.type), len(counts), buffers, children=[elements])


def with_nulls(array: pa.Array, missing: np.ndarray) -> pa.Array:
    return pc.if_else(missing, pa.scalar(None, array.type), array) if missing.any() else array


def gather(data: Any, positions: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Read a value at each byte position, aligned or not."""
    return np.ndarray((max(len(data) - dtype.itemsize + 1, 0),), dtype, data, strides=(1,))[positions]


def _validity(missing: np.ndarray | None) -> pa.Buffer | None:
    return None if missing is None or not missing.any() else pa.py_buffer(np.packbits(~missing, bitorder="little"))
