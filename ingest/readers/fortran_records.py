"""Reads files of Fortran records, and the labelled blocks that Gadget's format 2 makes of them.

A record is some bytes between two copies of their number. In format 2, a record of 8 bytes with a label of four
letters precedes each block. A record is given as the range of bytes that it holds, and `order` is "<" or ">".
"""

import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ingest.readers.base import InputFile, damaged
from tapservice.errors import InputError

LABEL_BYTES = 8
_INFO_TYPES = {"FLOAT": "f4", "DOUBLE": "f8", "LONG": "i4", "LLONG": "i8"}
_MAX_RECORDS = 4096  # a run of zeros would pass for any number of empty records


@dataclass(frozen=True)
class BlockInfo:
    """What an INFO block says of another block."""

    dtype: np.dtype  # integers are signed, as it does not say
    width: int
    types: tuple[int, ...]  # of the particles that the block covers


def labelled_order(start: bytes) -> str:
    """Return the byte order of a file that begins with the label HEAD, and "" for any other."""
    return next((order for order in "<>" if start.startswith(struct.pack(f"{order}I", LABEL_BYTES) + b"HEAD")), "")


def records(file: InputFile, order: str, format: str) -> Iterator[range]:
    with file.path.open("rb") as stream:
        for _ in range(_MAX_RECORDS):
            if not (before := stream.read(4)):
                return
            start = stream.tell()
            # The length of a record of 4 GiB or more has overflowed.
            stops = range(start + struct.unpack(f"{order}I", before.ljust(4))[0], file.size - 3, 2**32)
            if not stops:
                cause = f"it is cut short: it ends after {file.size} bytes, inside the block at byte {start}"
                raise damaged(file.path, format, cause)
            for stop in stops:
                stream.seek(stop)
                if stream.read(4) == before:
                    break
            else:
                raise damaged(file.path, format, f"the lengths before and after its block at byte {start} differ")
            yield range(start, stop)
    raise damaged(file.path, format, f"it seems to have more than {_MAX_RECORDS} blocks")


def labelled_blocks(file: InputFile, order: str, format: str) -> Iterator[tuple[str, range]]:
    """Yield the blocks of a file in format 2, with their labels stripped of spaces."""
    found = records(file, order, format)
    for label in found:
        if len(label) != LABEL_BYTES:
            raise damaged(file.path, format, f"its block at byte {label.start} has no label")
        if (block := next(found, None)) is None:
            raise damaged(file.path, format, "a label has no block after it, so the file is cut short")
        yield _text(record_bytes(file.path, label)[:4]), block


def first_labels(file: InputFile, count: int = 8) -> list[str]:
    """Return the first labels of a file in format 2, up to any damage. Any other file has none."""
    labels = []
    if order := labelled_order(file.start):
        with suppress(InputError):
            for label, _ in islice(labelled_blocks(file, order, ""), count):
                labels.append(label)
    return labels


def block_infos(path: Path, order: str, info: range) -> dict[str, BlockInfo]:
    """Return the entries of an INFO block by label, apart from those of an unknown type."""
    entry = struct.Struct(f"{order}4s8si6i")
    content = record_bytes(path, info[: entry.size * min(len(info) // entry.size, _MAX_RECORDS)])
    infos = {}
    for label, kind, width, *present in entry.iter_unpack(content):
        # An N marks a block with several values for each row.
        if (code := _INFO_TYPES.get(_text(kind).removesuffix("N"))) and width > 0:
            infos[_text(label)] = BlockInfo(np.dtype(order + code), width, tuple(np.flatnonzero(present).tolist()))
    return infos


def record_bytes(path: Path, record: range) -> bytes:
    with path.open("rb") as stream:
        stream.seek(record.start)
        return stream.read(len(record))


def read_rows(path: Path, format: str, dtype: DTypeLike, width: int, offset: int, start: int, stop: int) -> NDArray:
    """Return some rows of the array that begins at a byte. It has two dimensions if its width is not 1."""
    count = (stop - start) * width
    values = np.fromfile(path, dtype, count, offset=offset + start * width * np.dtype(dtype).itemsize)
    if len(values) < count:
        raise damaged(path, format, "it was cut short while it was being read")
    return values if width == 1 else values.reshape(-1, width)


def _text(letters: bytes) -> str:
    return letters.decode("latin-1").strip(" \0")
