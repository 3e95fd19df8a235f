"""Reads FITS binary and ASCII tables. astropy reads the headers; the rows are read here, a batch at a time."""

import math
import re
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from astropy.io import fits

from tapservice.errors import InputError
from tapservice.formats import astropy_header, packing
from tapservice.formats.arrays import arraysize_of
from tapservice.formats.limits import SizeLimits
from tapservice.formats.params import PARAM_NAMES, known_params
from tapservice.formats.readers import values
from tapservice.formats.readers.table import BATCH_BYTES, OVERFLOW_WARNING, RawTable, pick_part
from tapservice.formats.writers.fits import BLOCK, ESCAPED_KEYWORD
from tapservice.metadata import Column, DataType

_STORED = {"L": "u1", "X": "u1", "A": "u1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_DESCRIPTORS = {"P": ">i4", "Q": ">i8"}
_OTHER_SIGN = {("B", -128): "i1", ("I", 1 << 15): "u2", ("J", 1 << 31): "u4", ("K", 1 << 63): "u8"}
_ASTROPY_FILL = 999999
_KEYWORDS = {"unit": "TUNIT", "ucd": "TUCD", "utype": "TUTYP", "xtype": "TXTYP", "description": "TCOMM"}
_ASTROPY_COMMENTS = re.compile(r"(?s)--BEGIN-ASTROPY-SERIALIZED-COLUMNS--\n(.*)--END-ASTROPY-SERIALIZED-COLUMNS--")


@dataclass
class _Hdu:
    """A header and data unit: the header, and the offset and size of its data."""

    header: Any
    start: int
    size: int


class _TableField(ABC):
    """A column of either kind of table."""

    column: Column
    width: int

    def __init__(self, header: Any, number: int) -> None:
        self._header, self._number = header, number
        self._name = str(self._card("TTYPE", ""))
        self._form = str(header[f"TFORM{number}"]).strip().upper()
        self._scale, self._zero = self._card("TSCAL", 1), self._card("TZERO", 0)
        self._null = self._card("TNULL", None)

    def _card(self, key: str, default: Any) -> Any:
        value = self._header.get(f"{key}{self._number}")
        return default if value is None else value

    def described(self) -> Column:
        texts: dict[str, Any] = {field: str(self._card(key, "")) for field, key in _KEYWORDS.items()}
        return replace(self.column, **texts)

    @abstractmethod
    def read(self, cells: np.ndarray, heap: np.ndarray, first_row: int) -> pa.Array:
        """Decode the column from a matrix of bytes that has one line for each row."""

    def _text(self, cells: pa.Array) -> pa.Array:
        text = values.null_if(pc.ascii_rtrim(values.decode_text(cells), " "), "")
        if self._card(ESCAPED_KEYWORD, False):
            return pa.array([each and each.encode().decode("unicode_escape") for each in text.to_pylist()], pa.string())
        return text


class _BinaryField(_TableField):
    def __init__(self, header: Any, number: int) -> None:
        super().__init__(header, number)
        form = re.match(r"(\d*)([PQ]?)([LXABIJKED])", self._form)
        if not form or form[2] + form[3] in ("PX", "QX"):
            raise values.unsupported(self._name, f"values of the TFORM {self._form}")
        self._repeat, self._descriptor, self._code = int(form[1] or 1), _DESCRIPTORS.get(form[2]), form[3]
        self._dtype = np.dtype(_STORED[self._code])
        item_bytes = 2 * np.dtype(self._descriptor).itemsize if self._descriptor else self._dtype.itemsize
        self.width = (self._repeat + 7) // 8 if self._code == "X" else self._repeat * item_bytes
        axes = tuple(int(size) for size in reversed(re.findall(r"\d+", str(self._card("TDIM", "")))))
        if self._code == "A":
            if math.prod(axes[:-1]) > 1:
                raise values.unsupported(self._name, "arrays of text")
            self.column = Column(self._name, DataType.TEXT)
            return
        physical = np.dtype(bool) if self._code in "LX" else self._physical(np.zeros(0, self._dtype)).dtype
        shape = () if self._repeat == 1 else axes if axes and math.prod(axes) == self._repeat else (self._repeat,)
        arraysize = "*" if self._descriptor or not self._repeat else arraysize_of(shape)
        self.column = replace(values.numpy_column(self._name, physical), arraysize=arraysize)

    def read(self, cells: np.ndarray, heap: np.ndarray, first_row: int) -> pa.Array:
        if self._repeat and self._code not in "ALX" and not self._descriptor:
            numbers = cells.view(self._dtype)
            physical = self._physical(numbers)
            return values.group_cells(values.flat_array(physical, self._missing(numbers, physical)), self.column)
        stored = np.ascontiguousarray(cells)
        counts = np.full(len(cells), self._repeat)
        if self._descriptor and self._repeat:
            counts, starts = stored.view(self._descriptor).astype(np.int64).T
            sizes = counts * self._dtype.itemsize
            inside = (counts >= 0) & (counts <= len(heap)) & (starts >= 0) & (starts <= len(heap) - sizes)
            if not (inside | (counts == 0)).all() or sizes.sum() > max(len(heap), BATCH_BYTES):
                raise ValueError(f"the arrays of the column {self._name} do not fit in the heap")
            stored = np.asarray(heap[np.repeat(starts, sizes) + packing.ranks(sizes)])
        if self._code == "A":
            return self._text(packing.cells_between(stored.reshape(-1), packing.offsets_from(counts)))
        if self._code == "L":
            elements = values.logical_values(stored, self._name)
        elif self._code == "X":
            elements = values.flat_array(np.unpackbits(stored, axis=1, count=self._repeat) != 0)
        else:
            stored = stored.reshape(-1).view(self._dtype)
            physical = self._physical(stored)
            elements = values.flat_array(physical, self._missing(stored, physical))
        return values.group_cells(elements, self.column, counts)

    def _missing(self, stored: np.ndarray, physical: np.ndarray) -> np.ndarray | None:
        if not isinstance(self._null, int) or self._code not in "BIJK":
            return None
        # TNULL is a stored value, but for unsigned columns astropy writes its fill value before the offset.
        limits = np.iinfo(self._dtype)
        by_astropy = self._null == _ASTROPY_FILL % (1 << limits.bits) or not limits.min <= self._null <= limits.max
        return (physical if by_astropy and (self._code, self._zero) in _OTHER_SIGN else stored) == self._null

    def _physical(self, stored: np.ndarray) -> np.ndarray:
        if self._scale == 1 and not self._zero:
            return stored
        if self._scale == 1 and (flipped := _OTHER_SIGN.get((self._code, self._zero))):
            return stored.astype(flipped) + np.array(self._zero).astype(flipped)
        if self._scale == 1 and self._code in "BIJK" and self._zero == int(self._zero):
            zero = int(self._zero)
            if len(stored) and not -(1 << 63) <= int(stored.min()) + zero <= int(stored.max()) + zero < 1 << 63:
                raise values.unsupported(self._name, "integers of more than 64 bits")
            return stored.astype(np.int64) + zero
        return stored.astype(np.float64) * self._scale + self._zero


class _AsciiField(_TableField):
    def __init__(self, header: Any, number: int) -> None:
        super().__init__(header, number)
        form = re.fullmatch(r"([AIFED])(\d+)(?:\.(\d+))?", self._form)
        if not form:
            raise values.unsupported(self._name, f"values of the TFORM {self._form}")
        self.width, self._decimals = int(form[2]), int(form[3] or 0)
        self._scaled = (self._scale, self._zero) != (1, 0)
        integer = DataType.INTEGER if self.width <= 9 else DataType.BIGINT
        kind = DataType.TEXT if form[1] == "A" else integer if form[1] == "I" and not self._scaled else DataType.DOUBLE
        self.column = Column(self._name, kind)

    def read(self, cells: np.ndarray, heap: np.ndarray, first_row: int) -> pa.Array:
        text = self._text(packing.fixed_cells(cells))
        if self._null is not None:
            is_null = pc.equal(pc.ascii_trim_whitespace(text), str(self._null).strip())
            text = packing.with_nulls(text, packing.to_numpy(is_null, True))
        if self.column.type is DataType.TEXT:
            return text
        rows = range(first_row, first_row + len(text))
        numbers = values.parse(self.column, pc.replace_substring_regex(text, "[Dd]", "E"), rows)
        if self._decimals:  # as in Fortran, a number without a point has an implied one
            numbers = pc.if_else(pc.match_substring(text, "."), numbers, pc.divide(numbers, 10.0**self._decimals))
        return pc.add(pc.multiply(numbers, float(self._scale)), float(self._zero)) if self._scaled else numbers


def open_table(path: Path, part: str | None, limits: SizeLimits) -> RawTable:
    notes: list[str] = []
    with warnings.catch_warnings(action="ignore"):
        tables = [hdu for hdu in _hdus(path) if _is_table(hdu.header)]
        hdu = tables[pick_part([str(each.header.get("EXTNAME", "")) for each in tables], part, notes)]
        header = hdu.header
        if header.get("ZTABLE"):
            raise InputError("its table is tile-compressed. Unpack it with funpack.")
        limits.check(header["NAXIS2"])
        if header["NAXIS1"] > limits.row_bytes:
            raise limits.row_too_long("row 1")
        numbers = range(1, min(header["TFIELDS"], len(header)) + 1)
        is_ascii = header["XTENSION"] == "TABLE"
        fields = [(_AsciiField if is_ascii else _BinaryField)(header, number) for number in numbers]
        edges = packing.offsets_from(np.array([field.width for field in fields], np.int64)).tolist()
        starts = [header[f"TBCOL{number}"] - 1 for number in numbers] if is_ascii else edges[:-1]
        fit = all(0 <= start <= header["NAXIS1"] - field.width for start, field in zip(starts, fields, strict=True))
        if not fit or not (is_ascii or edges[-1] == header["NAXIS1"]) or (fields and not header["NAXIS1"]):
            raise ValueError(f"its columns do not add up to rows of {header['NAXIS1']} bytes")
        extra = _astropy_header(header)
        columns = [extra.describe(field.described()) for field in fields]
        if header.get("OVERFLOW") is True:
            notes.append(OVERFLOW_WARNING)
        names = {key: key.removeprefix("PARAM ").lower() for key in header}
        params = known_params((name, header[key]) for key, name in names.items() if name in PARAM_NAMES)

    def batches(places: Sequence[int] = range(len(fields))) -> Iterator[list[pa.Array]]:
        return _batches(path, hdu, [fields[place] for place in places], [starts[place] for place in places])

    rows = header["NAXIS2"]
    return RawTable(
        columns, batches, masks=extra.masks, notes=notes, params=params, row_count=rows, some_columns=batches
    )


def _is_table(header: Any) -> bool:
    return header.get("XTENSION") in ("BINTABLE", "A3DTABLE", "TABLE") and not header.get("ZIMAGE")


def _hdus(path: Path) -> Iterator[_Hdu]:
    length, position = path.stat().st_size, 0
    with path.open("rb") as file:
        while (first_word := file.read(8)) and (not position or b"XTENSION".startswith(first_word)):
            file.seek(position)
            header = fits.Header.fromfile(file)
            axes = [header[f"NAXIS{number + 1}"] for number in range(header["NAXIS"])]
            count = header.get("GCOUNT", 1) * (header.get("PCOUNT", 0) + math.prod(axes)) if axes else 0
            hdu = _Hdu(header, file.tell(), abs(header["BITPIX"]) // 8 * count)
            if min(axes, default=0) < 0 or not 0 <= hdu.size <= length - hdu.start:
                raise ValueError(f"a header announces {hdu.size} bytes of data, and {length - hdu.start} follow")
            position = file.seek(hdu.start + hdu.size + -hdu.size % BLOCK)
            yield hdu
        if first_word.strip(b"\0 "):
            raise ValueError(f"what follows byte {position} is not a FITS extension")


def _astropy_header(header: Any) -> astropy_header.YamlHeader:
    found = _ASTROPY_COMMENTS.search("\n".join(header.get("COMMENT", ())))
    return astropy_header.YamlHeader(found[1].replace("\\\n", "").split("\n") if found else ())


def _batches(path: Path, hdu: _Hdu, fields: Sequence[_TableField], starts: list[int]) -> Iterator[list[pa.Array]]:
    width, count = hdu.header["NAXIS1"], hdu.header["NAXIS2"]
    heap_start = hdu.header.get("THEAP", width * count)
    heap = np.zeros(0, np.uint8)
    if heap_start < hdu.size:
        heap = np.memmap(path, np.uint8, "r", hdu.start + heap_start, (hdu.size - heap_start,))
    step = max(BATCH_BYTES // (width + len(heap) // max(count, 1)), 1)
    with path.open("rb") as file:
        file.seek(hdu.start)
        for first in range(0, count, step):
            shape = (min(step, count - first), width)
            rows = np.frombuffer(file.read(math.prod(shape)), np.uint8).reshape(shape)
            cells = (rows[:, start : start + field.width] for field, start in zip(fields, starts, strict=True))
            yield [field.read(each, heap, first) for field, each in zip(fields, cells, strict=True)]
