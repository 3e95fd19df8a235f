"""Loads tables unseen by queries, and then publishes or discards them."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial

from tapservice.catalog import registry, releases
from tapservice.catalog.derived import REDSHIFTS
from tapservice.catalog.models import TableRecord
from tapservice.errors import InputError
from tapservice.metadata import Simulation, Storage, Table
from tapservice.store import appending, copies, disk, layout
from tapservice.store.draft import BudgetError, Draft
from tapservice.store.placement import Placement
from tapservice.store.protocol import StagedTable, Store, TableWriter
from tapservice.store.publishing import Publication
from tapservice.store.redshifts import snapshots_in
from tapservice.store.sorted_input import SortedInput
from tapservice.store.stores import PRIMARY, SIDES, STORES, kind_of, sides_of, superseded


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
        placement = self._prepare(draft, None)
        return self._write(draft, placement, placement.choice, max_bytes)

    def append(self, draft: Draft, *, to: Table | None = None, max_bytes: int | None = None) -> Table:
        """Store the draft's rows after those of `to`, by default the table that is published under the draft's name."""
        old = to or self.reserve(draft.table.schema, draft.table.name)
        if old is None:
            return self.load(draft, max_bytes=max_bytes)
        draft = replace(draft, shards=draft.shards or old.shards)
        placement = self._prepare(draft, old)
        with self._read(appending.conform(draft, old), placement, max_bytes) as rows:
            kind, sides = placement.kind(rows.table.row_count), sides_of(old)
            can_extend = all(side in sides and self._writer(side).can_extend(sides[side]) for side in SIDES[kind])
            if not (can_extend and appending.adds_whole_snapshots(old, rows)):
                combined = appending.combined(old, rows, draft)
                return self._write(combined, Placement(old, kind), placement.choice, max_bytes, base=old)
            self._check_kept_side(old, kind)
            table = replace(appending.extended(old, rows), version=_next_version(old), storage_choice=placement.choice)
            bases = {side: each for side, each in sides_of(table).items() if side in SIDES[kind]}
            if table.indexes != old.indexes:
                bases = {side: self._with_old_rows_indexed(side, each) for side, each in bases.items()}
            writes = {side: partial(self._writer(side).extend, each) for side, each in bases.items()}
            return self._stage(self._run(writes, table, rows, draft.shards), old, max_bytes)

    def revise(self, table: Table) -> Table:
        """Stage a published table with other descriptions, units, UCDs, foreign keys or indexes. Its rows stay."""
        self.reserve(table.schema, table.name)
        layout.check_definition(table, Placement(table))
        revised = replace(layout.with_index_flags(table), version=_next_version(table))
        sides = [self._writer(side).reindex(each) for side, each in sides_of(revised).items()]
        return self._stage(copies.joined(sides), table, None)

    def convert(self, table: Table, storage: str) -> Table:
        """Stage a published table in another storage, and revise it. A store that has the rows already keeps them."""
        self.hold(table.schema, table.name)
        placement = Placement(table, storage, on_shards=bool(table.shards))
        placement.check()
        layout.check_definition(table, placement)
        kind = placement.kind(table.row_count)
        self._check_kept_side(table, kind)
        converted = replace(layout.with_index_flags(table), version=_next_version(table), storage_choice=storage)
        kept, bare, sides = sides_of(converted), replace(converted, storage=None), []
        for side in SIDES[kind]:
            writer = self._writer(side)
            if side in kept:
                sides.append(writer.reindex(kept[side]))
                continue
            writer.prepare(bare, ())
            disk.require_space(table, writer.data_folder(), STORES[side].estimate_bytes(bare, bare.row_count, None))
            sides.append(writer.write(bare, copies.stored_rows(table, self._watch), ()))
        return self._stage(copies.joined(sides), table, None)

    def reserve(self, simulation: str, name: str) -> Table | None:
        """Wait for other loads of this table, keep them waiting until the block ends, and return what is published."""
        releases.refuse_release(simulation, "nothing was loaded")
        return self.hold(simulation, name)

    def hold(self, simulation: str, name: str) -> Table | None:
        """Do the same for a table whose rows will stay as they are, so that it may be a release's."""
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
        if replaces:
            self._retire(replaces.table(), table)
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
        publication = Publication(simulation, staged, times, replace, access, overrule, drop_others, self._retire)
        published, notes = publication.commit()
        self.notes += notes
        return published

    def _as_described(self, table: Table, schema: str) -> StagedTable:
        """The caller may have renamed the table, or described it further, since it was staged."""
        return replace(self._staged[table.storage, table.version], table=replace(table, schema=schema))

    def _writer(self, side: str) -> TableWriter:
        if (store := STORES[side]) not in self._writers:
            self._writers[store] = self.enter_context(closing(store.open_writer(temporary=self._temporary)))
        return self._writers[store]

    def _retire(self, old: Table, new: Table | None) -> None:
        for side, table in superseded(old, new).items():
            self._writer(side).retire(table)

    def _prepare(self, draft: Draft, old: Table | None) -> Placement:
        """Let the stores that are likely to take the rows refuse, before any is read."""
        placement = Placement(old or draft.table, draft.storage, bool(draft.shards), appends=old is not None)
        placement.check()
        for side in placement.sides(draft.table.row_count):
            self._writer(side).prepare(placement.table, draft.shards)
        return placement

    def _with_old_rows_indexed(self, side: str, table: Table) -> Table:
        return replace(table, storage=self._writer(side).reindex(table).table.storage)

    def _check_kept_side(self, old: Table, kind: str) -> None:
        """A copy can be damaged unnoticed while the other answers, and must then not become the only one."""
        if kind_of(old) == "both" and kind == "parquet":
            copies.check_readable(old, self._watch)
        elif kind_of(old) == "both" and kind == "postgres" and old.checksum:
            deque(copies.read_checked(sides_of(old)["postgres"], watch=self._watch), maxlen=0)

    @contextmanager
    def _read(self, draft: Draft, placement: Placement, max_bytes: int | None) -> Iterator[SortedInput]:
        if self._temporary and draft.order is None:
            draft = replace(draft, order=())
        with closing(SortedInput(draft, placement, not self._temporary, max_bytes, self._watch)) as rows:
            self.notes += rows.notes
            yield rows

    def _write(
        self, draft: Draft, placement: Placement, choice: str, max_bytes: int | None, base: Table | None = None
    ) -> Table:
        with self._read(draft, placement, max_bytes) as rows:
            table = replace(rows.table, storage=None, version=_next_version(base), storage_choice=choice)
            writes = {side: partial(self._writer(side).write, table) for side in placement.sides(table.row_count)}
            return self._stage(self._run(writes, table, rows, draft.shards), base, max_bytes)

    def _run(
        self, writes: Mapping[str, Callable[..., StagedTable]], table: Table, rows: SortedInput, shards: Sequence[str]
    ) -> StagedTable:
        """Call each store's `write` or `extend` with the rows, if the disks have room for them."""
        if not shards:
            for side in writes:  # the number of rows may have decided for another store
                self._writer(side).prepare(table, ())
            needs = [(self._writer(side).data_folder(), rows.estimated_bytes(table, STORES[side])) for side in writes]
            disk.require_total_space(table, needs)
        first, *second = (partial(write, shard_names=shards) for write in writes.values())
        return copies.joined(copies.write_both(rows, first, *second) if second else [first(rows)])

    def _stage(self, staged: StagedTable, base: Table | None, max_bytes: int | None) -> Table:
        if max_bytes is not None and staged.size_bytes > max_bytes:
            raise BudgetError(staged.table, max_bytes)
        self._staged[staged.table.storage, staged.table.version] = replace(staged, base=base)
        return staged.table


def _next_version(table: Table | None) -> int:
    """Versions follow the clock, so that a table that is dropped and loaded again does not repeat one."""
    return max(time.time_ns() // 1000, table.version + 1 if table else 0)
