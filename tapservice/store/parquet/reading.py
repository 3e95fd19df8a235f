"""Finds the row groups that may hold some rows, and reads them. It needs neither Django nor a database."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa

from tapservice.config import get_config
from tapservice.errors import CosmotapError
from tapservice.metadata import ParquetStorage
from tapservice.metadata.row_filters import EVERY_ROW, AllOf, AnyOf, InRanges, RowFilter
from tapservice.store.layout import is_number
from tapservice.store.parquet.cache import CACHE
from tapservice.store.parquet.decoding import GroupList
from tapservice.store.parquet.errors import reporting_damage
from tapservice.store.parquet.leases import OpenFile, lease
from tapservice.store.parquet.manifest import Manifest, load_manifest
from tapservice.store.parquet.ranges import Ranges

# An index is read only while it may still rule out this share of the row groups.
_WORTH_SKIPPING = 0.2
_SCATTERED = 0.75  # the share that is left


@dataclass(frozen=True)
class TableFiles:
    """All that another process needs to read a table."""

    title: str  # for messages
    folder: Path
    storage: ParquetStorage


def locate(title: str, storage: ParquetStorage) -> TableFiles:
    if (folder := get_config().parquet_folder) is None:
        raise CosmotapError(f"{title} lies in Parquet files, but parquet_dir is not set. The operator must set it.")
    return TableFiles(title, folder, storage)


@dataclass(frozen=True)
class OpenTable:
    """A table's files, which are not deleted for as long as this is referred to."""

    title: str
    leases: list[OpenFile]
    manifests: list[Manifest]
    groups: GroupList


def open_table(files: TableFiles) -> OpenTable:
    folders = [f"{files.folder}/{part}" for part in files.storage.parts]
    with reporting_damage(files.title):
        leases = [lease(files.title, folder) for folder in folders]
        manifests = [load_manifest(*each) for each in zip(folders, leases, files.storage.checksums, strict=True)]
    groups = _cached((files.folder, files.storage), [(each, each.rows) for each in manifests])
    return OpenTable(files.title, leases, manifests, groups)


def _cached(key: tuple, sets: list) -> GroupList:
    def size_of(groups: GroupList) -> int:
        return 8 * len(groups) + 800 * len(groups.files) + 1000 * len(groups.columns) * len(sets)

    return CACHE.get(key, lambda: GroupList(sets), size_of)


@dataclass(frozen=True, eq=False)
class RowGroups:
    """Some of a table's row groups, in the stored order. Columns go by their `sql_name`.

    They can be read for as long as this is referred to, even if the table is dropped or replaced.
    """

    _table: OpenTable
    _numbers: np.ndarray

    def __len__(self) -> int:
        return len(self._numbers)

    @cached_property
    def row_count(self) -> int:
        with reporting_damage(self._table.title):
            return int(self._table.groups.row_counts[self._numbers].sum())

    def stored_bytes(self, columns: Sequence[str]) -> int:
        """Estimate the size of these columns on disk, from their average in the table."""
        names, sets = set(columns), [each.rows for each in self._table.manifests]
        total = sum(column.size for files in sets for column in files.columns if column.name in names)
        return total * self.row_count // max(sum(files.row_count for files in sets), 1)

    def numbered(self) -> Iterator[tuple[int, "RowGroups"]]:
        """Yield each row group alone, after the number of its first row in the whole table."""
        with reporting_damage(self._table.title):
            counts = self._table.groups.row_counts
        for index, first in enumerate((np.cumsum(counts) - counts)[self._numbers].tolist()):
            yield first, RowGroups(self._table, self._numbers[index : index + 1])

    def read(self, columns: Sequence[str]) -> Generator[pa.RecordBatch, None, None]:
        """Yield all their rows. It can be called again. Damage is a CosmotapError that names the table."""
        with reporting_damage(self._table.title):
            yield from self._table.groups.read(columns, self._numbers)


def select_row_groups(files: TableFiles, row_filter: RowFilter = EVERY_ROW) -> RowGroups:
    table = open_table(files)
    search = _Search(table)
    with reporting_damage(files.title):
        # Ranges cost next to nothing, and may leave so few row groups that no index is worth reading.
        chosen = search.matching(row_filter, np.ones(len(table.groups), bool), use_indexes=False)
        if search.has_met_an_index and np.count_nonzero(chosen) > 1:
            chosen = search.matching(row_filter, chosen, use_indexes=True)
    return RowGroups(table, np.flatnonzero(chosen))


class _Search:
    def __init__(self, table: OpenTable) -> None:
        self._table, self._groups = table, table.groups
        self._ranges: dict[InRanges, Ranges] = {}
        self.has_met_an_index = False

    def matching(self, test: RowFilter, among: np.ndarray, use_indexes: bool) -> np.ndarray:
        """Return, for each row group, whether it is `among` the candidates and may hold a row that passes."""
        if isinstance(test, AllOf):
            for each in test.filters:
                among = self.matching(each, among, use_indexes)
            return among
        if isinstance(test, AnyOf):
            found = np.zeros_like(among)
            for each in test.filters:
                found |= self.matching(each, among & ~found, use_indexes)
            return found
        if not is_number(column := self._groups.columns[test.column]):
            return among
        if test not in self._ranges:
            self._ranges[test] = Ranges(test, column.type)
            self.has_met_an_index |= any(each.indexes.get(test.column) for each in self._table.manifests)
        bounds = self._groups.bounds(test.column)
        found = self._ranges[test].overlap(bounds.lows, bounds.highs, among)
        if use_indexes:
            for manifest, part in zip(
                self._table.manifests, np.split(found, self._groups.set_starts[1:]), strict=False
            ):
                if (index := manifest.indexes.get(test.column)) and np.count_nonzero(part) > 1:
                    entries = _cached((manifest.folder, test.column), [(manifest, index)])
                    _narrow(part, entries, self._ranges[test])
        return found | (among & bounds.has_nulls) if test.or_null else found


def _narrow(candidates: np.ndarray, index: GroupList, ranges: Ranges) -> None:
    """Strike out the row groups of a part that its index does not list for these values, unless that would not pay."""
    bounds, count = index.bounds("value"), np.count_nonzero(candidates)
    blocks = np.flatnonzero(ranges.overlap(bounds.lows, bounds.highs))
    if len(blocks) > count:  # a row group of an index takes about as long to read as one of the table
        return
    unlisted, entries, entries_read = candidates.copy(), index.row_counts[blocks].sum(), 0
    with closing(index.read(["value", "group"], blocks)) as batches:
        for batch in batches:
            values, groups = (each.to_numpy() for each in batch.columns)
            unlisted[groups[ranges.contain(values)]] = False
            share, entries_read = np.count_nonzero(unlisted) / count, entries_read + len(values)
            # Values that have struck so many row groups are scattered, and the rest will strike as many again.
            if share < _SCATTERED and share ** (entries / entries_read) < _WORTH_SKIPPING:
                return
    candidates &= ~unlisted
