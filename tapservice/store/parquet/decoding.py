"""Reads row groups. Every byte that Arrow decodes has first been compared with a checksum in the manifest."""

import io
import os
from collections.abc import Generator, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tapservice.formats.packing import NATIVE
from tapservice.formats.rows import arrow_schema
from tapservice.store.parquet.cache import CACHE
from tapservice.store.parquet.errors import ChecksumError
from tapservice.store.parquet.leases import OpenFile
from tapservice.store.parquet.manifest import FileSet, Manifest, read_checked
from tapservice.utils.pipelines import core_count, ordered_map

BATCH_ROWS = 131_072  # a little more than DuckDB gives one thread at a time
BATCH_BYTES = 8 * 2**20
_PARSED_FOOTER = 10  # times its size on disk


class Bounds(NamedTuple):
    """What each row group holds in a column of numbers."""

    lows: np.ndarray
    highs: np.ndarray
    has_nulls: np.ndarray


class GroupList:
    """The row groups of some sets of files with the same columns, numbered from 0."""

    def __init__(self, sets: Sequence[tuple[Manifest, FileSet]]) -> None:
        self.sets = sets
        self.columns = {each.name: each.column for each in sets[0][1].columns}
        self.files = [(manifest, files, number) for manifest, files in sets for number in range(len(files.files))]
        self.set_starts = np.cumsum([0, *(sum(each.group_count for each in files.files) for _, files in sets)])
        self._file_starts = np.cumsum([0, *(files.files[number].group_count for _, files, number in self.files)])
        self._key = object()

    def __len__(self) -> int:
        return int(self._file_starts[-1])

    @cached_property
    def row_counts(self) -> np.ndarray:
        return np.concatenate([Manifest.chunks(*each)["rows"][:, 0].astype(np.int32) for each in self.files])

    def bounds(self, name: str) -> Bounds:
        def gathered() -> Bounds:
            places = {id(files): [each.name for each in files.columns].index(name) for _, files in self.sets}
            chunks = np.concatenate(
                [manifest.chunks(files, number)[:, places[id(files)]].copy() for manifest, files, number in self.files]
            )
            kind = NATIVE[self.columns[name].type]  # in which a large table's ranges still fit the cache
            if kind.kind == "f":
                lows, highs = (chunks[end].view(np.float64).astype(kind) for end in ("low", "high"))
            else:
                limits = np.iinfo(kind)
                lows, highs = (chunks[end].clip(limits.min, limits.max).astype(kind) for end in ("low", "high"))
            return Bounds(lows, highs, chunks["nulls"] > 0)

        return CACHE.get((self._key, name), gathered, lambda found: sum(each.nbytes for each in found))

    def read(self, names: Sequence[str], numbers: np.ndarray | None = None) -> Generator[pa.RecordBatch, None, None]:
        """Yield some columns of the row groups with these ascending numbers, or of all. A batch has whole groups."""
        schema = arrow_schema([self.columns[name] for name in names])
        pieces = self._pieces(names, np.arange(len(self)) if numbers is None else numbers)
        return ordered_map(lambda piece: piece(schema), pieces, core_count(), ahead=2, wait=False)

    def _pieces(self, names: Sequence[str], numbers: np.ndarray) -> Iterator[partial[pa.RecordBatch]]:
        cuts = numbers.searchsorted(self._file_starts)
        for index in np.flatnonzero(np.diff(cuts)).tolist():
            file = _DataFile(*self.files[index], names)
            groups: list[int] = []
            rows = size = 0
            for group in (numbers[cuts[index] : cuts[index + 1]] - self._file_starts[index]).tolist():
                if rows >= BATCH_ROWS or size >= BATCH_BYTES:
                    yield partial(file.decode, groups)
                    groups, rows, size = [], 0, 0
                groups.append(group)
                rows, size = rows + file.row_counts[group], size + file.plain_sizes[group]
            yield partial(file.decode, groups)


class _DataFile:
    """An open file whose size and footer are right, even if no column will be read."""

    def __init__(self, manifest: Manifest, files: FileSet, number: int, names: Sequence[str]) -> None:
        self._stored = stored = files.files[number]
        self._file = file = OpenFile(f"{manifest.folder}/{stored.name}")
        if (size := os.fstat(file.descriptor).st_size) != stored.size:
            raise ChecksumError(f"{file.path} has {size} bytes, and not {stored.size}")
        self._footer = read_checked(file, size - stored.footer_size, stored.footer_size, stored.footer_crc)
        self._chunks = CACHE.get(
            ("chunks", stored.sha256), lambda: manifest.chunks(files, number), lambda found: found.nbytes
        )
        places = {each.name: place for place, each in enumerate(files.columns)}
        self._places = [places[name] for name in names]
        self.row_counts = self._chunks["rows"][:, 0].tolist()
        self.plain_sizes = self._chunks["plain"][:, self._places].sum(axis=1).tolist()

    def decode(self, groups: list[int], schema: pa.Schema) -> pa.RecordBatch:
        count = sum(self.row_counts[each] for each in groups)
        if not self._places:
            return pa.record_batch([pa.nulls(count)], ["none"]).select([])
        arrays: dict[int, pa.Array] = {}
        data: dict[int, bytes] = {}
        chunks = self._chunks[groups][:, self._places].T.tolist()
        for place, kind, records in zip(self._places, schema.types, chunks, strict=True):
            ends = {end for _, low, high, *_, nulls in records for end in (low, None if nulls else high)}
            if len(ends) == 1 and pa.types.is_integer(kind):  # equal floats could still differ in the sign of zero
                arrays[place] = pa.repeat(pa.scalar(ends.pop(), kind), count)
            else:
                data |= {offset: read_checked(self._file, offset, size, crc) for offset, _, _, size, crc, *_ in records}
        if data:
            places = sorted({*self._places} - arrays.keys())
            reader = pq.ParquetReader()
            source = pa.PythonFile(_CheckedBytes(data, self._stored.size), "r")
            reader.open(source, metadata=self._metadata(), pre_buffer=False)
            decoded = reader.read_row_groups(groups, places, use_threads=False).columns
            for place, column in zip(places, decoded, strict=True):
                arrays[place] = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        return pa.RecordBatch.from_arrays([arrays[place] for place in self._places], schema=schema)

    def _metadata(self) -> pq.FileMetaData:
        return CACHE.get(
            ("footer", self._stored.sha256),
            lambda: pq.read_metadata(pa.BufferReader(self._footer)),
            lambda _: _PARSED_FOOTER * len(self._footer),
        )


class _CheckedBytes(io.RawIOBase):
    """Stands for a file of which Arrow reads only whole column chunks, which are given by their offsets."""

    def __init__(self, chunks: dict[int, bytes], size: int) -> None:
        self._chunks, self._size, self._position = chunks, size, 0

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        return self._chunks.pop(self._position)
