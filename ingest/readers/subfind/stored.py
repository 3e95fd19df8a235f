"""Reads the arrays of the binary catalogues, each of which is one run of bytes in a file."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ingest.readers.arrays import ArrayField, FileArrays, Slice
from ingest.readers.base import Header
from ingest.readers.fortran_records import read_rows


@dataclass(frozen=True, kw_only=True)
class StoredArray(ArrayField):
    path: Path
    offset: int

    def read(self, format: str, start: int, stop: int) -> np.ndarray:
        return read_rows(self.path, format, self.dtype, self.width, self.offset, start, stop)


def stored_arrays(
    stored: Mapping[str, Sequence[StoredArray]], header: Header, part: str, names: Collection[str] | None
) -> FileArrays:
    """Given the arrays of each part, this is a `Chunk.arrays`."""
    rows = header.detail.counts[part]
    fields = [each for each in stored.get(part, ()) if names is None or each.name in names]

    def slices(step: int) -> Iterator[Slice]:
        for start in range(0, rows, step):
            yield {each.name: each.read(header.format, start, min(start + step, rows)) for each in fields}

    return FileArrays(rows, [ArrayField(each.name, each.dtype, each.width) for each in fields], slices)
