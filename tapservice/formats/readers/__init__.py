"""Reads a table from a file of any general format, which it recognises by content."""

import gzip
import importlib
import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from io import BufferedIOBase
from pathlib import Path

from tapservice.errors import InputError
from tapservice.formats.readers.table import FileTable, blamed_on, check_size
from tapservice.formats.room import UNLIMITED, Room
from tapservice.formats.text import TextOptions, TextTable, read_delimited
from tapservice.utils.spill import SpillFile

_HEAD_BYTES = 4096
_GZIP = b"\x1f\x8b"
# Each name is also a module here, with a function `open_table(path, part, room) -> RawTable`, or `open_stream`.
_SIGNATURES = {
    "votable": rb"\s*<(\?|!--|!DOCTYPE|(\w+:)?VOTABLE|html)",
    "fits": rb"SIMPLE  =",
    "parquet": rb"PAR1[^\w,;\t\r\n ]",
    "ecsv": rb"\s*#\s*%ECSV",
    "hdf5": rb"(?s)(|.{512}|.{1024}|.{2048})\x89HDF",
}
_TEXT_FORMATS = ("text", "csv", "tsv")
TABLE_FORMATS = (*_SIGNATURES, *_TEXT_FORMATS)


def read_table(
    path: Path,
    *,
    label: str,
    format: str | None = None,
    part: str | None = None,
    max_bytes: int | None = None,
    room: Room = UNLIMITED,
    options: TextOptions | None = None,
    memory_mb: int | None = None,
    spill: SpillFile | None = None,
) -> FileTable | TextTable:
    """Read and check the whole file. The rows can then be read again and again, until they are closed.

    `label` stands for the path in messages. `part` picks one of several tables, by name or by number from 1.
    `max_bytes` limits the size once unpacked, and `room` the size once stored. `options` and `memory_mb` are for
    text. VOTable and ECSV files that share a `spill` file share its memory.
    """
    format = format.lower() if format else recognise(path, label)
    if format not in TABLE_FORMATS:
        raise InputError(f"There is no table format {format!r}. Choose one of {', '.join(TABLE_FORMATS)}.")
    if part and format in (*_TEXT_FORMATS, "ecsv", "parquet"):
        raise InputError(f"{label} holds one table only, so it has no part {part!r}. Leave out the part.")
    if format in _TEXT_FORMATS:
        return read_delimited(
            path, label=label, options=options or TextOptions(), memory_mb=memory_mb, max_bytes=max_bytes, room=room
        )
    reader = importlib.import_module(f"{__name__}.{format}")
    with ExitStack() as resources, blamed_on(label, path):
        check_size(path.stat().st_size, max_bytes)
        if format == "votable":  # a stream, so a fault in a packed one is found before the rest is unpacked
            plain, raw = path, reader.open_stream(partial(_chunks, path, max_bytes), part, room)
        else:
            plain = _unpack(path, max_bytes, resources) if _is_gzip(path) else path
            raw = reader.open_table(plain, part, room)
        check_size(raw.least_bytes, max_bytes)
        return FileTable(raw, format, label, plain, max_bytes, room, resources.pop_all(), spill)


def recognise(path: Path, label: str) -> str:
    """Return the file's format, one of TABLE_FORMATS. Whatever has no signature counts as "text"."""
    with blamed_on(label, path), _open(path) as file:
        head = file.read(_HEAD_BYTES)
    if head.startswith((b"\xff\xfe", b"\xfe\xff")):
        head = head.decode("utf-16", "replace").encode()
    head = head.removeprefix(b"\xef\xbb\xbf")
    return next((name for name, signature in _SIGNATURES.items() if re.match(signature, head)), "text")


def _is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == _GZIP


def _open(path: Path) -> BufferedIOBase:
    return gzip.open(path) if _is_gzip(path) else path.open("rb")


def _chunks(path: Path, max_bytes: int | None, size: int = 1 << 20) -> Iterator[bytes]:
    with _open(path) as file:
        while chunk := file.read(size):
            check_size(file.tell(), max_bytes)
            yield chunk


def _unpack(path: Path, max_bytes: int | None, resources: ExitStack) -> Path:
    """The copy has no name of its own, so that it goes even if this process is killed."""
    plain = resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    plain.writelines(_chunks(path, max_bytes))
    plain.flush()
    return Path(f"/proc/self/fd/{plain.fileno()}")
