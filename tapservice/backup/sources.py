"""Reads a table's rows as they were when a backup began, and compares them with another table's."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import pyarrow as pa
import pyarrow.compute as pc

from tapservice import progress, store
from tapservice.catalog.models import TableRecord
from tapservice.metadata import Table
from tapservice.metadata.row_filters import InRanges
from tapservice.store.copies import rows_by_snapshot, stored_rows
from tapservice.store.protocol import OrderedRows
from tapservice.store.stores import sides_of

_BITS = {pa.float32(): pa.int32(), pa.float64(): pa.int64()}


class Source:
    """A table of the catalogue. Its rows stay on disk until the transaction ends."""

    def __init__(self, record: TableRecord) -> None:
        self.record, self.table = record, record.table()
        self.is_release = record.is_released
        self.snapshots = frozenset(self.table.snapshots)
        # PostgreSQL's copy is preferred, so that the loss of files which can be made again does not stop the backups.
        self._side = next(iter(sides_of(self.table).values()))
        self.is_partitioned = store.store_for(self._side).pin(self._side)
        if self.is_partitioned:  # an append may attach new snapshots, and every transaction sees those at once
            self._side = _restricted(self._side, self.snapshots)

    @cached_property
    def lies_by_snapshot(self) -> bool:
        """Whether every row has a snapshot, and sorting by that would move no row within one."""
        return self.is_partitioned or bool(rows_by_snapshot(self._side))

    def batches(self, snapshots: Collection[int] | None = None) -> Iterator[pa.RecordBatch]:
        """Stream all rows, or those of some snapshots, in the stored order."""
        if snapshots is None:
            return iter(store.read_rows(self._side).batches)
        if self._side.in_postgres:
            return iter(store.read_rows(_restricted(self._side, snapshots)).batches)
        column, numbers = self.table.column(self.table.roles["snapshot"]), sorted(snapshots)
        rows = store.read_rows(self._side, needed=InRanges(column.sql_name, numbers, numbers))
        return _of_snapshots(rows.batches, column.name, numbers)

    def has_rows_of(self, other: "Source") -> bool:
        """Whether this has the other's rows in the same order, and besides them only further snapshots.

        The rows are read up to the first that differs. Equal checksums would not tell that the order is the same.
        """
        ours, theirs = self.table, other.table
        if self.snapshots == other.snapshots:
            if ours.row_count != theirs.row_count or len({ours.checksum, theirs.checksum} - {""}) > 1:
                return False
            batches = self._ordered.batches()
        else:
            if not (self.lies_by_snapshot and other.lies_by_snapshot):
                return False
            counts = self._ordered.snapshot_rows
            if any(counts[number] != count for number, count in other._ordered.snapshot_rows.items()):
                return False
            batches = _of_snapshots(self._ordered.batches(), ours.roles["snapshot"], other.snapshots)
        with progress.step(f"Comparing {theirs.qualified_name} with {ours.qualified_name}"):
            return _begins_with(batches, other._ordered.batches())

    @cached_property
    def _ordered(self) -> OrderedRows:
        """The rows in ascending order of snapshot, since the stores differ in where they put an appended one."""
        return stored_rows(replace(self._side, checksum=""), lambda: None)  # that is checked as they are saved


def _restricted(table: Table, snapshots: Collection[int]) -> Table:
    numbers = tuple(sorted(snapshots))
    return replace(table, snapshots=numbers, storage=replace(table.postgres, only_snapshots=numbers))


def _of_snapshots(batches: Iterable[pa.RecordBatch], name: str, numbers: Collection[int]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        yield batch.filter(pc.is_in(batch.column(name), pa.array(list(numbers), batch.column(name).type)))


def _begins_with(batches: Iterator[pa.RecordBatch], start: Iterator[pa.RecordBatch]) -> bool:
    rest = None
    for wanted in start:
        done = 0
        while done < wanted.num_rows:
            if not rest and (rest := next(batches, None)) is None:
                return False
            count = min(rest.num_rows, wanted.num_rows - done)
            if not all(map(_are_identical, rest.slice(0, count).columns, wanted.slice(done, count).columns)):
                return False
            rest, done = rest.slice(count), done + count
    return True


def _are_identical(one: pa.Array, other: pa.Array) -> bool:
    """Floats are compared by their bits, since -0 equals 0, and NaN equals nothing."""
    is_list = pa.types.is_list(one.type)
    if bits := _BITS.get(one.type.value_type if is_list else one.type):
        one, other = (each.view(pa.list_(bits) if is_list else bits) for each in (one, other))
    return bool(one.equals(other))
