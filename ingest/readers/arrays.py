"""Builds a `Source` from files that hold typed arrays, reading a slice of rows at a time."""

from collections import ChainMap
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import accumulate

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ingest.batches import SelectiveBatches, padded_batch, split_columns
from ingest.readers.base import Header, Request, reported_as_damaged
from ingest.readers.glossary import find_columns, with_identifiers
from ingest.readers.sources import SNAPNUM, row_locator
from ingest.source import Source
from tapservice.errors import InputError
from tapservice.formats.packing import NATIVE
from tapservice.formats.rows import arrow_schema
from tapservice.metadata import Column, DataType

LARGEST_BATCH = 16 << 20
_MOST_ROWS = 1 << 18
# NaN, and what a masked array hides, become NULL. An array may become a column without a copy, so do not refill it.
Slice = Mapping[str, np.ndarray]
Describe = Callable[[Column], Column]
Compute = Callable[[int, Slice], Sequence[np.ndarray]]


class LazySlice(Slice):
    """A slice that reads each array when it is first asked for, and so never those that nothing needs."""

    def __init__(self, names: Collection[str], read: Callable[[str], np.ndarray]) -> None:
        self._names, self._read = names, read
        self._arrays: dict[str, np.ndarray] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._names:
            raise KeyError(name)
        if name not in self._arrays:
            self._arrays[name] = self._read(name)
        return self._arrays[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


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
        column = replace(column, unsigned=True) if _is_uint64(self.dtype) else column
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
    batch_bytes = min(LARGEST_BATCH, (request.memory_mb << 20) // 16)
    batches = SelectiveBatches(partial(_batches, filled, fields, arrow_schema(columns), batch_bytes))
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
    files: Sequence[tuple[Header, FileArrays]],
    fields: Sequence[ArrayField],
    schema: pa.Schema,
    batch_bytes: int,
    unneeded: Collection[int],
) -> Iterator[pa.RecordBatch]:
    starts = list(accumulate((field.width for field in fields), initial=0))
    placed = [(field, start, _stored_dtype(field)) for field, start in zip(fields, starts, strict=False)]
    needed = [each for each in placed if any(each[1] + n not in unneeded for n in range(each[0].width))] or placed[:1]
    # Some readers hold all their fields in a slice, needed or not.
    row_bytes = sum(field.width * max(stored.itemsize, 4) for field, _, stored in placed)
    step = min(max(batch_bytes // max(row_bytes, 1), 1), _MOST_ROWS)
    for header, file in files:
        with reported_as_damaged(header.path, header.format):
            for values in file.slices(step):
                arrays: dict[int, pa.Array] = {}
                for field, start, stored in needed:
                    arrays.update(enumerate(_split(values[field.name], field, stored, header), start))
                if starts[-1] < len(schema):
                    rows = len(next(iter(arrays.values())))
                    arrays[starts[-1]] = pa.array(np.full(rows, header.snapnum, NATIVE[SNAPNUM.type]))
                yield padded_batch(arrays, schema)


def _common_fields(files: Sequence[tuple[Header, FileArrays]]) -> list[ArrayField]:
    first, arrays = files[0]
    fields = {field.name: field for field in arrays.fields}
    for header, file in files[1:]:
        shapes = ({(field.name, field.width, field.unit) for field in each} for each in (fields.values(), file.fields))
        if differing := set.symmetric_difference(*shapes):
            raise differing_files(first, header, min(differing)[0])
        for field in file.fields:
            known = fields[field.name]
            both = [
                each.dtype if field.dtype.kind == known.dtype.kind else _stored_dtype(each) for each in (field, known)
            ]
            dtype = np.promote_types(*both)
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


def _is_uint64(dtype: np.dtype) -> bool:
    return dtype.kind == "u" and dtype.itemsize == 8


def _split(values: np.ndarray, field: ArrayField, stored: np.dtype, header: Header) -> list[pa.Array]:
    arrays = split_columns(values.reshape(len(values), field.width), stored)
    if _is_uint64(values.dtype) and not _is_uint64(field.dtype):
        # Codes written in C store -1, for none, in unsigned ids too.
        lowest = min(pc.min(array).as_py() or 0 for array in arrays)
        if stored.kind == "i" and lowest < -1:
            raise InputError(
                f"{header.path}: {field.name} holds {lowest % 2**64}, which is too large for the signed integers that "
                "it has in the other files. Load them as separate tables."
            )
    return arrays
