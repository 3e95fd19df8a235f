"""Encodes and decodes PostgreSQL's binary COPY. A row is a field count, then each size (-1 for NULL) and value."""

import struct
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tapservice.errors import InputError
from tapservice.formats import packing
from tapservice.formats.packing import BIG_ENDIAN, INT32, RowPacker
from tapservice.formats.rows import Rows, arrow_schema, sliced
from tapservice.metadata import Column, DataType

HEADER = b"PGCOPY\n\xff\r\n\x00" + bytes(8)
TRAILER = b"\xff\xff"
_INT16 = np.dtype(">i2")
_ROWS_AT_ONCE = 8192  # few enough for the packed rows to stay in the processor's cache
_ARRAY_HEADER_BYTES = 20  # dimensions, a flag for NULLs, element type, length, lower bound
_TYPE_OIDS = {
    DataType.BOOLEAN: 16,
    DataType.SMALLINT: 21,
    DataType.INTEGER: 23,
    DataType.BIGINT: 20,
    DataType.REAL: 700,
    DataType.DOUBLE: 701,
    DataType.TEXT: 25,
}


def encode(rows: Rows) -> Iterator[bytes]:
    """Yield a whole stream for `COPY ... FROM STDIN (FORMAT binary)`."""
    yield HEADER
    for batch in sliced(rows.batches, _ROWS_AT_ONCE):
        packer = RowPacker(batch.num_rows)
        packer.fixed(len(rows.columns), _INT16)
        for column, array in zip(rows.columns, batch.columns, strict=True):
            (_pack_arrays if column.arraysize else _pack_scalars)(packer, column, array)
        yield bytes(packer.packed())
    yield TRAILER


def _pack_scalars(packer: RowPacker, column: Column, array: pa.Array) -> None:
    if column.type is DataType.TEXT:
        if b"\0" in bytes(packing.cell_bytes(array)) and pc.any(pc.match_substring(array, "\0")).as_py():
            raise InputError(f"The column {column.name} holds a NUL character, which cannot be stored. Remove it.")
        packer.fixed(packing.to_numpy(pc.binary_length(array), -1), INT32)
        packer.varying(array)
        return
    dtype = BIG_ENDIAN[column.type]
    values = packing.to_numpy(array, False if column.type is DataType.BOOLEAN else 0)
    if array.null_count:
        missing = packing.null_mask(array)
        packer.fixed(np.where(missing, -1, dtype.itemsize), INT32)
        packer.varying(packing.fixed_cells(values.astype(dtype), missing))
    else:
        packer.fixed(dtype.itemsize, INT32)
        packer.fixed(values, dtype)


def _pack_arrays(packer: RowPacker, column: Column, lists: pa.Array) -> None:
    counts = packing.list_lengths(lists)
    elements = lists.flatten()
    inner = RowPacker(len(elements))
    _pack_scalars(inner, column, elements)
    outer = RowPacker(len(lists))
    for word in (1, int(elements.null_count > 0), _TYPE_OIDS[column.type], counts, 1):
        outer.fixed(word, INT32)
    outer.varying(packing.concatenate_runs(inner.rows(), counts))
    cells = packing.with_nulls(outer.rows(), packing.null_mask(lists))
    packer.fixed(packing.to_numpy(pc.binary_length(cells), -1), INT32)
    packer.varying(cells)


def decode(columns: Sequence[Column], messages: list[bytes]) -> pa.RecordBatch:
    """Decode messages of `COPY ... TO STDOUT (FORMAT binary)`, one row each. Header and trailer may be among them."""
    if messages and messages[0].startswith(HEADER):
        first = messages[0][len(HEADER) :]
        messages = [first, *messages[1:]] if first else messages[1:]
    if messages and messages[-1] == TRAILER:
        messages = messages[:-1]
    data = b"".join(messages)
    if 0 < len(messages) <= packing.FEW_ROWS and (codes := packing.struct_codes(columns)):
        row, record = _row_layout(codes)
        if len(data) == len(messages) * row.size:  # a NULL makes its row shorter, and nothing makes one longer
            batch = pa.RecordBatch.from_struct_array(pa.array(list(row.iter_unpack(data)), record))
            return batch.rename_columns([column.name for column in columns])
    arrays = _unpack_full_rows(columns, data, len(messages)) or _unpack_any_rows(columns, data, messages)
    return pa.RecordBatch.from_arrays(arrays, schema=arrow_schema(columns))


@lru_cache(maxsize=64)
def _row_layout(codes: str) -> tuple[struct.Struct, pa.DataType]:
    fields = [(str(index), pa.from_numpy_dtype(np.dtype(code))) for index, code in enumerate(codes)]
    return struct.Struct(">6x" + "4x".join(codes)), pa.struct(fields)


def _unpack_full_rows(columns: Sequence[Column], data: bytes, count: int) -> list[pa.Array]:
    """Decode rows of numbers without NULLs, which all have the same width. Return an empty list for other rows."""
    if not count or any(column.arraysize or column.type is DataType.TEXT for column in columns):
        return []
    width = 2 + sum(4 + BIG_ENDIAN[column.type].itemsize for column in columns)
    if len(data) != count * width:
        return []
    arrays, start = [], 2
    for column in columns:
        dtype = BIG_ENDIAN[column.type]
        arrays.append(packing.from_numpy(np.ndarray((count,), dtype, data, start + 4, (width,)), column.type))
        start += 4 + dtype.itemsize
    return arrays


def _unpack_any_rows(columns: Sequence[Column], data: bytes, messages: list[bytes]) -> list[pa.Array]:
    edges = packing.offsets_from(np.fromiter(map(len, messages), np.int64, len(messages)))
    data += bytes(_ARRAY_HEADER_BYTES)  # so that reading the value of a final NULL stays within bounds
    arrays, positions = [], edges[:-1] + 2
    for column in columns:
        sizes = packing.gather(data, positions, INT32).astype(np.int64)
        positions = positions + 4
        arrays.append((_unpack_arrays if column.arraysize else _unpack_scalars)(column.type, data, positions, sizes))
        positions += np.maximum(sizes, 0)
    if not np.array_equal(positions, edges[1:]):
        raise ValueError("The rows of a binary COPY do not have the columns that were expected.")
    return arrays


def _unpack_scalars(kind: DataType, data: bytes, starts: np.ndarray, sizes: np.ndarray) -> pa.Array:
    missing = sizes < 0
    if kind is DataType.TEXT:
        return packing.with_nulls(packing.cells_at(data, starts, np.maximum(sizes, 0)).cast(pa.string()), missing)
    if ((sizes != BIG_ENDIAN[kind].itemsize) != missing).any():
        raise ValueError(f"A field of a binary COPY is not of the type {kind}.")
    return packing.from_numpy(packing.gather(data, starts, BIG_ENDIAN[kind]), kind, missing)


def _unpack_arrays(kind: DataType, data: bytes, starts: np.ndarray, sizes: np.ndarray) -> pa.Array:
    filled = sizes > _ARRAY_HEADER_BYTES
    if (packing.gather(data, starts[filled], INT32) != 1).any():
        raise ValueError("An array in a binary COPY has more than one dimension.")
    counts = np.where(filled, packing.gather(data, starts + 12, INT32), 0)
    step = 0 if kind is DataType.TEXT else 4 + BIG_ENDIAN[kind].itemsize
    positions = np.repeat(starts + _ARRAY_HEADER_BYTES, counts) + packing.ranks(counts) * step
    # Where NULLs or text make the steps uneven, each element's size gives the offset of the next.
    uneven = filled & (sizes != _ARRAY_HEADER_BYTES + counts * step)
    edges = packing.offsets_from(counts)
    current, last = edges[:-1][uneven], edges[1:][uneven] - 1
    while (unfinished := current < last).any():
        current, last = current[unfinished], last[unfinished]
        here = positions[current]
        current += 1
        positions[current] = here + 4 + np.maximum(packing.gather(data, here, INT32), 0)
    elements = _unpack_scalars(kind, data, positions + 4, packing.gather(data, positions, INT32))
    return packing.make_lists(elements, counts, sizes < 0)
