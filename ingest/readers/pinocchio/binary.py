"""Finds the records in Pinocchio's binary files, which Fortran's markers divide into a block for each task.

Version 5 gives the size of a record at the start, and puts markers round each block. Version 4 puts them round each
record. The size tells the precision, and whether the output is the light one.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import BinaryIO, Literal

import numpy as np

from ingest.readers.arrays import FileArrays
from ingest.readers.base import Header, InputFile, damaged, variant
from ingest.readers.records import record_arrays, record_fields
from tapservice.errors import InputError

AS_TEXT = "Run Pinocchio with CatalogInAscii, or convert the file to FITS with the scripts that come with it."
_FINAL, _CONE = "x y z vx vy vz", "redshift x y z vx vy vz mass theta phi v_los observed_redshift"


def _records(*layouts: tuple[str, ...]) -> dict[int, np.dtype]:
    """Lay out each list of an id, floats and integers as C does, in both precisions, by size."""
    types = (
        [("group_id", "u8")]
        + [(name.rstrip("#"), "i4" if name.endswith("#") else real) for name in " ".join(layout).split()]
        for layout in layouts
        for real in ("f4", "f8")
    )
    return {record.itemsize: record for record in (np.dtype(each, align=True) for each in types)}


_CATALOGUE = _records(("mass", _FINAL, "qx qy qz"), ("mass", _FINAL, "qx qy qz npart#"))
_OLD_CATALOGUE = _records(("mass", _FINAL, "npart#"), ("mass qx qy qz", _FINAL, "npart#"))
_LIGHT_CONE = _records((_CONE,), ("redshift mass theta phi observed_redshift",))
_HISTORIES = _records(("branch# next_branch# merged_with# npart# npart_main# z_merger z_peak z_appear",))


@dataclass(frozen=True)
class Blocks:
    record: np.dtype
    spans: tuple[tuple[int, int], ...]  # the offset and the number of records of each
    trees: int = 0

    def arrays(self, header: Header) -> FileArrays:
        blocks = [record_arrays(header, self.record, rows, offset) for offset, rows in self.spans if rows]
        rows, fields = sum(block.rows for block in blocks), record_fields(self.record)
        return FileArrays(rows, fields, lambda step: chain.from_iterable(block.slices(step) for block in blocks))


class _Cursor:
    def __init__(self, file: InputFile, stream: BinaryIO, format: str) -> None:
        self.file, self.stream, self.format = file, stream, format
        self.order: Literal["<", ">"] = "<" if file.start[:1] != b"\0" else ">"

    @property
    def left(self) -> int:
        return self.file.size - self.stream.tell()

    def fault(self, cause: str) -> InputError:
        return damaged(self.file.path, self.format, cause)

    def peek(self) -> int:
        [value] = self.integers(1)
        self.stream.seek(-4, 1)
        return value

    def integers(self, count: int) -> tuple[int, ...]:
        if self.left < 4 * count:
            raise self.fault("it is cut short")
        return struct.unpack(f"{self.order}{count}I", self.stream.read(4 * count))

    def numbers(self, count: int) -> tuple[int, ...]:
        offset = self.block(4 * count)
        self.stream.seek(offset)
        return self.integers(count + 1)[:count]

    def block(self, size: int) -> int:
        """Pass over a block between two markers, and return its offset."""
        [before], offset = self.integers(1), self.stream.tell()
        self.skip(size)
        if not before == self.integers(1)[0] == size % 2**32:
            raise self.fault(f"the block at byte {offset:,} does not have the {size:,} bytes that its count needs")
        return offset

    def skip(self, size: int) -> int:
        if size > self.left:
            raise self.fault(f"it is cut short: {size:,} more bytes are declared, but {self.left:,} follow")
        return self.stream.seek(size, 1) - size

    def record(self, known: dict[int, np.dtype], size: int, marked: bool = False) -> np.dtype:
        if size not in known:
            raise variant(self.file.path, self.format, f"its records have {size} bytes", AS_TEXT)
        record = known[size].newbyteorder(self.order)
        names = record.names or ()
        offsets = [record.fields[name][1] + 4 * marked for name in names]  # type: ignore[index]
        formats = [record[name] for name in names]
        return np.dtype({"names": names, "formats": formats, "offsets": offsets, "itemsize": size + 8 * marked})


def find_blocks(file: InputFile, format: str, what: str) -> Blocks:
    with file.path.open("rb") as stream:
        cursor = _Cursor(file, stream, format)
        blocks = {"catalog": _catalogue, "plc": _light_cone, "histories": _histories}[what](cursor)
        if cursor.left:
            raise cursor.fault(f"{cursor.left:,} bytes follow the records that it counts")
    return blocks


def _catalogue(cursor: _Cursor) -> Blocks:
    tasks, second = cursor.numbers(2)
    spans, record = [], None
    if second >= min(_CATALOGUE):
        record = cursor.record(_CATALOGUE, second)
        for _ in range(tasks):
            if rows := cursor.numbers(1)[0]:
                spans.append((cursor.block(rows * second), rows))
        return Blocks(record, tuple(spans))
    for _ in range(tasks * second):  # version 4 counts slices of the box there
        if rows := cursor.numbers(1)[0]:
            record = cursor.record(_OLD_CATALOGUE, cursor.peek(), marked=True) if record is None else record
            spans.append((cursor.skip(rows * record.itemsize), rows))
    return Blocks(_OLD_CATALOGUE[max(_OLD_CATALOGUE)] if record is None else record, tuple(spans))


def _light_cone(cursor: _Cursor) -> Blocks:
    if cursor.peek() != 4:
        record = cursor.record(_LIGHT_CONE, cursor.peek(), marked=True)
        rows = -(-cursor.left // record.itemsize)
        return Blocks(record, ((cursor.skip(rows * record.itemsize), rows),))
    record, spans = cursor.record(_LIGHT_CONE, cursor.numbers(1)[0]), []
    while cursor.left:
        [rows] = cursor.numbers(1)
        spans.append((cursor.block(rows * record.itemsize), rows))
    return Blocks(record, tuple(spans))


def _histories(cursor: _Cursor) -> Blocks:
    [size] = cursor.numbers(1)
    if size < min(_HISTORIES):
        raise variant(cursor.file.path, cursor.format, "it has the binary form of version 4", AS_TEXT)
    record = cursor.record(_HISTORIES, size)
    trees, rows = cursor.numbers(2)
    if cursor.left <= rows * size:  # the light output has no blocks
        return Blocks(record, ((cursor.skip(rows * size), rows),), trees)
    spans = tuple(_tree_blocks(cursor, size))
    if (found := sum(count for _, count in spans)) != rows:
        raise cursor.fault(f"it declares {rows:,} branches, but holds {found:,}")
    return Blocks(record, spans, trees)


def _tree_blocks(cursor: _Cursor, size: int) -> Iterator[tuple[int, int]]:
    while cursor.left:
        cursor.block(4 * cursor.numbers(1)[0])  # the size of each tree, which its first branch gives too
        rows = cursor.peek() // size
        yield cursor.block(rows * size), rows
