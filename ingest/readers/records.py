"""Reads arrays of records, from binary files and from HDF5's compound datasets, as one array for each field."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ingest.readers.arrays import ArrayField, FileArrays, Slice
from ingest.readers.base import Header, damaged
from ingest.readers.hdf5 import check_sources, open_file, place_of
from tapservice.formats.readers.hdf5_slices import dataset_readers, dtype_of

# Each field is a pass over the records, so they are split in blocks that stay in the processor's cache.
_BLOCK_BYTES = 1 << 18


@dataclass
class _Run:
    """Neighbouring fields of one type, which are copied together."""

    dtype: np.dtype
    offset: int
    shapes: dict[str, tuple[int, ...]]
    width: int = 0


def record_fields(record: np.dtype, names: Collection[str] | None = None) -> list[ArrayField]:
    """Make a field of each member that holds numbers, or of those among `names`. Padding and text have none."""
    members = [name for name in record.names or () if names is None or name in names]
    return [
        ArrayField(name, record[name].base.newbyteorder("="), math.prod(record[name].shape))
        for name in members
        if record[name].base.kind in "biuf" and record[name].itemsize
    ]


def split_records(records: np.ndarray, names: Collection[str] | None = None) -> dict[str, np.ndarray]:
    """Copy out the `record_fields` of records in memory, in the machine's byte order."""
    stored = np.ascontiguousarray(records)
    return _split(_runs(records.dtype, names), records.dtype, len(stored), lambda start, stop: stored[start:stop])


def record_arrays(
    header: Header, record: np.dtype, rows: int, offset: int = 0, names: Collection[str] | None = None
) -> FileArrays:
    """Read `rows` records that begin `offset` bytes into the file. `names` leaves out the other fields."""
    found, needed = max(header.path.stat().st_size - offset, 0), rows * record.itemsize
    if not 0 <= needed <= found:
        cause = f"{rows:,} records of {record.itemsize} bytes are declared, but {found:,} bytes follow"
        raise damaged(header.path, header.format, cause)
    runs = _runs(record, names)

    def slices(step: int) -> Iterator[Slice]:
        block = np.empty(_block_rows(record) * record.itemsize, np.uint8)
        with header.path.open("rb") as file:
            file.seek(offset)

            def read(start: int, stop: int) -> np.ndarray:
                wanted = block[: (stop - start) * record.itemsize]
                if file.readinto(wanted.data) < len(wanted):
                    raise damaged(header.path, header.format, "it became shorter while it was read")
                return wanted

            for first in range(0, rows, step):
                yield _split(runs, record, min(step, rows - first), read)

    return FileArrays(rows, record_fields(record, names), slices)


def compound_arrays(header: Header, dataset: Any, names: Collection[str] | None = None) -> FileArrays:
    """Read a compound dataset of one dimension. `names` leaves out the other fields."""
    stored = dtype_of(dataset)
    if not stored.names or len(dataset.shape or ()) != 1:
        raise damaged(header.path, header.format, f"{dataset.name} is not a list of records")
    check_sources(header.path, dataset)
    fields, rows, (home, name) = record_fields(stored, names), len(dataset), place_of(dataset)
    numeric = [field.name for field in fields]
    notes = [
        f"The field {member} of {name} is left out, as it does not hold numbers."
        for member in stored.names
        if member not in numeric and (names is None or member in names)
    ]
    # HDF5 copies whole records quickly, and picks fields slowly. Only those of varying length must be passed over.
    record = np.dtype([(each, stored[each]) for each in numeric]) if stored.hasobject else stored
    runs = _runs(record, numeric)

    def slices(step: int) -> Iterator[Slice]:
        with open_file(header, home) as root:
            (reader,) = dataset_readers([root[name]], [record])
            for first in range(0, rows, step):
                yield _split(runs, record, min(step, rows - first), reader.read, first)

    return FileArrays(rows, fields, slices, notes)


def _runs(record: np.dtype, names: Collection[str] | None) -> list[_Run]:
    runs: list[_Run] = []
    for field in record_fields(record, names):
        member, offset = record[field.name], record.fields[field.name][1]  # type: ignore[index]
        last = runs[-1] if runs else None
        if not last or last.dtype != member.base or last.offset + last.width * last.dtype.itemsize != offset:
            runs.append(_Run(member.base, offset, {}))
        runs[-1].shapes[field.name] = member.shape
        runs[-1].width += field.width
    return runs


def _block_rows(record: np.dtype) -> int:
    return max(_BLOCK_BYTES // max(record.itemsize, 1), 1)


def _split(
    runs: list[_Run], record: np.dtype, rows: int, read: Callable[[int, int], np.ndarray], first: int = 0
) -> dict[str, np.ndarray]:
    """Split the records that `read` gives. Each component is contiguous, so that it becomes a column without a copy."""
    tables = [np.empty((run.width, rows), run.dtype.newbyteorder("=")) for run in runs]
    for start in range(0, rows, _block_rows(record)):
        stop = min(start + _block_rows(record), rows)
        block = read(first + start, first + stop).view(np.uint8)
        for run, table in zip(runs, tables, strict=True):
            strides = run.dtype.itemsize, record.itemsize
            table[:, start:stop] = np.ndarray((run.width, stop - start), run.dtype, block, run.offset, strides)
    values = {}
    for run, table in zip(runs, tables, strict=True):
        at = 0
        for name, shape in run.shapes.items():
            values[name] = table[at : (at := at + math.prod(shape))].T.reshape(rows, *shape)
    return values
