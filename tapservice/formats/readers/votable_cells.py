"""Reads a VOTable's FIELDs, and decodes their values from TABLEDATA, BINARY and BINARY2."""

import math
import re
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tapservice.errors import InputError
from tapservice.formats import packing
from tapservice.formats.readers import values
from tapservice.metadata import Column, DataType

_STORED = {
    "boolean": ("u1", DataType.BOOLEAN),
    "bit": ("u1", DataType.BOOLEAN),
    "unsignedByte": ("u1", DataType.SMALLINT),
    "short": (">i2", DataType.SMALLINT),
    "int": (">i4", DataType.INTEGER),
    "long": (">i8", DataType.BIGINT),
    "float": (">f4", DataType.REAL),
    "double": (">f8", DataType.DOUBLE),
    "char": ("u1", DataType.TEXT),
    "unicodeChar": (">u2", DataType.TEXT),
}
_ARRAYSIZE = re.compile(r"([1-9]\d{0,8}x)*([1-9]\d{0,8}|\d*\*)")
_read_count = struct.Struct(">I").unpack_from


@dataclass
class VOTableField:
    column: Column
    datatype: str
    count: int | None  # of primitives in a cell, or None if each cell gives its own
    null: str | None = None

    @classmethod
    def declared(cls, attributes: Mapping[str, str]) -> "VOTableField":
        name = attributes.get("name") or attributes.get("ID", "")
        datatype, size = attributes.get("datatype", ""), attributes.get("arraysize", "").strip() or "1"
        if datatype not in _STORED:
            raise values.unsupported(name, f"values of the datatype {datatype!r}")
        kind = _STORED[datatype][1]
        if not _ARRAYSIZE.fullmatch(size):
            raise InputError(f"the FIELD {name} has the arraysize {size!r}. Give one such as 3, 2x2 or *.")
        if kind is DataType.TEXT and "x" in size:
            raise values.unsupported(name, "arrays of text")
        count = None if size.endswith("*") else math.prod(map(int, size.split("x")))
        arraysize = "" if kind is DataType.TEXT or size == "1" else size if count else "*"
        unit, ucd, utype, xtype = (attributes.get(key, "") for key in ("unit", "ucd", "utype", "xtype"))
        return cls(Column(name, kind, unit, ucd, utype=utype, xtype=xtype, arraysize=arraysize), datatype, count)

    def describe(self, text: str) -> None:
        self.column = replace(self.column, description=" ".join(text.split()))

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(_STORED[self.datatype][0])

    @property
    def bits(self) -> int:
        return 1 if self.datatype == "bit" else 8 * self.dtype.itemsize

    def from_text(self, cells: list[str], first_row: int) -> pa.Array:
        text = pa.array(cells, pa.string())
        if self.column.type is DataType.TEXT:
            return self._without_nulls(values.null_if(text, ""))
        rows = np.arange(first_row, first_row + len(cells))
        if not self.column.arraysize:
            return self._without_nulls(values.parse(self.column, text, rows))
        if self.datatype == "bit":
            text = pc.replace_substring_regex(text, r"\S", r"\0 ")
        text = pc.ascii_trim_whitespace(pc.replace_substring(text, ",", " "))
        words = pc.ascii_split_whitespace(values.null_if(text, ""))
        counts = packing.list_lengths(words)
        elements = self._without_nulls(values.parse(self.column, words.flatten(), np.repeat(rows, counts)))
        return packing.make_lists(elements, counts, packing.null_mask(words))

    def from_bytes(self, cells: pa.Array, counts: np.ndarray) -> pa.Array:
        if self.datatype == "char":
            return self._without_nulls(values.decode_text(cells))
        if self.datatype == "unicodeChar":
            texts = (cell.decode("utf-16-be").partition("\0")[0] for cell in cells.to_pylist())
            return self._without_nulls(pa.array(texts, pa.string()))
        stored = np.frombuffer(packing.cell_bytes(cells), self.dtype)
        if self.datatype == "boolean":
            elements = values.logical_values(stored, self.column.name)
        elif self.datatype == "bit" and self.column.arraysize:
            bit_offsets = np.repeat(8 * packing.offsets_of(cells)[:-1], counts) + packing.ranks(counts)
            elements = values.flat_array(np.unpackbits(stored)[bit_offsets] != 0)
        else:
            # Writers disagree on which bit of its byte a lone `bit` is.
            elements = values.flat_array(stored != 0 if self.datatype == "bit" else stored)
        return values.group_cells(self._without_nulls(elements), self.column, counts)

    def _without_nulls(self, elements: pa.Array) -> pa.Array:
        if self.null is None or self.column.type is DataType.BOOLEAN:
            return elements
        if self.column.type is DataType.TEXT:
            return values.null_if(elements, self.null)
        try:
            null = values.parse(self.column, pa.array([self.null]), range(1))[0]
        except InputError:
            return elements  # no cell can hold it
        return values.null_if(elements, null) if null.is_valid else elements


def decode_rows(fields: Sequence[VOTableField], data: bytes, has_null_flags: bool) -> tuple[list[pa.Array], int]:
    """Decode the whole rows at the start of `data`, and return them with their size. BINARY2 has NULL flags."""
    flag_bytes = (len(fields) + 7) // 8 if has_null_flags else 0
    edges = _row_edges(fields, data, flag_bytes)
    starts = edges[:-1]
    positions = starts + flag_bytes
    arrays = []
    for index, field in enumerate(fields):
        if field.count is None:
            counts = packing.gather(data, positions, packing.INT32).astype(np.int64)
            positions += 4
        else:
            counts = np.full(len(starts), field.count)
        sizes = (counts * field.bits + 7) // 8
        array = field.from_bytes(packing.cells_at(data, positions, sizes), counts)
        positions += sizes
        if has_null_flags:
            flags = packing.gather(data, starts + index // 8, packing.BYTE)
            array = packing.with_nulls(array, flags & (0x80 >> index % 8) != 0)
        elif field.column.type is DataType.TEXT:
            array = values.null_if(array, "")
        arrays.append(array)
    return arrays, int(edges[-1])


def _row_edges(fields: Sequence[VOTableField], data: bytes, flag_bytes: int) -> np.ndarray:
    steps, fixed = [], flag_bytes
    for field in fields:
        if field.count is None:
            steps.append((fixed, field.bits))
            fixed = 0
        else:
            fixed += (field.count * field.bits + 7) // 8
    if not steps:
        return np.arange(0, len(data) + 1, fixed)
    edges, position = [], 0
    while position <= len(data):
        edges.append(position)
        for skipped, bits in steps:
            position += skipped + 4
            if position > len(data):
                break
            position += (_read_count(data, position - 4)[0] * bits + 7) // 8
        position += fixed
    return np.array(edges)
