"""Builds a `Source` from files that hold typed arrays, reading a slice of rows at a time."""

import math
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pyarrow as pa

from ingest.readers.base import Header, Request, reported_as_damaged
from ingest.readers.glossary import find_columns, with_identifiers
from ingest.readers.sources import SNAPNUM, row_locator
from ingest.source import Source
from tapservice.errors import InputError
from tapservice.formats.packing import NATIVE, empty_array
from tapservice.formats.rows import ARROW_TYPES, arrow_schema
from tapservice.metadata import Column, DataType

LARGEST_BATCH = 16 << 20
_MOST_ROWS = 1 << 18
_CACHED_BYTES = 1 << 18
_ARROW_TYPES = {stored: ARROW_TYPES[kind] for kind, stored in NATIVE.items()}
# NaN, and what a masked array hides, become NULL. An array may become a column without a copy, so do not refill it.
Slice = Mapping[str, np.ndarray]
Describe = Callable[[Column], Column]
Compute = Callable[[int, Slice], Sequence[np.ndarray]]


@dataclass(frozen=True)
class ArrayField:
    """An array with `width` values for each row. It becomes that many columns."""

    name: str
    dtype: np.dtype
    width: int = 1
    unit: str = ""
    description: str = ""
    a_exponent: float | None = None

    def columns(self) -> list[Column]:
        kind = _column_type(self.dtype)
        column = Column(self.name, kind, self.unit, description=self.description, a_exponent=self.a_exponent)
        return [column] if self.width == 1 else [replace(column, name=f"{self.name}_{n}") for n in range(self.width)]


@dataclass(frozen=True)
class FileArrays:
    """The arrays that one file contributes to a table."""

    rows: int
    fields: Sequence[ArrayField]
    slices: Callable[[int], Iterator[Slice]]  # given how many rows a slice should have
    notes: Sequence[str] = ()

    def with_computed(self, fields: Sequence[ArrayField], compute: Compute) -> "FileArrays":
        """Add fields that are computed from each slice and the number of its first row."""

        def slices(step: int) -> Iterator[Slice]:
            start = 0
            for values in self.slices(step):
                added = compute(start, values)
                computed = {field.name: array for field, array in zip(fields, added, strict=True)}
                yield ChainMap(computed, values)  # type: ignore[arg-type]
                start += len(added[0])

        return replace(self, fields=[*self.fields, *fields], slices=slices)

    def with_row_numbers(self, name: str, first: int = 0) -> "FileArrays":
        field, other = ArrayField(name, np.dtype(np.int64)), self.fields[0].name
        return self.with_computed([field], lambda start, values: [first + start + np.arange(len(values[other]))])


def array_source(
    headers: Sequence[Header],
    files: Sequence[FileArrays],
    request: Request,
    describe: Describe,
    roles: Mapping[str, str] | None = None,
) -> Source:
    """Join the files' arrays, each split into columns, and find the `roles`. A file without rows needs no fields."""
    filled = [(header, file) for header, file in zip(headers, files, strict=True) if file.rows]
    fields = _common_fields(filled) if filled else max((file.fields for file in files), key=len)
    columns = with_identifiers([describe(column) for field in fields for column in field.columns()])
    numbered = headers[0].snapnum is not None and all(column.name.lower() != SNAPNUM.name for column in columns)
    columns = (*columns, SNAPNUM) if numbered else columns
    row_bytes = sum(field.width * max(_stored_dtype(field).itemsize, 4) for field in fields)
    step = min(LARGEST_BATCH, (request.memory_mb << 20) // 16) // max(row_bytes, 1)
    batches = partial(_batches, filled, fields, arrow_schema(columns), min(max(step, 1), _MOST_ROWS))
    rows = [file.rows for file in files]
    return Source(
        headers[0].format,
        columns,
        batches,
        sum(rows),
        row_locator(headers, rows),
        roles=({"snapshot": SNAPNUM.name} if numbered else {}) | find_columns(columns, roles or {}),
        notes=tuple(dict.fromkeys(note for file in files for note in file.notes)),
    )


def _batches(
    files: Sequence[tuple[Header, FileArrays]], fields: Sequence[ArrayField], schema: pa.Schema, step: int
) -> Iterator[pa.RecordBatch]:
    types = [(field, _stored_dtype(field)) for field in fields]
    for header, file in files:
        with reported_as_damaged(header.path, header.format):
            for values in file.slices(step):
                arrays = [each for field, kind in types for each in _split(values[field.name], field, kind, header)]
                if len(arrays) < len(schema):
                    arrays.append(pa.array(np.full(len(arrays[0]), header.snapnum, NATIVE[SNAPNUM.type])))
                yield pa.RecordBatch.from_arrays(arrays, schema=schema)


def _common_fields(files: Sequence[tuple[Header, FileArrays]]) -> list[ArrayField]:
    first, arrays = files[0]
    fields = {field.name: field for field in arrays.fields}
    for header, file in files[1:]:
        shapes = ({(field.name, field.width, field.unit) for field in each} for each in (fields.values(), file.fields))
        if differing := set.symmetric_difference(*shapes):
            raise differing_files(first, header, min(differing)[0])
        for field in file.fields:
            dtype = np.promote_types(_stored_dtype(field), _stored_dtype(fields[field.name]))
            fields[field.name] = replace(field, dtype=dtype)
    return list(fields.values())


def differing_files(one: Header, other: Header, name: str) -> InputError:
    return InputError(
        f"{one.path} and {other.path} differ in {name}: it is missing from one, or has another shape or unit. "
        "The files of one table need the same columns; load these as separate tables."
    )


@cache
def _column_type(dtype: np.dtype) -> DataType:
    if dtype.kind == "f":
        return DataType.REAL if dtype.itemsize <= 4 else DataType.DOUBLE
    fitting = (kind for kind, stored in NATIVE.items() if not kind.is_float and np.can_cast(dtype, stored))
    return next(fitting, DataType.BIGINT)


def _stored_dtype(field: ArrayField) -> np.dtype:
    return NATIVE[_column_type(field.dtype)]


def _split(values: np.ndarray, field: ArrayField, stored: np.dtype, header: Header) -> list[pa.Array]:
    shape = len(values), field.width
    hidden = None
    if isinstance(values, np.ma.MaskedArray):
        hidden, values = np.ma.getmaskarray(values).reshape(shape).T, values.data
    table = _as_columns(values.reshape(shape), stored)
    # Codes written in C store -1, for none, in unsigned ids too.
    is_wide = values.dtype.kind == "u" and values.itemsize == 8 and table.min(initial=0) < -1
    if is_wide and ((table < -1) & (True if hidden is None else ~hidden)).any():
        raise InputError(
            f"{header.path}: {field.name} holds {values.max()}, and the largest integer that can be stored is "
            f"{2**63 - 1}. The file may be damaged; if not, rewrite it without that dataset."
        )
    if stored.kind == "f" and math.isnan(table.min(initial=0)):
        hidden = np.isnan(table) if hidden is None else np.isnan(table) | hidden
    if stored.kind == "b":
        return [pa.array(row, mask=None if hidden is None else hidden[n]) for n, row in enumerate(table)]
    kind = _ARROW_TYPES[stored]
    valid = [None] * len(table) if hidden is None else [_validity(row) for row in hidden]
    return [
        pa.Array.from_buffers(kind, shape[0], [bits, pa.py_buffer(row)]) for bits, row in zip(valid, table, strict=True)
    ]


def _as_columns(values: np.ndarray, stored: np.dtype) -> np.ndarray:
    """Transpose rows into contiguous columns of the stored type, without a copy if they are that already."""
    if values.dtype == np.uint64 and stored == np.int64:
        values = values.view(stored)
    if values.dtype == stored and values.flags.f_contiguous and values.flags.aligned:
        return values.T
    table = empty_array(values.shape[::-1], stored)
    step = max(_CACHED_BYTES // max(abs(values.strides[0]), 1), 64)
    with np.errstate(invalid="ignore", over="ignore"):
        for start in range(0, len(values), step):
            table[:, start : start + step] = values[start : start + step].T
    return table


def _validity(hidden: np.ndarray) -> pa.Buffer | None:
    return pa.py_buffer(np.packbits(~hidden, bitorder="little")) if hidden.any() else None
