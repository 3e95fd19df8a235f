"""The one transaction that makes stored tables visible."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from django.db import OperationalError, connection, transaction
from psycopg2 import errors

from tapservice.catalog import granting, registry
from tapservice.catalog.models import TableRecord
from tapservice.errors import InputError, UnavailableError
from tapservice.metadata import Partition, Simulation, Snapshot, Table
from tapservice.store import boxes
from tapservice.store.postgres.writing import attach_sql
from tapservice.store.removal import retire
from tapservice.store.simulations import contradictions, merge_simulation, snapshot_shift, without_another_run

LOCK_SECONDS = 2
PATIENCE_SECONDS = 600

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Staged:
    """A table that is ready to be published."""

    table: Table
    size_bytes: int
    base: Table | None = None  # the published table that it extends or revises
    partitions: Sequence[Partition] = ()  # to be attached to that table

    def secure(self) -> None:
        """Join the ORM's transaction: attach the new partitions, and keep sweeps away until it ends."""
        with connection.cursor() as cursor:
            cursor.execute(f"LOCK TABLE ONLY {self.table.postgres.relation} IN ACCESS SHARE MODE")
            for leaf in self.partitions:
                cursor.execute(attach_sql(leaf, self.table.postgres.relation))


@dataclass(frozen=True)
class Publication:
    simulation: Simulation
    staged: Sequence[Staged]
    times: tuple[Snapshot, ...]  # from a table of redshifts, which has the last word on them
    replace: bool
    access: str | None
    overrule: bool
    drop_others: bool

    def commit(self) -> tuple[tuple[Table, ...], list[str], list[str]]:
        """Return the published tables, the relations that they replace, and notes for the operator."""
        return _with_retries(self._attempt)

    def _attempt(self) -> tuple[tuple[Table, ...], list[str], list[str]]:
        registry.lock()
        records = TableRecord.objects.filter(simulation__name__iexact=self.simulation.name)
        current = {record.name.lower(): record.table() for record in records}
        for each in self.staged:
            self._check_place(each, current.get(each.table.name.lower()))
        grants, access_notes = granting.on_loading(
            self.simulation.name, [each.table.name for each in self.staged], self.access
        )
        names = {each.table.name.lower() for each in self.staged}
        others = [table for name, table in current.items() if name not in names]
        if self.drop_others:
            for table in others:
                registry.remove(table.schema, table.name)
            others = []
        notes = self._save_simulation(list(current.values()), others)

        published = []
        for each, grant in zip(self.staged, grants, strict=True):
            each.secure()
            table = registry.save_table(each.table, grant=grant, size_bytes=each.size_bytes, replaces=not each.base)
            published.append(table)
        kept = {table.postgres.relation for table in (*published, *others)}
        replaced = [table.postgres.relation for table in current.values() if table.postgres.relation not in kept]
        for relation in replaced:
            retire(relation)
        return tuple(published), replaced, notes + access_notes

    def _check_place(self, staged: Staged, current: Table | None) -> None:
        title = staged.table.qualified_name
        if staged.base and (current is None or current.version != staged.base.version):
            raise InputError(f"{title} was dropped or changed in the meantime, so nothing was added. Run this again.")
        if current and not staged.base and not self.replace:
            raise InputError(
                f"{current.qualified_name} is already published. Add the rows to it with --append, replace it with "
                "--replace, or choose another name."
            )

    def _save_simulation(self, before: list[Table], others: list[Table]) -> list[str]:
        """With no old rows left to contradict, the new files are believed."""
        known = registry.get_simulation(self.simulation.name)
        starts_afresh = not others and not any(each.base for each in self.staged)
        tables = [*others, *(each.table for each in self.staged)]
        replaces = len(before) - len(others) > sum(bool(each.base) for each in self.staged)
        corrected = boxes.corrects_box(before, tables, replaces)
        kept = without_another_run(known, self.simulation) if known and starts_afresh else known
        kept = boxes.open_to_box(kept, self.simulation) if kept and corrected else kept
        merged = merge_simulation(kept, self.simulation, overrule=self.overrule or starts_afresh)
        merged = merge_simulation(merged, Simulation(merged.name, snapshots=self.times), overrule=True)
        merged = boxes.with_settled_box(merged, known, tables, corrected=corrected, stated=self.overrule)
        registry.save_simulation(merged)
        changes = contradictions(known, merged) if known else []
        notes = [f"What is known of {merged.name} has changed: {'; '.join(changes)}."] if changes else []
        if kept and not changes and snapshot_shift(kept, self.simulation):
            notes.append(
                f"{merged.name} has the times of these snapshots under other numbers too, so a search by redshift may "
                "miss rows. If they are the same snapshots, give them the same numbers."
            )
        return notes + boxes.box_notes(known, merged)


def _with_retries(attempt: Callable[[], Outcome]) -> Outcome:
    """Run a transaction that gives way whenever it has to wait, so that nobody queues up behind it."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        try:
            with transaction.atomic():
                with connection.cursor() as cursor:
                    cursor.execute(f"SET LOCAL lock_timeout = '{LOCK_SECONDS}s'")
                return attempt()
        except OperationalError as error:
            if not isinstance(error.__cause__, errors.LockNotAvailable | errors.DeadlockDetected):
                raise
        if time.monotonic() > deadline:
            raise UnavailableError(
                f"Nothing was published, because another program has kept the tables locked for {PATIENCE_SECONDS} s. "
                "Let it finish, and run this again."
            )
        time.sleep(0.2)
