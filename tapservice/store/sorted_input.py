"""Reads a draft's rows: checks them, adds the keys, notes their ranges and checksum, and sorts them."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tapservice import progress
from tapservice.config import get_config
from tapservice.errors import InputError
from tapservice.formats.checksums import RowChecksum
from tapservice.formats.packing import to_numpy, with_nulls
from tapservice.formats.rows import arrow_type
from tapservice.metadata import CELL_COLUMNS, Column, DataType, Table
from tapservice.sorting import Sorter
from tapservice.store import layout
from tapservice.store.distributions import Extent
from tapservice.store.draft import BudgetError, Draft
from tapservice.store.keys import COMPUTED, CellColumns, sky_keys
from tapservice.utils.pipelines import Background

# A load with a budget is a user's, and runs beside others in a process that serves requests.
USER_SORT_MB, USER_BUFFER_MB = 192, 48


class SortedInput:
    """Reads a draft to its end. `table` then describes the rows, and `batches()` yields them in order, once."""

    is_copy = False

    def __init__(
        self, draft: Draft, store: layout.StoreLimits, summarise: bool, max_bytes: int | None, watch: Callable[[], None]
    ) -> None:
        self.extents: dict[str, Extent] = {}
        self.snapshot_rows: Counter[int] = Counter()
        self._draft, self._store = draft, store
        self._summarise, self._watch = summarise, watch
        self._row_count = self._varying_bytes = 0
        self._not_ascii: set[str] = set()
        self._summed: list[str] = []  # the columns of `_checksum`
        self._checksum = RowChecksum(())
        self._summing = Background(summarise and max_bytes is None)

        rows = iter(draft.rows)
        first = next(rows, None)
        given = first.schema.names if first is not None else []
        self._cells = CellColumns(draft.table, given)
        self._given = [
            each
            for each in draft.table.columns
            if each.name in given or not (draft.table.curve and each.name.lower() in COMPUTED)
        ]
        planned = self._cells.table()
        self.order = layout.natural_order(planned) if draft.order is None else draft.order
        layout.check_definition(planned, store, self.order)
        self._left_out = CELL_COLUMNS if planned.curve and {*self.order}.isdisjoint(CELL_COLUMNS) else ()

        config = get_config()
        memory_mb = config.memory_mb
        if max_bytes is not None:
            memory_mb = min(memory_mb, USER_SORT_MB if self.order else USER_BUFFER_MB)
        self._sorter = Sorter(self.order, memory_mb * 2**20, config.folder("spill"))
        batches = rows if first is None else chain([first], rows)
        del first
        try:
            with progress.step(f"Reading {planned.qualified_name}", draft.table.row_count or None) as advance:
                for batch in batches:
                    watch()
                    self._add(batch)
                    advance(batch.num_rows)
                    if max_bytes is not None and self.estimated_bytes(planned) > max_bytes:
                        raise BudgetError(planned, max_bytes)
            self.table = self._described()
            layout.check_definition(self.table, store)
        except BaseException:
            self.close()
            raise
        self.notes = self._cells.notes(self._row_count)

    def estimated_bytes(self, table: Table, store: layout.StoreLimits | None = None) -> int:
        return (store or self._store).estimate_bytes(table, self._row_count, self._varying_bytes)

    def batches(self) -> Iterator[pa.RecordBatch]:
        for batch in self._sorter.batches():
            self._watch()
            yield self._with_cells(batch)

    def checksum(self, columns: Sequence[Column]) -> str:
        """Return the checksum of the rows with their columns in this order. Call it before `batches`."""
        self._summing.wait()
        if (names := [each.name for each in columns]) != self._summed:
            # Rare, as when a source's own key first differs from the computed one after the first batch.
            self._summed, self._checksum = names, RowChecksum(columns)
            for batch in self._sorter.unsorted():
                self._watch()
                self._checksum.add(self._with_cells(batch).select(names))
        return self._checksum.hexdigest()

    def close(self) -> None:
        self._summing.close()
        self._sorter.close()

    @property
    def is_grouped_by_snapshot(self) -> bool:
        """Whether every row has a snapshot, and each snapshot's rows are consecutive."""
        numbered = 0 < self._row_count == self.snapshot_rows.total()
        return numbered and self.order[:1] == (self.table.roles["snapshot"],)

    def _with_cells(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        return self._cells.with_cells(batch) if self._left_out else batch

    def _add(self, batch: pa.RecordBatch) -> None:
        table = self._draft.table

        def locate(row: int) -> str:
            return self._draft.describe_row(self._row_count + row)

        source = {each.name: self._cleaned(each, batch.column(each.name), locate) for each in self._given}
        arrays = {self._cells.kept_names.get(name, name): array for name, array in source.items()}
        arrays |= self._cells.compute(source)
        for name in table.primary_key:
            if (array := (arrays | source)[name]).null_count:
                raise InputError(
                    f"{locate(pc.index(array.is_null(), True).as_py())}: {name} is empty, but it is part of the "
                    "primary key. Give every row a value, or choose another column as the id."
                )
        if "snapshot" in table.roles:
            counts = source[table.roles["snapshot"]].drop_null().value_counts()
            self.snapshot_rows.update(dict(zip(*(each.to_pylist() for each in counts.flatten()), strict=True)))
        if self._summarise:
            for name, array in arrays.items():
                if pa.types.is_integer(array.type) or pa.types.is_floating(array.type):
                    self.extents.setdefault(name, Extent()).add(array)
            if not self._row_count:
                columns = self._cells.table().columns
                self._summing.wait()
                self._summed, self._checksum = [each.name for each in columns], RowChecksum(columns)
            self._summing.start(self._checksum.add, pa.record_batch({name: arrays[name] for name in self._summed}))
        if layout.has_sky(table):
            arrays[layout.SKY_KEY.name] = sky_keys(table, source, locate)
        self._sorter.add(pa.record_batch({name: each for name, each in arrays.items() if name not in self._left_out}))
        self._row_count += batch.num_rows

    def _cleaned(self, column: Column, array: pa.Array, locate: Callable[[int], str]) -> pa.Array:
        if array.type != (wanted := arrow_type(column)):
            array = array.cast(wanted)
        if not layout.fixed_width(column):
            self._varying_bytes += array.nbytes
        if column.type is DataType.TEXT:
            self._check_text(column, array, locate)
        elif column.type.is_float and not column.arraysize:
            return with_nulls(array, np.isnan(to_numpy(array, 0)))
        return array

    def _check_text(self, column: Column, array: pa.Array, locate: Callable[[int], str]) -> None:
        texts = array.flatten() if column.arraysize else array
        if not pc.all(pc.string_is_ascii(texts), min_count=0).as_py():
            self._not_ascii.add(column.name)
        data = texts.buffers()[2]
        if data is None or np.frombuffer(data, np.uint8).all():
            return
        if (found := pc.index(pc.match_substring(texts, "\0"), True).as_py()) >= 0:
            row = pc.list_parent_indices(array)[found].as_py() if column.arraysize else found
            raise InputError(f"{locate(row)}: {column.name} holds a NUL character, which cannot be stored. Remove it.")

    def _described(self) -> Table:
        table = self._cells.table()
        not_ascii = {self._cells.kept_names.get(name, name) for name in self._not_ascii}
        columns = tuple(
            replace(each, ascii=each.type is DataType.TEXT and each.name not in not_ascii, distribution=None)
            for each in table.columns
        )
        snapshots = tuple(sorted(self.snapshot_rows))
        table = replace(table, columns=columns, row_count=self._row_count, snapshots=snapshots, is_view=False)
        table = replace(table, checksum=self.checksum(columns) if self._summarise else "")
        return layout.with_index_flags(layout.with_sql_names(table))


class BatchSplitter:
    """Cuts one stream of batches into consecutive parts."""

    def __init__(self, batches: Iterable[pa.RecordBatch]) -> None:
        self._batches = iter(batches)
        self._rest: pa.RecordBatch | None = None

    def take(self, count: int) -> Iterator[pa.RecordBatch]:
        while count:
            batch = self._rest if self._rest else next(self._batches)
            part, self._rest = batch.slice(0, count), batch.slice(min(count, batch.num_rows))
            count -= part.num_rows
            yield part

    def close(self) -> None:
        """Let the stream end, which frees its memory and its files."""
        if self._rest or next(self._batches, None):
            raise RuntimeError("The sort gave more rows than it was given.")
