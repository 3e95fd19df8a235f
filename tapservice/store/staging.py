"""Tables on their way in. They vanish unless they are published."""

import secrets
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import cached_property

import django.db
import psycopg2

from tapservice import progress
from tapservice.catalog import registry
from tapservice.catalog.derived import REDSHIFTS
from tapservice.errors import CosmotapError, InputError, UnavailableError
from tapservice.metadata import Partition, PostgresStorage, Simulation, Table
from tapservice.store import appending, disk, layout, removal
from tapservice.store.draft import BudgetError, Draft
from tapservice.store.postgres import indexing, shards, writing
from tapservice.store.postgres.session import Session, explained_failures, listed, load_of, lock_key, relation_name
from tapservice.store.postgres.tree_statistics import surveyed
from tapservice.store.publishing import Publication, Staged
from tapservice.store.redshifts import snapshots_in
from tapservice.store.sorted_input import SortedInput

# Statistics of a whole partitioned table take a sample of every partition, so they wait until it has grown this much.
_GROWTH_BETWEEN_ANALYSES = 1.25


class Staging:
    """Loads tables out of sight, and publishes them together. Use one for each thread.

    A `temporary` one is for tables that live as long as the block: it skips the log and the distributions, and keeps
    the input's order. `watch` is called between batches, and may raise to stop a load.
    """

    def __init__(self, *, temporary: bool = False, watch: Callable[[], None] = lambda: None) -> None:
        self.notes: list[str] = []  # what was odd, for the operator
        self._temporary, self._watch = temporary, watch
        self._id = secrets.token_hex(8)
        self._relations: list[str] = []
        self._staged: dict[tuple[str, int], Staged] = {}
        self._replaced: list[str] = []
        self._has_used_shards = False

    def __enter__(self) -> "Staging":
        return self

    def __exit__(self, *failure: object) -> None:
        if "_session" not in vars(self):
            return
        # Whatever cannot be dropped now is left to a sweep.
        with closing(self._session) as session, suppress(psycopg2.Error, django.db.Error, UnavailableError):
            if not self._temporary:
                own = [name for name in removal.all_relations(session) if load_of(name) == self._id]
                removal.drop_unused(session, own + self._replaced)
                if self._has_used_shards or self._replaced:
                    shards.sweep(session)
            elif self._relations:
                session.run(f"SET lock_timeout = '1s'; DROP TABLE IF EXISTS {listed(self._relations)}")
            session.run("SELECT pg_advisory_unlock_all()")  # closing frees them too, but a moment later

    @cached_property
    def _session(self) -> Session:
        session = Session()
        session.run("SELECT pg_advisory_lock(%s)", lock_key(self._id))
        return session

    def load(self, draft: Draft, *, max_bytes: int | None = None) -> Table:
        """Store a new table, or raise BudgetError as soon as it is seen to need more than `max_bytes`."""
        self._enrol(draft.table, draft.shards)
        with closing(self._read(draft, max_bytes)) as intake:
            return self._store(intake, max_bytes, draft.shards)

    def append(self, draft: Draft, *, to: Table | None = None, max_bytes: int | None = None) -> Table:
        """Store the draft's rows after those of `to`, by default the table that is published under the draft's name."""
        old = to or self.reserve(draft.table.schema, draft.table.name)
        if old is None:
            return self.load(draft, max_bytes=max_bytes)
        places = draft.shards or old.shards
        self._enrol(old, places)
        with closing(self._read(appending.conform(draft, old), max_bytes)) as intake, explained_failures(old):
            partitions = self._session.leaves(old)
            if partitions[0].relation != old.postgres.relation and appending.can_attach(old, intake):
                return self._add_partitions(intake, old, partitions, max_bytes, places)
            with closing(self._read(appending.combined(old, intake, draft.order), max_bytes)) as whole:
                return self._store(whole, max_bytes, places, base=old)

    def revise(self, table: Table) -> Table:
        """Take a published table with other descriptions, units, UCDs, foreign keys or indexes. Its rows stay."""
        self.reserve(table.schema, table.name)
        layout.check_definition(table)
        with explained_failures(table):
            leaves = self._session.leaves(table)
            with indexing.naming_duplicates(self._session, table, leaves):
                indexing.rebuild(self._session, table, leaves)
        revised = replace(layout.with_index_flags(table), version=_version_after(table))
        return self._stage(Staged(revised, disk.size_of(self._session, leaves), base=table), None)

    def reserve(self, simulation: str, name: str) -> Table | None:
        """Wait for other loads of this table, keep them waiting until the block ends, and return what is published."""
        key = lock_key(simulation, name)
        if not self._session.value("SELECT pg_try_advisory_lock(%s)", key):
            try:
                with progress.step(f"Waiting for another load of {simulation}.{name}"):
                    self._session.wait_for_lock(key)
            except psycopg2.errors.DeadlockDetected:
                raise CosmotapError(
                    f"Another load holds {simulation}.{name}, and waits for a table of this one. Let it finish, and "
                    "run this again."
                ) from None
        return registry.get_table(simulation, name)

    def check_intact(self) -> None:
        """Raise if the server has restarted since the first load. A crash empties temporary tables without a word."""
        self._session.run("SELECT")

    def size(self, table: Table) -> int:
        """Return the bytes on disk of a table staged here, with its indexes."""
        return self._staged[table.postgres.relation, table.version].size_bytes

    def secure(self, table: Table) -> None:
        """Call this in the transaction that enters a staged table in the catalogue by another way than `publish`."""
        self._staged[table.postgres.relation, table.version].secure()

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
        """Show the tables, and what `simulation` adds to the known one, all at once or not at all.

        `overrule` lets it contradict the known one, and `drop_others` removes that one's other tables.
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
        publication = Publication(simulation, staged, times, replace, access, overrule, drop_others)
        published, replaced, notes = publication.commit()
        self._replaced += replaced
        self.notes += notes
        for each in staged:
            if each.partitions:
                self._refresh_statistics(each.table)
        return published

    def _as_described(self, table: Table, schema: str) -> Staged:
        """The caller may have renamed the table, or described it further, since it was staged."""
        return replace(self._staged[table.postgres.relation, table.version], table=replace(table, schema=schema))

    def _enrol(self, table: Table, places: Sequence[str]) -> None:
        shards.check_shards(table, places)
        for name in places:
            shards.check_fitness(self._session, name, table)
            self._has_used_shards = True
            shards.enrol(self._session, name)

    def _read(self, draft: Draft, max_bytes: int | None) -> SortedInput:
        if self._temporary and draft.order is None:
            draft = replace(draft, order=())
        intake = SortedInput(draft, summarise=not self._temporary, max_bytes=max_bytes, watch=self._watch)
        self.notes += intake.notes
        return intake

    def _store(
        self, intake: SortedInput, max_bytes: int | None, places: Sequence[str], base: Table | None = None
    ) -> Table:
        table = replace(intake.table, storage=PostgresStorage(self._new_relation()), version=_version_after(base))
        if places and not intake.lies_by_snapshot:
            raise InputError(
                f"Shards hold whole snapshots, but {table.qualified_name} is empty, or has rows with no "
                f"{table.roles['snapshot']}. Give every row one, or load the table without shards."
            )
        is_large = not self._temporary and table.row_count >= layout.PARTITION_FROM_ROWS
        partitioned = (is_large or places) and intake.lies_by_snapshot
        leaves = [Partition(table.postgres.relation, table.row_count)]
        if partitioned:
            leaves = shards.place(writing.plan_partitions(intake, table.postgres.relation), places)
        names = [leaf.relation for leaf in leaves]
        with explained_failures(table):
            table = self._write(intake, table, leaves)
            if partitioned:
                indexing.check_across_partitions(self._session, table, names)
                writing.create_parent(self._session, table, leaves)
            self._session.run(f"ANALYZE {table.postgres.relation}")
            table = surveyed(self._session.connection, table)
        return self._stage(Staged(table, disk.size_of(self._session, leaves), base), max_bytes)

    def _add_partitions(
        self, intake: SortedInput, old: Table, partitions: list[Partition], max_bytes: int | None, places: Sequence[str]
    ) -> Table:
        table = replace(appending.attached(old, intake), version=_version_after(old), storage=old.storage)
        leaves = shards.place(
            writing.plan_partitions(intake, self._new_relation()), places, old.postgres.remote_partitions
        )
        names = [leaf.relation for leaf in leaves]
        table = self._write(intake, table, leaves)
        indexing.check_across_partitions(self._session, table, names, [leaf.relation for leaf in partitions])
        self._session.run(f"ANALYZE {listed(names)}")
        return self._stage(Staged(table, disk.size_of(self._session, partitions + leaves), old, leaves), max_bytes)

    def _write(self, intake: SortedInput, table: Table, leaves: list[Partition]) -> Table:
        if remote := tuple(leaf for leaf in leaves if leaf.shard):
            table = replace(
                table, storage=replace(table.postgres, remote_partitions=table.postgres.remote_partitions + remote)
            )
        else:
            disk.check_database_space(self._session, table, intake.estimated_bytes(table))
        return writing.write_leaves(self._session, intake, table, leaves, logged=not self._temporary)

    def _new_relation(self) -> str:
        self._relations.append(relation_name(self._id, len(self._relations)))
        return self._relations[-1]

    def _stage(self, staged: Staged, max_bytes: int | None) -> Table:
        if max_bytes is not None and staged.size_bytes > max_bytes:
            raise BudgetError(staged.table, max_bytes)
        self._staged[staged.table.postgres.relation, staged.table.version] = staged
        return staged.table

    def _refresh_statistics(self, table: Table) -> None:
        analysed_rows = self._session.value(
            "SELECT reltuples FROM pg_class WHERE oid = %s::regclass", table.postgres.relation
        )
        if table.row_count > analysed_rows * _GROWTH_BETWEEN_ANALYSES:
            self._session.run(f"ANALYZE (SKIP_LOCKED) {table.postgres.relation}")


def _version_after(table: Table | None) -> int:
    """Versions follow the clock, so that a table that is dropped and loaded again does not repeat one."""
    return max(time.time_ns() // 1000, table.version + 1 if table else 0)
