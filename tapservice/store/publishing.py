"""Enters staged tables in the catalogue, in one transaction."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from django.db import OperationalError, transaction

from tapservice.catalog import granting, registry
from tapservice.catalog.models import TableRecord
from tapservice.db import orm
from tapservice.errors import InputError, UnavailableError
from tapservice.metadata import Simulation, Snapshot, Table
from tapservice.store import boxes
from tapservice.store.protocol import StagedTable
from tapservice.store.simulations import contradictions, merge_simulation, snapshot_shift, without_another_run

LOCK_SECONDS = 2
MAX_WAIT_SECONDS = 600


@dataclass(frozen=True)
class Publication:
    simulation: Simulation
    staged: Sequence[StagedTable]
    times: tuple[Snapshot, ...]  # from a table of redshifts, which overrules any others
    replace: bool
    access: str | None
    overrule: bool
    drop_others: bool
    retire: Callable[[Table, Table | None], None]  # takes a table that leaves the catalogue, and its successor

    def commit(self) -> tuple[tuple[Table, ...], list[str]]:
        """Return the published tables and notes. Rather than wait for a lock, and hold up others, it starts again."""
        deadline = time.monotonic() + MAX_WAIT_SECONDS
        while True:
            try:
                return self._attempt()
            except OperationalError as error:
                if not orm.is_lock_failure(error):
                    raise
            if time.monotonic() > deadline:
                raise UnavailableError(
                    "Nothing was published, because another program has kept the tables locked for "
                    f"{MAX_WAIT_SECONDS} s. Let it finish, and run this again."
                )
            time.sleep(0.2)

    @transaction.atomic
    def _attempt(self) -> tuple[tuple[Table, ...], list[str]]:
        orm.limit_lock_waits(LOCK_SECONDS)
        registry.lock()
        records = TableRecord.objects.filter(simulation__name__iexact=self.simulation.name)
        current = {record.name.lower(): record.table() for record in records}
        for each in self.staged:
            self._check_conflict(each, current.get(each.table.name.lower()))
        grants, access_notes = granting.grants_for_load(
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
            each.prepare_commit()
            table = registry.save_table(
                each.table, location=each.location, grant=grant, size_bytes=each.size_bytes, replaces=not each.base
            )
            published.append(table)
            access_notes += granting.narrow_releases(table.schema, table.name, grant)
        successors = {each.table.name.lower(): each.table for each in self.staged}
        for name, old in current.items():
            if self.drop_others or name in successors:
                self.retire(old, successors.get(name))
        return tuple(published), notes + access_notes

    def _check_conflict(self, staged: StagedTable, current: Table | None) -> None:
        title = staged.table.qualified_name
        if staged.base and (current is None or current.version != staged.base.version):
            raise InputError(f"{title} was dropped or changed in the meantime, so nothing was added. Run this again.")
        if current and not staged.base and not self.replace:
            raise InputError(
                f"{current.qualified_name} is already published. Add the rows to it with --append, replace it with "
                "--replace, or choose another name."
            )

    def _save_simulation(self, before: list[Table], others: list[Table]) -> list[str]:
        """If none of the old rows remain, the new files' values overwrite the stored ones."""
        known = registry.get_simulation(self.simulation.name)
        starts_afresh = not others and not any(each.base for each in self.staged)
        tables = [*others, *(each.table for each in self.staged)]
        replaces = len(before) - len(others) > sum(bool(each.base) for each in self.staged)
        corrected = boxes.corrects_box(before, tables, replaces)
        kept = without_another_run(known, self.simulation) if known and starts_afresh else known
        kept = boxes.without_other_box(kept, self.simulation) if kept and corrected else kept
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
