"""Reduces a result to what is needed to recognise its rows later, in any order and despite rounding."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tapservice.formats.checksums import RowChecksum
from tapservice.formats.rows import arrow_schema
from tapservice.metadata import Column, DataType

MAX_KEPT_ROWS = 2000
MAX_KEPT_BYTES = 200_000
# Stored checksums forbid any change to these two. A double without its last 32 bits is known to 2**-20 of its value.
_DROPPED_BITS = 32
_GRID_SHIFT = 0x9E3779B9  # keeps round numbers, and all reals, away from where the remaining bits change
COARSE_TOLERANCE = 2**-20


@dataclass(frozen=True)
class Rounding:
    """What rounding should leave unchanged. It is stored as JSON, so a new field needs a default."""

    tolerances: tuple[float, ...]  # for each column, relative; 0 if it is exact
    exact_checksum: str  # of the exact columns
    coarse_checksum: str  # of whole rows, with the other columns cut to six digits
    magnitudes: tuple[float, ...]  # for each of those others, the sum of its absolute values, scaled


@dataclass(frozen=True)
class Fingerprint:
    columns: tuple[Column, ...]
    row_count: int
    checksum: str
    rounding: Rounding | None = None  # None if every column is exact
    rows: pa.Table | None = None  # kept only with `rounding`, and only if they are few


def fingerprint(
    columns: tuple[Column, ...], batches: Iterable[pa.RecordBatch], tolerances: Sequence[float]
) -> Fingerprint:
    exact = [index for index, each in enumerate(tolerances) if not each]
    computed = [index for index, each in enumerate(tolerances) if each]
    whole, of_exact = RowChecksum(columns), RowChecksum([columns[index] for index in exact])
    coarse = RowChecksum([replace(c, type=DataType.BIGINT) if tolerances[n] else c for n, c in enumerate(columns)])
    magnitudes, kept, size = np.zeros(len(computed)), [], 0
    for batch in batches:
        whole.add(batch)
        if computed:
            of_exact.add(batch.select(exact))
            arrays = [_coarse(array) if tolerances[n] else array for n, array in enumerate(batch.columns)]
            coarse.add(pa.RecordBatch.from_arrays(arrays, batch.schema.names))
            magnitudes += [_magnitude(batch.column(index)) for index in computed]
            size += batch.nbytes
            kept += [batch] if size <= MAX_KEPT_BYTES else []
    found = Fingerprint(columns, whole.row_count, whole.hexdigest())
    if not computed:
        return found
    rounding = Rounding(tuple(tolerances), of_exact.hexdigest(), coarse.hexdigest(), tuple(magnitudes.tolist()))
    is_small = size <= MAX_KEPT_BYTES and whole.row_count <= MAX_KEPT_ROWS
    rows = pa.Table.from_batches(kept, arrow_schema(columns)).combine_chunks() if is_small else None
    return replace(found, rounding=rounding, rows=rows)


def _doubles(array: pa.Array) -> np.ndarray:
    """NULL becomes NaN and -0 becomes 0, as in a checksum."""
    return np.asarray(array.to_numpy(zero_copy_only=False), np.float64) + 0.0


def _coarse(array: pa.Array) -> pa.Array:
    if pa.types.is_list(array.type):
        offsets = np.concatenate([[0], pc.list_value_length(array).fill_null(0).to_numpy().cumsum()])
        return pa.ListArray.from_arrays(pa.array(offsets, pa.int32()), _coarse(array.flatten()), mask=array.is_null())
    values = _doubles(array)
    return pa.array((values.view(np.int64) + _GRID_SHIFT) >> _DROPPED_BITS, mask=np.isnan(values))


def _magnitude(array: pa.Array) -> float:
    values = _doubles(array.flatten() if pa.types.is_list(array.type) else array)
    return float((np.abs(values[np.isfinite(values)]) * 2.0**-64).sum())  # scaled, so that the sum is finite too


def to_bytes(rows: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, rows.schema) as stream:
        stream.write_table(rows)
    return bytes(sink.getvalue())


def from_bytes(data: bytes) -> pa.Table:
    return pa.ipc.open_stream(data).read_all()
