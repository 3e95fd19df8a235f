"""Writes a FITS binary table. FITS holds only printable ASCII, so other characters get Python's escapes."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tapservice.errors import LimitError
from tapservice.formats import packing
from tapservice.formats.arrays import elements_of, fixed_count, is_variable, logical_bytes, number_values
from tapservice.formats.packing import BIG_ENDIAN, BYTE, RowPacker
from tapservice.formats.rows import Result
from tapservice.formats.writers.buffering import BufferedRows, buffered, padded
from tapservice.formats.writers.cells import OVERFLOW_NOTE, change_where
from tapservice.metadata import Column, DataType
from tapservice.metadata.origin import DataOrigin
from tapservice.utils.names import unique_name

BLOCK = 2880
CARD = 80
ESCAPED_KEYWORD = "TESCP"
_MAX_COLUMNS = 999
_MAX_NAME_LENGTH = 68
_DESCRIPTOR = np.dtype(">i8")
_UNPRINTABLE = "[^ -~]"
_REPEATED_ITEMS = ("creator", "is_derived_from")
_CODES = {
    DataType.BOOLEAN: "L",
    DataType.SMALLINT: "I",
    DataType.INTEGER: "J",
    DataType.BIGINT: "K",
    DataType.REAL: "E",
    DataType.DOUBLE: "D",
    DataType.TEXT: "A",
}

Card = tuple[str, bool | int | float | str]


@dataclass
class _OutputField:
    column: Column
    stored: DataType
    repeat: int  # characters or values in a cell; at most, in an array of varying length
    null: int | None = None
    escaped: bool = False
    heap_position: int = 0

    @property
    def dtype(self) -> np.dtype:
        return BYTE if self.stored in (DataType.BOOLEAN, DataType.TEXT) else BIG_ENDIAN[self.stored]

    @property
    def width(self) -> int:
        return 2 * _DESCRIPTOR.itemsize if is_variable(self.column) else self.repeat * self.dtype.itemsize

    def values(self, array: pa.Array) -> np.ndarray:
        if self.stored is DataType.TEXT:
            return padded(_escape_cells(array) if self.escaped else array, self.repeat)
        elements = elements_of(self.column, array)
        if self.stored is DataType.BOOLEAN:
            return logical_bytes(elements, b"\0")
        return number_values(self.stored, elements.cast(pa.int64()) if self.null else elements, self.null or 0)

    def pack(self, packer: RowPacker, array: pa.Array) -> None:
        if not is_variable(self.column):
            packer.fixed(self.values(array).reshape(len(array), -1), self.dtype)
            return
        counts = packing.list_lengths(array)
        positions = self.heap_position + packing.offsets_from(counts) * self.dtype.itemsize
        self.heap_position = int(positions[-1])
        packer.fixed(counts, _DESCRIPTOR)
        packer.fixed(positions[:-1], _DESCRIPTOR)


def write(result: Result) -> Iterator[bytes]:
    if len(result.columns) > _MAX_COLUMNS:
        raise LimitError(f"A FITS table holds at most {_MAX_COLUMNS} columns. Select fewer, or ask for VOTable.")
    with buffered(result) as rows:
        fields = [_output_field(column, index, rows) for index, column in enumerate(result.columns)]
        in_heap = {index: field for index, field in enumerate(fields) if is_variable(field.column)}
        heap_bytes = 0
        for index, field in in_heap.items():
            field.heap_position = heap_bytes
            heap_bytes += rows.elements[index] * field.dtype.itemsize
        width = sum(field.width for field in fields)
        primary = _header([("SIMPLE", True), ("BITPIX", 8), ("NAXIS", 0), ("EXTEND", True)])
        yield primary + _header(_table_cards(result, fields, width, rows.count, heap_bytes))
        for batch in rows.batches(width):
            packer = RowPacker(batch.num_rows)
            for field, array in zip(fields, batch.columns, strict=True):
                field.pack(packer, array)
            yield bytes(packer.packed())
        for index, field in in_heap.items():
            for batch in rows.batches():
                yield field.values(batch.column(index)).astype(field.dtype).tobytes()
        yield bytes(-(width * rows.count + heap_bytes) % BLOCK)


def _output_field(column: Column, index: int, rows: BufferedRows) -> _OutputField:
    field = _OutputField(column, column.type, rows.longest[index] if is_variable(column) else 1)
    if column.type is DataType.TEXT:
        field.escaped = any(
            pc.match_substring_regex(batch.column(index), _UNPRINTABLE).true_count for batch in rows.batches()
        )
        lengths = (pc.max(pc.binary_length(_escape_cells(batch.column(index)))).as_py() for batch in rows.batches())
        field.repeat = max(length or 1 for length in (lengths if field.escaped else [rows.longest[index]]))
    elif not is_variable(column):
        field.repeat = fixed_count(column)
    if column.type.is_integer and rows.null_values[index]:
        field.null = _unused_integer(column, index, rows)
        if field.null is None:
            field.stored, field.null = DataType.BIGINT, np.iinfo(np.int64).min
    return field


def _unused_integer(column: Column, index: int, rows: BufferedRows) -> int | None:
    """Return the lowest negative value of the column's type that no row holds."""
    window = 1 << 15
    for low in range(np.iinfo(packing.NATIVE[column.type]).min, 0, window):
        used = np.zeros(window, bool)
        for batch in rows.batches():
            values = packing.to_numpy(elements_of(column, batch.column(index)), 0).astype(np.int64)
            used[values[(values >= low) & (values < low + window)] - low] = True
        if not used.all():
            return low + int(used.argmin())
        if column.type is not DataType.BIGINT:
            break
    return None


def _escape(text: str) -> str:
    return text.encode("unicode_escape").decode()


def _escape_cells(text: pa.Array) -> pa.Array:
    return change_where(
        text,
        pc.match_substring_regex(text, _UNPRINTABLE + r"|\\"),
        lambda cells: pa.array(map(_escape, cells.to_pylist()), pa.string()),
    )


def _table_cards(result: Result, fields: list[_OutputField], width: int, count: int, heap_bytes: int) -> Iterator[Card]:
    yield "XTENSION", "BINTABLE"
    yield from [("BITPIX", 8), ("NAXIS", 2), ("NAXIS1", width), ("NAXIS2", count)]
    yield from [("PCOUNT", heap_bytes), ("GCOUNT", 1), ("TFIELDS", len(fields))]
    yield from [("EXTNAME", "result"), ("LONGSTRN", "OGIP 1.0")]
    taken = {field.column.name for field in fields}
    for number, field in enumerate(fields, 1):
        yield from ((f"{key}{number}", value) for key, value in _column_cards(field, taken) if value)
    if any(field.escaped for field in fields):
        yield "COMMENT", rf"{ESCAPED_KEYWORD}n = T: that column's text has backslash escapes, such as \xe9."
    yield from ((f"HIERARCH PARAM {_printable(param.name)} ", param.value) for param in result.params)
    if result.query:
        yield "QUERY", _exactly(result.query)
    yield from ((f"WARN{number}", warning) for number, warning in enumerate(result.warnings, 1))
    if result.origin:
        yield from _origin_cards(result.origin)
    yield "OVERFLOW", result.overflowed
    if result.overflowed:
        yield "COMMENT", OVERFLOW_NOTE


def _origin_cards(origin: DataOrigin) -> Iterator[Card]:
    """Number the simulations, and the items that may repeat, since readers keep one card for each keyword."""
    items = [*origin.request_items(), *origin.service_items()]
    for number, simulation in enumerate(origin.simulations, 1):
        counts: Counter[str] = Counter()
        for name, text in simulation.items(origin.address):
            counts[name] += 1
            items.append((f"SIM{number} {name}{counts[name] if name in _REPEATED_ITEMS else ''}", text))
    yield "COMMENT", r"The texts of DATA_ORIGIN have backslash escapes, such as \xe9."
    yield from ((f"HIERARCH DATA_ORIGIN {name} ", _exactly(text)) for name, text in items)


def _exactly(text: str) -> str:
    """Also escape what astropy drops: a final & or space, and the rest of a card after a quote and a slash."""
    return re.sub("[& ]$|'(?= */)", lambda found: rf"\x{ord(found[0]):02x}", _escape(text))


def _column_cards(field: _OutputField, taken: set[str]) -> list[Card]:
    column, code = field.column, _CODES[field.stored]
    name, description = column.name, column.description
    if _printable(name).strip() != name or len(name.replace("'", "''")) > _MAX_NAME_LENGTH:
        name = unique_name(re.sub(r"\W", "_", name, flags=re.ASCII)[: _MAX_NAME_LENGTH - 4], taken, ignore_case=False)
        taken.add(name)
        description = f"{description} (named {column.name} in the query)".lstrip()
    has_axes = "x" in column.arraysize and not is_variable(column)
    return [
        ("TTYPE", name),
        ("TFORM", f"1Q{code}({field.repeat})" if is_variable(column) else f"{field.repeat}{code}"),
        ("TDIM", f"({column.arraysize.replace('x', ',')})" if has_axes else ""),
        ("TNULL", field.null or 0),
        ("TUNIT", column.unit),
        ("TUCD", column.ucd),
        ("TUTYP", column.utype),
        ("TXTYP", column.xtype),
        ("TCOMM", description),
        (ESCAPED_KEYWORD, field.escaped),
    ]


def _printable(text: str) -> str:
    return re.sub(_UNPRINTABLE, lambda found: _escape(found[0]), text)


def _header(cards: Iterator[Card] | list[Card]) -> bytes:
    text = "".join(line.ljust(CARD) for key, value in cards for line in _card_lines(key, value)) + "END"
    return text.ljust(len(text) + -len(text) % BLOCK).encode("ascii")


def _card_lines(key: str, value: bool | int | float | str) -> Iterator[str]:
    start = f"{key:<8}= "
    if key == "COMMENT":
        yield f"COMMENT {value}"
    elif isinstance(value, str):
        rest = _printable(value).replace("'", "''").ljust(8)
        while len(start) + len(rest) + 2 > CARD:
            piece = rest[: CARD - len(start) - 3]
            piece = piece[:-1] if piece.count("'") % 2 else piece  # a doubled quote stays on one card
            yield f"{start}'{piece}&'"
            start, rest = "CONTINUE  ", rest[len(piece) :]
        yield f"{start}'{rest}'"
    else:
        yield start + ("FT"[value] if isinstance(value, bool) else str(value).upper()).rjust(20)
