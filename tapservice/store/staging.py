"""Loads tables unseen by queries, and then publishes or discards them."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace

from tapservice.catalog import registry
from tapservice.catalog.derived import REDSHIFTS
from tapservice.catalog.models import TableRecord
from tapservice.errors import InputError
from tapservice.metadata import Simulation, Storage, Table
from tapservice.store import appending, disk, layout
from tapservice.store.draft import BudgetError, Draft
from tapservice.store.protocol import StagedTable, Store, TableWriter
from tapservice.store.publishing import Publication
from tapservice.store.redshifts import snapshots_in
from tapservice.store.sorted_input import SortedInput
from tapservice.store.stores import PRIMARY, store_for


class Staging(ExitStack):
    """Loads tables, and publishes them together. The rest are deleted when the block ends. Use one for each thread.

    A `temporary` one is for tables that live as long as the block: it skips the write-ahead log and the distributions,
    and keeps the input's order. `watch` is called between batches, and may raise to stop a load.
    """

    def __init__(self, *, temporary: bool = False, watch: Callable[[], None] = lambda: None) -> None:
        super().__init__()
        self.notes: list[str] = []  # warnings for the operator
        self._temporary, self._watch = temporary, watch
        self._staged: dict[tuple[Storage | None, int], StagedTable] = {}
        self._primary = self.enter_context(closing(PRIMARY.open_writer(temporary=temporary)))
        self._writers: dict[Store, TableWriter] = {PRIMARY: self._primary}

    def load(self, draft: Draft, *, max_bytes: int | None = None) -> Table:
        """Store a new table, or raise BudgetError as soon as it is seen to need more than `max_bytes`."""
        self._writer(draft.table).prepare(draft.table, draft.shards)
        return self._write(draft, max_bytes)

    def append(self, draft: Draft, *, to: Table | None = None, max_bytes: int | None = None) -> Table:
        """Store the draft's rows after those of `to`, by default the table that is published under the draft's name."""
        old = to or self.reserve(draft.table.schema, draft.table.name)
        if old is None:
            return self.load(draft, max_bytes=max_bytes)
        writer, draft = self._writer(old), replace(draft, shards=draft.shards or old.shards)
        writer.prepare(old, draft.shards)
        with self._read(appending.conform(draft, old), max_bytes) as rows:
            if not (writer.can_extend(old) and appending.adds_whole_snapshots(old, rows)):
                return self._write(appending.combined(old, rows, draft), max_bytes, base=old)
            table = replace(appending.extended(old, rows), version=_next_version(old))
            self._require_space(table, rows, draft)
            return self._stage(writer.extend(table, rows, draft.shards), old, max_bytes)

    def revise(self, table: Table) -> Table:
        """Stage a published table with other descriptions, units, UCDs, foreign keys or indexes. Its rows stay."""
        self.reserve(table.schema, table.name)
        layout.check_definition(table, store_for(table))
        revised = replace(layout.with_index_flags(table), version=_next_version(table))
        return self._stage(self._writer(table).reindex(revised), table, None)

    def reserve(self, simulation: str, name: str) -> Table | None:
        """Wait for other loads of this table, keep them waiting until the block ends, and return what is published."""
        self._primary.lock_name(simulation, name)
        return registry.get_table(simulation, name)

    def check_intact(self) -> None:
        """Raise if the server has restarted since the first load. A crash silently empties temporary tables."""
        for writer in self._writers.values():
            writer.check_intact()

    def size(self, table: Table) -> int:
        """Return the bytes on disk of a table staged here, with its indexes."""
        return self._staged[table.storage, table.version].size_bytes

    def prepare_commit(self, table: Table, replaces: TableRecord | None = None) -> str:
        """Call this in a transaction that saves a table's record without `publish`. Return the record's `relation`."""
        staged = self._staged[table.storage, table.version]
        staged.prepare_commit()
        if replaces and replaces.relation != staged.location:
            self._writer(old := replaces.table()).retire(old)
        return staged.location

    secure = prepare_commit  # its former name

    def publish(
        self,
        simulation: Simulation,
        tables: Sequence[Table],
        replace: bool = False,
        access: str | None = None,
        *,
        overrule: bool = False,
        drop_others: bool = False,
    ) -> tuple[Table, ...]:
        """Publish the tables, and what `simulation` adds to the stored description, all at once or not at all.

        `overrule` lets it contradict that description, and `drop_others` removes the simulation's other tables.
        """
        if self._temporary:
            raise ValueError("A temporary table cannot be published.")
        names = sorted(table.name.lower() for table in tables)
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"{simulation.name} would have two tables called {repeated[0]}. Rename one of them.")
        for name in names:
            self.reserve(simulation.name, name)
        staged = [self._as_described(table, simulation.name) for table in tables]
        times = next((snapshots_in(table) for table in tables if table.name.lower() == REDSHIFTS), ())
        publication = Publication(simulation, staged, times, replace, access, overrule, drop_others, self._writer)
        published, notes = publication.commit()
        self.notes += notes
        return published

    def _as_described(self, table: Table, schema: str) -> StagedTable:
        """The caller may have renamed the table, or described it further, since it was staged."""
        return replace(self._staged[table.storage, table.version], table=replace(table, schema=schema))

    def _writer(self, table: Table) -> TableWriter:
        if (store := store_for(table)) not in self._writers:
            self._writers[store] = self.enter_context(closing(store.open_writer(temporary=self._temporary)))
        return self._writers[store]

    @contextmanager
    def _read(self, draft: Draft, max_bytes: int | None) -> Iterator[SortedInput]:
        if self._temporary and draft.order is None:
            draft = replace(draft, order=())
        store, summarise = store_for(draft.table), not self._temporary
        with closing(SortedInput(draft, store, summarise, max_bytes, self._watch)) as rows:
            self.notes += rows.notes
            yield rows

    def _require_space(self, table: Table, rows: SortedInput, draft: Draft) -> None:
        if not draft.shards:
            disk.require_space(table, self._writer(table).data_folder(), rows.estimated_bytes(table))

    def _write(self, draft: Draft, max_bytes: int | None, base: Table | None = None) -> Table:
        with self._read(draft, max_bytes) as rows:
            table = replace(rows.table, version=_next_version(base))
            self._require_space(table, rows, draft)
            return self._stage(self._writer(table).write(table, rows, draft.shards), base, max_bytes)

    def _stage(self, staged: StagedTable, base: Table | None, max_bytes: int | None) -> Table:
        if max_bytes is not None and staged.size_bytes > max_bytes:
            raise BudgetError(staged.table, max_bytes)
        self._staged[staged.table.storage, staged.table.version] = replace(staged, base=base)
        return staged.table


def _next_version(table: Table | None) -> int:
    """Versions follow the clock, so that a table that is dropped and loaded again does not repeat one."""
    return max(time.time_ns() // 1000, table.version + 1 if table else 0)
