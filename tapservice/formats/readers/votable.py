"""Reads VOTable as a stream. astropy's reader holds the whole table, and does not notice a truncated STREAM."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from xml.parsers import expat

import pyarrow as pa
import pybase64

from tapservice.errors import InputError
from tapservice.formats.limits import UNLIMITED, SizeLimits
from tapservice.formats.params import known_params
from tapservice.formats.readers.table import OVERFLOW_WARNING, RawTable, is_part, pick_part
from tapservice.formats.readers.votable_cells import VOTableField, decode_rows
from tapservice.formats.text.layout import MAX_COLUMNS
from tapservice.metadata import Column, Param

_CHUNK_BYTES = 1 << 21
_MAX_DEPTH = 100  # each open element takes some 150 bytes, and may be written in three
_INLINE = "Save the table with its rows inside, as TABLEDATA or BINARY2."


def open_stream(chunks_of: Callable[[int], Iterable[bytes]], part: str | None, limits: SizeLimits) -> RawTable:
    document = _Document(part, limits)
    batches = document.read(chunks_of(_CHUNK_BYTES))
    first = list(itertools.islice(batches, 1))  # all FIELDs precede it
    columns = [field.column for field in document.fields]
    return RawTable(
        columns, lambda: itertools.chain(first, batches), parsed=True, notes=document.notes, params=document.params
    )


def declared_columns(text: bytes) -> list[Column]:
    """Return the columns of a document's first table."""
    document = _Document(None, UNLIMITED)
    list(document.read([text]))
    return [field.column for field in document.fields]


class _Document:
    def __init__(self, part: str | None, limits: SizeLimits) -> None:
        self.fields: list[VOTableField] = []
        self.notes: list[str] = []
        self.params: dict[str, Param] = {}
        self._part, self._limits = part, limits
        self._tables: list[str] = []
        self._open: list[str] = []  # the elements that the parser is inside, down to TABLEDATA
        self._chosen = self._in_chosen = self._failed = False
        self._declared_rows: str | None = None
        self._count = 0
        self._text: list[str] = []
        self._cells: list[str] = []
        self._whole_cells = 0  # those in rows that have ended
        self._begun_in_row = 0  # elements opened inside TABLEDATA, not counting those of finished rows
        self._has_null_flags = False
        self._base64 = b""
        self._binary = bytearray()
        self._enough_bytes = 1
        self._parser = expat.ParserCreate()
        self._parser.buffer_text = True
        self._parser.StartDoctypeDeclHandler = self._check_doctype
        self._parser.SkippedEntityHandler = lambda *_: self._check_doctype("", None, None, True)
        self._parser.CharacterDataHandler = self._text.append
        self._parser.StartElementHandler, self._parser.EndElementHandler = self._start, self._end

    def read(self, chunks: Iterable[bytes]) -> Iterator[list[pa.Array]]:
        for chunk in itertools.chain(chunks, [b""]):
            self._parser.Parse(chunk, not chunk)
            if self._open[-1:] == ["STREAM"]:
                self._take_base64()
            if self._whole_cells:
                yield self._tabledata_batch()
            if len(self._binary) >= (self._enough_bytes if chunk else 1):
                yield self._binary_batch()
            if self._unfinished_bytes() > self._limits.row_bytes:
                raise self._limits.row_too_long(f"line {self._parser.CurrentLineNumber}")
        pick_part(self._tables, self._part, self.notes)
        if self._binary or self._base64:
            raise ValueError(f"its STREAM ends inside row {self._count + 1}")
        if self._declared_rows is not None and int(self._declared_rows) != self._count:
            raise ValueError(f"it declares {self._declared_rows} rows but has {self._count}")

    def _unfinished_bytes(self) -> int:
        """Count the buffered bytes that certainly belong to one row, or to one text outside the rows."""
        return sum(map(len, self._text)) + sum(map(len, self._cells)) + self._enough_bytes // 2

    def _check_doctype(self, _name: str, _system: str | None, _public: str | None, has_declarations: bool) -> None:
        if has_declarations:
            raise InputError("it has XML entities or declarations of its own, which are not read. Save it without.")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(":")[2]
        parent = self._open[-1] if self._open else ""
        self._open.append(name)
        self._text.clear()
        if len(self._open) > _MAX_DEPTH:
            raise InputError(f"line {self._parser.CurrentLineNumber} nests elements over {_MAX_DEPTH} deep. Mend it.")
        if not parent and name != "VOTABLE":
            raise InputError(f"it is an XML document of the kind <{name}>, not a VOTable.")
        if name == "INFO" and attributes.get("name") == "QUERY_STATUS":
            self._failed = attributes.get("value") == "ERROR"
            if attributes.get("value") == "OVERFLOW":
                self.notes.append(OVERFLOW_WARNING)
        elif name in ("PARAM", "INFO"):
            # Keep those of the chosen table, and of the elements that enclose it.
            if self._in_chosen or not (self._chosen or "TABLE" in self._open):
                pair = attributes.get("name", ""), attributes.get("value", "")
                self.params |= known_params([pair], attributes.get("unit", ""))
        elif name == "RESOURCE" and self._tables and not self._chosen:
            self.params.clear()
        elif name == "TABLE":
            self._tables.append(attributes.get("name") or attributes.get("ID", ""))
            if not self._chosen and (not self._part or is_part(self._part, len(self._tables), self._tables[-1])):
                self._chosen = self._in_chosen = True
                self._declared_rows = attributes.get("nrows")
        elif self._in_chosen:
            self._start_in_table(name, parent, attributes)

    def _start_in_table(self, name: str, parent: str, attributes: dict[str, str]) -> None:
        if name == "FIELD":
            if len(self.fields) == MAX_COLUMNS:
                raise InputError(f"it has more than {MAX_COLUMNS:,} FIELDs. Leave out some columns.")
            self.fields.append(VOTableField.declared(attributes))
        elif name == "VALUES" and parent == "FIELD":
            self.fields[-1].null = attributes.get("null")
        elif name == "DATA" and not self.fields:
            raise InputError("its table has no FIELD, so its columns are unknown.")
        elif name == "TABLEDATA":
            self._parser.StartElementHandler, self._parser.EndElementHandler = self._start_cell, self._end_cell
        elif name == "STREAM":
            if "href" in attributes:
                raise InputError(f"its STREAM points to another file, which is never opened. {_INLINE}")
            if parent not in ("BINARY", "BINARY2") or attributes.get("encoding", "base64") != "base64":
                raise InputError(f"its rows are {parent} with the encoding {attributes.get('encoding')}. {_INLINE}")
            self._has_null_flags = parent == "BINARY2"
        elif parent in ("DATA", "BINARY", "BINARY2", "STREAM") and name not in ("BINARY", "BINARY2", "FITS", "INFO"):
            raise ValueError(f"<{name}> stands inside <{parent}>")

    def _end(self, _tag: str) -> None:
        name = self._open.pop()
        if name == "INFO" and self._failed:
            message = " ".join("".join(self._text).split())[:300]
            raise InputError(f"it is the result of a query that failed ({message}). Run that query again.")
        if name == "TABLE":
            self._in_chosen = False
        elif name == "DESCRIPTION" and self._in_chosen and self._open[-1] == "FIELD":
            self.fields[-1].describe("".join(self._text))
        elif name == "STREAM":
            self._take_base64()
        self._text.clear()

    def _start_cell(self, _tag: str, attributes: dict[str, str]) -> None:
        self._text.clear()
        self._begun_in_row += 1
        if self._begun_in_row > MAX_COLUMNS + _MAX_DEPTH:
            raise InputError(f"the row on line {self._parser.CurrentLineNumber} has too many elements. Mend the row.")
        if attributes and attributes.get("encoding", "none") != "none":
            raise InputError(f"a TD has an encoding of its own. {_INLINE}")

    def _end_cell(self, tag: str) -> None:
        name = tag if tag == "TD" else tag.rpartition(":")[2]
        if name == "TD":
            self._cells.append("".join(self._text))
            return
        found = len(self._cells) - self._whole_cells
        if name == "TABLEDATA" and not found:
            self._parser.StartElementHandler, self._parser.EndElementHandler = self._start, self._end
            self._end(tag)
        elif name != "TR":
            raise ValueError(f"line {self._parser.CurrentLineNumber} has a stray </{name}> among the rows")
        elif found != len(self.fields):
            raise InputError(
                f"the row that ends on line {self._parser.CurrentLineNumber} has {found} cells, but there are "
                f"{len(self.fields)} FIELDs. Mend the row."
            )
        self._whole_cells = len(self._cells)
        self._begun_in_row -= found + 1

    def _tabledata_batch(self) -> list[pa.Array]:
        end, step = self._whole_cells, len(self.fields)
        arrays = [field.from_text(self._cells[index:end:step], self._count) for index, field in enumerate(self.fields)]
        del self._cells[:end]
        self._whole_cells = 0
        self._count += end // step
        return arrays

    def _take_base64(self) -> None:
        if self._in_chosen:
            letters = self._base64 + "".join(self._text).encode().translate(None, b" \t\r\n")
            whole = len(letters) - len(letters) % 4
            self._base64 = letters[whole:]
            # Some writers pad in mid-stream.
            for piece in re.findall(rb"[^=]+=*|=+", letters[:whole]) if b"=" in letters else [letters[:whole]]:
                self._binary += pybase64.b64decode(piece, validate=True)
        self._text.clear()

    def _binary_batch(self) -> list[pa.Array]:
        arrays, used = decode_rows(self.fields, bytes(self._binary), self._has_null_flags)
        del self._binary[:used]
        self._enough_bytes = 2 * len(self._binary) + 1  # a very long row is not tried again at every chunk
        self._count += len(arrays[0])
        return arrays
