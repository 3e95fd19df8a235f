"""Selects the rows of an excerpt from tables in any store, and reads only the row groups that can hold some.

The selected rows are marked in a file, with a byte for each row. Keys are matched a memory's worth at a time.
"""

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import IO

import numpy as np
import pyarrow as pa

from tapservice.adql.writers.regions import region_corners
from tapservice.config import get_config
from tapservice.errors import LimitError, when_disk_is_full
from tapservice.metadata import KEY_BITS, KEY_COLUMN, Column, Simulation, Table
from tapservice.metadata.row_filters import EVERY_ROW, InRanges, RowFilter
from tapservice.space.ranges import cover
from tapservice.space.shapes import Box
from tapservice.store.key_sets import KeySet, key_sets
from tapservice.store.keys import as_doubles
from tapservice.store.parquet import reading
from tapservice.store.protocol import KeyMatch

Reader = Callable[[Table, Sequence[Column]], Iterator[pa.RecordBatch]]

_KEY_RANGES = 512
_LAST_STEP = 255


class _Marks:
    """For each row of a table, the step that selected it, or 0. The file is sparse, and has no name."""

    def __init__(self, file: IO[bytes]) -> None:
        self._descriptor = file.fileno()
        self.step = self.count = 0

    def read(self, first: int, length: int) -> np.ndarray:
        return np.frombuffer(os.pread(self._descriptor, length, first).ljust(length, b"\0"), np.uint8)

    def add(self, first: int, chosen: np.ndarray) -> int:
        marks = self.read(first, len(chosen))
        if added := int((new := chosen & (marks == 0)).sum()):
            data = np.where(new, np.uint8(self.step), marks).tobytes()
            while data:  # a full disk first cuts a write short, and then fails the next
                written = os.pwrite(self._descriptor, data, first)
                data, first = data[written:], first + written
        self.count += added
        return added


class ParquetSelection:
    """Implements RowSelection. `read` streams a table that has no Parquet files, in the same order each time."""

    def __init__(self, simulation: Simulation, read: Reader) -> None:
        self._simulation, self._read = simulation, read
        self._marks: dict[str, _Marks] = {}
        self._files = ExitStack()

    def add_region(self, table: Table) -> int:
        corners, side = region_corners(self._simulation, table), table.box_size or 0
        box = Box((corners[0], corners[1], corners[2]), (corners[3], corners[4], corners[5]))
        row_filter: RowFilter = EVERY_ROW
        if table.curve:
            ranges = cover(box, side, table.curve, KEY_BITS, _KEY_RANGES)
            row_filter = InRanges(table.column(KEY_COLUMN).sql_name, *np.array(ranges, np.int64).reshape(-1, 2).T)

        def is_inside(batch: pa.RecordBatch) -> np.ndarray:
            # The operations of sim_in_box, in its order, so that a position on a face is rounded to the same side.
            with np.errstate(invalid="ignore", over="ignore"):
                axes = zip(map(as_doubles, batch.columns), box.low, box.high, strict=True)
                return np.logical_and.reduce([x < high - side * np.ceil((low - x) / side) for x, low, high in axes])

        self._begin_step(table)
        return self._mark(table, [table.roles[axis] for axis in "xyz"], row_filter, is_inside)

    def add_matches(self, table: Table, matches: Sequence[KeyMatch]) -> int:
        step, added = self._begin_step(table), 0
        for match in matches:
            # A table may be matched with itself, and the rows that this step adds give no further keys.
            selected = self._selected(match.other, match.other_columns, step if match.other is table else None)
            for keys in key_sets(selected, _columns(match.other, match.other_columns), _columns(table, match.columns)):
                added += self._mark(table, match.columns, keys.row_filter(), _is_in(keys))
        return added

    def count_dangling(self, table: Table, match: KeyMatch) -> int:
        other, dangling = match.other, 0
        own = self._selected(table, match.columns)
        for keys in key_sets(own, _columns(table, match.columns), _columns(other, match.other_columns)):
            in_whole, in_selection = np.zeros((2, len(keys.counts)), bool)
            for first, batch in self._scan(other, match.other_columns, keys.row_filter()):
                found = keys.find(batch)
                in_whole[found[found >= 0]] = True
                in_selection[found[(found >= 0) & (self._marks_of(other).read(first, len(found)) > 0)]] = True
            dangling += int(keys.counts[in_whole & ~in_selection].sum())
        return dangling

    def batches(self, table: Table) -> Iterator[pa.RecordBatch]:
        return self._selected(table, [each.name for each in table.columns])

    def close(self) -> None:
        self._files.close()

    def _marks_of(self, table: Table) -> _Marks:
        if table.name not in self._marks:
            file = self._files.enter_context(tempfile.TemporaryFile(dir=get_config().folder("spill")))  # noqa: SIM115
            self._marks[table.name] = _Marks(file)
        return self._marks[table.name]

    def _begin_step(self, table: Table) -> int:
        marks = self._marks_of(table)
        marks.step = min(marks.step + 1, _LAST_STEP)
        return marks.step

    def _mark(
        self, table: Table, names: Sequence[str], row_filter: RowFilter, test: Callable[[pa.RecordBatch], np.ndarray]
    ) -> int:
        marks, home = self._marks_of(table), get_config().home
        with when_disk_is_full(LimitError(f"The disk that holds {home} is full, so no excerpt was made. Free some.")):
            return sum(marks.add(first, test(batch)) for first, batch in self._scan(table, names, row_filter))

    def _selected(self, table: Table, names: Sequence[str], before: int | None = None) -> Iterator[pa.RecordBatch]:
        if not (marks := self._marks_of(table)).count:
            return

        def chosen(first: int, length: int) -> np.ndarray:
            steps = marks.read(first, length)
            return (steps > 0) & (steps < before) if before else steps > 0

        for first, batch in self._scan(table, names, EVERY_ROW, lambda *rows: bool(chosen(*rows).any())):
            if (kept := batch.filter(pa.array(chosen(first, batch.num_rows)))).num_rows:
                yield kept

    def _scan(
        self,
        table: Table,
        names: Sequence[str],
        row_filter: RowFilter,
        is_wanted: Callable[[int, int], bool] = lambda first, length: True,
    ) -> Iterator[tuple[int, pa.RecordBatch]]:
        """Yield first rows' numbers and batches. Row groups that the filter or `is_wanted` rule out are skipped."""
        distinct = _columns(table, list(dict.fromkeys(names)))
        pieces = (
            [(0, self._read(table, distinct))]
            if not table.in_parquet
            else (
                (first, _renamed(group, distinct))
                for first, group in _row_groups(table, row_filter).numbered()
                if is_wanted(first, group.row_count)
            )
        )
        for first, batches in pieces:
            for batch in batches:
                yield first, batch.select(list(names))
                first += batch.num_rows


def read_matching(table: Table, columns: Sequence[Column], row_filter: RowFilter) -> Iterator[pa.RecordBatch]:
    """Stream the row groups of a table in Parquet that may hold rows which pass the filter."""
    return _renamed(_row_groups(table, row_filter), columns)


def _row_groups(table: Table, row_filter: RowFilter) -> reading.RowGroups:
    return reading.select_row_groups(reading.locate(table.qualified_name, table.parquet), row_filter)


def _renamed(groups: reading.RowGroups, columns: Sequence[Column]) -> Iterator[pa.RecordBatch]:
    for batch in groups.read([each.sql_name for each in columns]):
        yield batch.rename_columns([each.name for each in columns])


def _columns(table: Table, names: Sequence[str]) -> list[Column]:
    return [table.column(name) for name in names]


def _is_in(keys: KeySet) -> Callable[[pa.RecordBatch], np.ndarray]:
    return lambda batch: keys.find(batch) >= 0
