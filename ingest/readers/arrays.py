"""Builds a `Source` from files that hold typed arrays, reading a slice of rows at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ingest.readers.base import Header, Request, reported_as_damaged
from ingest.readers.glossary import find_columns, with_identifiers
from ingest.readers.sources import row_locator, with_snapnum
from ingest.source import Source
from tapservice.errors import InputError
from tapservice.formats.packing import NATIVE
from tapservice.formats.rows import arrow_schema
from tapservice.metadata import Column, DataType

LARGEST_BATCH = 16 << 20
Slice = Mapping[str, np.ndarray]  # NaN, and what a masked array hides, become NULL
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
                yield {**values, **{field.name: array for field, array in zip(fields, added, strict=True)}}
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
    schema = arrow_schema(columns)
    step = max(1, min(LARGEST_BATCH, (request.memory_mb << 20) // 16) // (8 * max(len(columns), 1)))

    def batches() -> Iterator[pa.RecordBatch]:
        for header, file in filled:
            with reported_as_damaged(header.path, header.format):
                for values in file.slices(step):
                    arrays = [array for field in fields for array in _split(values[field.name], field, header)]
                    yield pa.record_batch(arrays, schema=schema)

    rows = [file.rows for file in files]
    notes = tuple(dict.fromkeys(note for file in files for note in file.notes))
    source = Source(headers[0].format, columns, batches, sum(rows), row_locator(headers, rows), notes=notes)
    source = with_snapnum(source, headers, rows)
    return replace(source, roles={**source.roles, **find_columns(source.columns, roles or {})})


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


def _column_type(dtype: np.dtype) -> DataType:
    if dtype.kind == "f":
        return DataType.REAL if dtype.itemsize <= 4 else DataType.DOUBLE
    fitting = (kind for kind, stored in NATIVE.items() if not kind.is_float and np.can_cast(dtype, stored))
    return next(fitting, DataType.BIGINT)


def _stored_dtype(field: ArrayField) -> np.dtype:
    return NATIVE[_column_type(field.dtype)]


def _split(values: np.ndarray, field: ArrayField, header: Header) -> list[pa.Array]:
    if isinstance(values, np.ma.MaskedArray):
        hidden = np.ma.getmaskarray(values).reshape(len(values), field.width).T
        columns = _split(values.filled(0), field, header)
        return [pc.if_else(mask, None, column) for mask, column in zip(hidden, columns, strict=True)]
    with np.errstate(invalid="ignore"):
        stored = values.reshape(len(values), field.width).T.astype(_stored_dtype(field), order="C")
    # Codes written in C store -1, for none, in unsigned ids too.
    if values.dtype.kind == "u" and (stored < -1).any():
        raise InputError(
            f"{header.path}: {field.name} holds {values.max()}, and the largest integer that can be stored is "
            f"{2**63 - 1}. The file may be damaged; if not, rewrite it without that dataset."
        )
    return [pa.array(column, from_pandas=True) for column in stored]
