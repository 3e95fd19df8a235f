"""Describes the chunks of one snapshot's catalogue, and finds where each one's rows lie among them all."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ingest.coverage import Coverage
from ingest.readers.arrays import FileArrays
from ingest.readers.base import Header, damaged, reported_as_damaged
from ingest.readers.code_units import Units
from ingest.readers.gadget_columns import Aliases
from ingest.readers.gadget_family import CHUNK_NAME
from ingest.readers.opening import read_header
from tapservice.errors import InputError

SUBHALOES, GROUPS, MEMBERS = "Subhalo", "Group", "IDs"  # the parts
_SCAN_ROWS = 1 << 18
_MOST_SOUGHT = 1024  # a damaged header may count billions of chunks


@dataclass(frozen=True)
class Chunk:
    """The `detail` of a catalogue's header. Groups, subhaloes and ids are each split over the chunks on their own."""

    counts: Mapping[str, int]  # by part
    totals: Mapping[str, int]  # over all chunks
    units: Units
    arrays: Callable[[Header, str, Collection[str] | None], FileArrays]  # of a part: those named, or else all
    aliases: Aliases = field(default_factory=dict)
    periodic: bool = True
    has_offsets: bool = True  # of its subhaloes in the list of members
    reach: float = 0  # the largest coordinate that was seen, if no box is stated
    notes: tuple[str, ...] = ()

    def own_name(self, name: str) -> str:
        return next((own for own, usual in self.aliases.items() if usual == name), name)


def check_counts(header: Header) -> Header:
    chunk: Chunk = header.detail
    for part, count in chunk.counts.items():
        if part in header.parts and not 0 <= count <= chunk.totals[part]:
            cause = f"it counts {count:,} rows of the part {part}, but {chunk.totals[part]:,} in all chunks"
            raise damaged(header.path, header.format, cause)
    return header


def scan(header: Header, part: str, *names: str) -> Iterator[list[np.ndarray]]:
    """Yield slices of some integer arrays, given by their usual names."""
    chunk: Chunk = header.detail
    if not chunk.counts[part]:
        return
    own = [chunk.own_name(name) for name in names]
    with reported_as_damaged(header.path, header.format):
        for values in chunk.arrays(header, part, own).slices(_SCAN_ROWS):
            yield [values[name].astype(np.int64) for name in own]


class Catalogue:
    """One snapshot's chunks: those that were named, and any others that lie beside them."""

    def __init__(self, named: Sequence[Header], published: Coverage | None = None) -> None:
        self._first = named[0]
        self._published = published
        self._headers: dict[int | None, Header | None] = {header.chunk: header for header in named}
        self.numbers = range(self._first.chunk_count or 1)

    def chunk(self, number: int) -> Header | None:
        if len(self.numbers) == 1:
            return self._first
        if number not in self._headers:
            self._headers[number] = self._beside(number)
        return self._headers[number]

    def filled_chunk(self, part: str) -> Header | None:
        found = map(self.chunk, self.numbers[:_MOST_SOUGHT])
        return next((each for each in found if each and part in each.parts and each.detail.counts[part]), None)

    def _beside(self, number: int) -> Header | None:
        path = self._first.path
        if not (found := re.search(CHUNK_NAME, path.name)):
            return None
        name = f"{path.name[: found.start('chunk')]}{number}{path.name[found.end('chunk') :]}"
        try:
            other = read_header(path.with_name(name), format=self._first.format)
        except InputError:
            return None
        marks = ((each.detail.totals, each.chunk_count, each.aexp) for each in (self._first, other))
        return other if next(marks) == next(marks) else None

    def first_row(self, header: Header, part: str) -> int | None:
        """Return the number over all chunks of a chunk's first row, if all those before it or after it are counted."""
        count, total = header.detail.counts[part], header.detail.totals[part]
        if count in (0, total):
            return 0
        if header.chunk is None or header.chunk not in self.numbers:
            return None
        held, start, rows = self._published, 0, 0
        if held and held.chunks.bit_count() == held.chunks.bit_length() <= header.chunk:
            start, rows = held.chunks.bit_length(), held.rows
        if (before := self._rows(range(start, header.chunk), part)) is not None:
            return rows + before
        after = self._rows(self.numbers[header.chunk :], part)
        return total - after if after is not None and after <= total else None

    def _rows(self, numbers: range, part: str) -> int | None:
        rows = 0
        for number in numbers:
            if (header := self.chunk(number)) is None:
                return None
            rows += header.detail.counts[part]
        return rows
