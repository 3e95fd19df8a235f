"""Reads a table from a file of any general format, which it recognises by content."""

import importlib
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from tapservice.errors import InputError
from tapservice.formats.limits import UNLIMITED, SizeLimits
from tapservice.formats.readers.table import FileTable, check_size, file_errors
from tapservice.formats.sniffing import SIGNATURES, START_BYTES, compression_of, format_of, unpacked
from tapservice.formats.text import TextOptions, TextTable, read_delimited
from tapservice.utils.spill import SpillFile

_TEXT_FORMATS = ("text", "csv", "tsv")
# Each signature's name is also a module here, with `open_table(path, part, limits) -> RawTable` or `open_stream`.
TABLE_FORMATS = (*SIGNATURES, *_TEXT_FORMATS)


def read_table(
    path: Path,
    *,
    label: str,
    format: str | None = None,
    part: str | None = None,
    max_bytes: int | None = None,
    room: SizeLimits = UNLIMITED,
    options: TextOptions | None = None,
    memory_mb: int | None = None,
    spill: SpillFile | None = None,
    trusted: bool = False,
) -> FileTable | TextTable:
    """Read and check the whole file. The rows can then be read again and again, until they are closed.

    `label` stands for the path in messages. `part` picks one of several tables, by name or by number from 1.
    `max_bytes` limits the size once unpacked, and `room` the size once stored. `options` and `memory_mb` are for
    text. VOTable and ECSV files that share a `spill` file share its memory.

    `trusted` is for the operator's files, and never for uploads. The files that an HDF5 file names are then opened,
    large unsigned integers keep their bits (see `Column.unsigned`), and rows may be checked only as they are read.
    """
    format = format.lower() if format else recognise(path, label)
    if format not in TABLE_FORMATS:
        raise InputError(f"There is no table format {format!r}. Choose one of {', '.join(TABLE_FORMATS)}.")
    if part and format in (*_TEXT_FORMATS, "ecsv", "parquet", "arrow"):
        raise InputError(f"{label} holds one table only, so it has no part {part!r}. Leave out the part.")
    if format in _TEXT_FORMATS:
        return read_delimited(
            path, label=label, options=options or TextOptions(), memory_mb=memory_mb, max_bytes=max_bytes, room=room
        )
    reader = importlib.import_module(f"{__name__}.{format}")
    with ExitStack() as resources, file_errors(label, path):
        check_size(path.stat().st_size, max_bytes)
        if format == "votable":  # a stream, so damage is found before the rest is decompressed
            plain, raw = path, reader.open_stream(partial(_chunks, path, max_bytes), part, room)
        elif format == "hdf5":
            if compression := _compression(path):
                raise InputError(f"it is HDF5 that was compressed as a whole, with {compression}. Unpack it first.")
            plain, raw = path, reader.open_table(path, part, room, trusted)
        else:
            plain = _uncompressed(path, max_bytes, resources)
            raw = reader.open_table(plain, part, room)
        check_size(raw.least_bytes, max_bytes)
        return FileTable(raw, label, plain, max_bytes, room, resources.pop_all(), spill, trusted)


def recognise(path: Path, label: str) -> str:
    """Return the file's format, one of TABLE_FORMATS. Whatever has no signature counts as "text"."""
    with file_errors(label, path), path.open("rb") as file:
        return format_of(unpacked(file).read(START_BYTES))


def _chunks(path: Path, max_bytes: int | None, size: int = 1 << 20) -> Iterator[bytes]:
    total = 0
    with path.open("rb") as file, unpacked(file) as stream:
        while chunk := stream.read(size):
            check_size(total := total + len(chunk), max_bytes)
            yield chunk


def _compression(path: Path) -> str | None:
    with path.open("rb") as file:
        return compression_of(file.read(START_BYTES))


def _uncompressed(path: Path, max_bytes: int | None, resources: ExitStack) -> Path:
    """Return the path of the file or of an uncompressed copy, which has no name, so that it goes with the process."""
    if not _compression(path):
        return path
    plain = resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    plain.writelines(_chunks(path, max_bytes))
    plain.flush()
    return Path(f"/proc/self/fd/{plain.fileno()}")
