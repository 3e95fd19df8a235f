"""Defines what a store must provide. A store keeps tables' rows; `stores.py` lists the implementations."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from tapservice.metadata import Column, Table
from tapservice.store.layout import StoreLimits

if TYPE_CHECKING:
    import pyarrow as pa

    from tapservice.store.distributions import Extent

# A query may have read the catalogue, and still be fetching its uploads when its table is replaced.
GRACE_SECONDS = 120


class Store(StoreLimits, Protocol):
    """One way of keeping rows. It has no state, and all threads share it."""

    def open_writer(self, *, temporary: bool) -> TableWriter:
        """Begin a load. Temporary tables are never published, and need not survive a crash."""

    def read(self, table: Table, columns: Sequence[Column]) -> Iterator[pa.RecordBatch]:
        """Stream some columns of a table or a view, in the stored order."""

    def pin(self, table: Table) -> bool:
        """Keep the rows until Django's transaction ends, even if the table is dropped, or raise MissingRowsError.

        Return whether the table is partitioned by snapshot. If so, `read` may also give snapshots appended later.
        """

    def prepare_discard(self, table: Table) -> None:
        """In the transaction that drops a table, see that a sweep deletes its rows even if `discard` never comes."""

    def discard(self, tables: Sequence[Table]) -> None:
        """Delete the rows of tables that have left the catalogue. Leave those still being read to a sweep."""

    def sweep(self, grace_seconds: float) -> list[str]:
        """Delete all that is not published, being loaded, being read or recently retired, and return its names."""


@dataclass(frozen=True)
class StagedTable:
    """A table whose rows are written, but which the catalogue does not have yet."""

    table: Table
    location: str  # for the catalogue's field `relation`; it stays the same while the old rows are kept
    size_bytes: int
    prepare_commit: Callable[[], None]  # to be called in the transaction that enters it in the catalogue
    base: Table | None = None  # the published table that it extends or revises


class OrderedRows(Protocol):
    """The rows that a writer is given, with their keys and in their final order."""

    @property
    def table(self) -> Table:
        """Describes these rows alone."""

    @property
    def extents(self) -> Mapping[str, Extent]:
        """The ranges of the columns whose histograms are wanted."""

    @property
    def snapshot_rows(self) -> Counter[int]: ...

    @property
    def order(self) -> tuple[str, ...]:
        """Columns that the rows are known to be sorted by."""

    @property
    def is_grouped_by_snapshot(self) -> bool:
        """Whether every row has a snapshot, and the snapshots follow each other in ascending order."""

    @property
    def is_copy(self) -> bool:
        """Whether another store checks the primary key and finds the statistics. A copy may be written in a thread."""

    def batches(self) -> Iterator[pa.RecordBatch]:
        """Yield the rows, once."""


class TableWriter(Protocol):
    """Writes the tables of one `Staging`. Sweeps leave them alone until it is closed, or its process dies."""

    def prepare(self, table: Table, shard_names: Sequence[str]) -> None:
        """Get ready to put a table on these shards, or refuse, before any row is read."""

    def data_folder(self) -> Path | None:
        """Return a folder on the disk that takes the rows, if this machine can see one."""

    def write(self, table: Table, rows: OrderedRows, shard_names: Sequence[str]) -> StagedTable:
        """Store and index a new table, and set its storage, distributions and tree statistics."""

    def can_extend(self, table: Table) -> bool:
        """Whether new snapshots can be added without rewriting the table."""

    def extend(self, table: Table, rows: OrderedRows, shard_names: Sequence[str]) -> StagedTable:
        """Store new snapshots. `table` describes the result, but has the old storage and distributions."""

    def reindex(self, table: Table) -> StagedTable:
        """Give a stored table the indexes that it lists. Like `write` and `extend`, it may raise DuplicateKeyError."""

    def retire(self, table: Table) -> None:
        """In the transaction that replaces a table, ask sweeps to spare its rows for a while."""

    def check_intact(self) -> None:
        """Raise if a crash may have lost temporary tables' rows."""

    def close(self) -> None:
        """Delete what was not published, or else leave it to a sweep."""


@dataclass(frozen=True)
class KeyMatch:
    """A row matches if its `columns` equal the `other_columns` of a row of `other`."""

    columns: tuple[str, ...]
    other: Table
    other_columns: tuple[str, ...]


class RowSelection(Protocol):
    """A growing subset of each table's rows, in bounded memory. Adding returns the number of rows that are new."""

    def add_region(self, table: Table) -> int:
        """Select the rows in the simulation's region, by the test of `sim_in_box`. This comes first, if at all."""

    def add_matches(self, table: Table, matches: Sequence[KeyMatch]) -> int:
        """Select the rows that match a selected row in any of these ways, which all have the same `columns`."""

    def count_dangling(self, table: Table, match: KeyMatch) -> int:
        """Count the selected rows that match a row of the other table, but no selected one."""

    def batches(self, table: Table) -> Iterator[pa.RecordBatch]:
        """Stream the table's selected rows."""

    def close(self) -> None: ...
