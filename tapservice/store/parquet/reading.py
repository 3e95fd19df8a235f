"""Finds the row groups that may hold some rows, and reads them. It needs neither Django nor a database."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from tapservice.config import get_config
from tapservice.metadata import ParquetStorage
from tapservice.metadata.row_filters import EVERY_ROW, AllOf, AnyOf, RowFilter


@dataclass(frozen=True)
class TableFiles:
    """All that another process needs to read a table."""

    title: str  # for messages
    folder: Path
    storage: ParquetStorage


def locate(title: str, storage: ParquetStorage) -> TableFiles:
    folder = get_config().parquet_folder
    assert folder
    return TableFiles(title, folder, storage)


@dataclass(frozen=True)
class RowGroups:
    """Some of a table's row groups, in the stored order. Columns go by their `sql_name`."""

    _groups: Sequence[tuple[Path, int, int]]

    def __len__(self) -> int:
        return len(self._groups)

    @property
    def row_count(self) -> int:
        return sum(rows for _, _, rows in self._groups)

    def stored_bytes(self, columns: Sequence[str]) -> int:
        return self.row_count * 4 * len(columns)

    def read(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """Yield all their rows. It can be called again. Damage is a CosmotapError that names the table."""
        import pyarrow.parquet as pq

        for path, number, _ in self._groups:
            yield from pq.ParquetFile(path).read_row_group(number, columns).to_batches()


def select_row_groups(files: TableFiles, row_filter: RowFilter = EVERY_ROW) -> RowGroups:
    import pyarrow.parquet as pq

    def may_match(group: pq.RowGroupMetaData, test: RowFilter) -> bool:
        if isinstance(test, AllOf | AnyOf):
            return (all if isinstance(test, AllOf) else any)(may_match(group, each) for each in test.filters)
        chunks = map(group.column, range(group.num_columns))
        found = next(each for each in chunks if each.path_in_schema == test.column).statistics
        if test.or_null and found.null_count:
            return True
        ranges = zip(test.lows, test.highs, strict=True)
        return found.has_min_max and any(low <= found.max and high >= found.min for low, high in ranges)

    groups = []
    for part in files.storage.parts:
        footer = pq.read_metadata(path := files.folder / part / "0.parquet")
        numbered = enumerate(map(footer.row_group, range(footer.num_row_groups)))
        groups += [(path, number, each.num_rows) for number, each in numbered if may_match(each, row_filter)]
    return RowGroups(groups)
