"""A process's one copy of the published catalogue.

It knows each simulation's name and grants from the start. The rest is read when it is first wanted, and is kept until
that simulation changes.
"""

import threading
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

from django.db import connection

from tapservice.catalog.access import Grant
from tapservice.catalog.changes import EVERYTHING, Change, current_version
from tapservice.catalog.derived import derived_tables
from tapservice.catalog.models import SimulationRecord, TableRecord
from tapservice.metadata import Schema, Simulation, Table

_updating = threading.Lock()


class Contents:
    """A simulation and its tables, as one statement saw them: with all of a publication, or none of it."""

    def __init__(self, parent: SimulationRecord | None, tables: list[tuple[Table, Grant]]) -> None:
        self._simulation = parent.simulation() if parent else None
        self._withheld: list[int] = parent.withheld_snapshots if parent else []
        self._tables = tables
        self._schemas: dict[frozenset[Grant], Schema] = {}
        self.grants = frozenset(grant for _, grant in tables)

    def under(self, grants: frozenset[Grant]) -> Schema | None:
        """Return what those see who hold these of its grants. They all get the same object."""
        if not (grants and self._simulation):
            return None
        return self._schemas.get(grants) or self._schemas.setdefault(grants, self._assemble(self._simulation, grants))

    def tables_under(self, grants: Collection[Grant]) -> list[Table]:
        return [table for table, grant in self._tables if grant in grants] if grants else []

    def _assemble(self, simulation: Simulation, grants: frozenset[Grant]) -> Schema:
        stored = self.tables_under(grants)
        # A snapshot that only hidden tables have is hidden with them.
        loaded = {number for table, _ in self._tables for number in table.snapshots}.union(self._withheld)
        hidden = loaded.difference(*(table.snapshots for table in stored))
        shown = replace(
            simulation, snapshots=tuple(each for each in simulation.snapshots if each.snapnum not in hidden)
        )
        return Schema(shown.name, (*stored, *derived_tables(shown, stored)), shown)


class Entry:
    """One simulation. Its contents may be newer than its `grants`, and so carry their own."""

    def __init__(self, pk: int, name: str, grants: frozenset[Grant]) -> None:
        self.pk = pk
        self.name = name
        self.grants = grants
        self._contents: Contents | None = None
        self._reading = threading.Lock()

    def contents(self) -> Contents:
        if self._contents is None:
            with _alone(self._reading):
                self._contents = self._contents or self._read()
        return self._contents

    def _read(self) -> Contents:
        records = list(TableRecord.objects.filter(simulation=self.pk).select_related("simulation").order_by("pk"))
        parent = records[0].simulation if records else None
        return Contents(parent, [(each.table(), each.grant()) for each in records])


@dataclass(frozen=True)
class _Index:
    version: int
    entries: Mapping[str, Entry]  # by their names in lower case, in the order in which they are listed


_held: _Index | None = None


def entries_at(version: int) -> Mapping[str, Entry]:
    """Return the simulations as they were at this version, or later."""
    global _held
    if connection.in_atomic_block:  # what it sees may be old, or be rolled back, so other threads must not get it
        return _updated(None).entries
    if (index := _held) is None or index.version != version:
        with _alone(_updating):
            index = _held = _updated(_held)
    return index.entries


def _updated(old: _Index | None) -> _Index:
    # The version is read first, so whatever changes meanwhile is read once more the next time.
    version = current_version()
    if old and old.version == version:
        return old
    simulations, tables = SimulationRecord.objects.all(), TableRecord.objects.filter(owner=None)
    entries = []
    if old and old.version < version:  # it falls if the database is set back
        changed = set(Change.objects.filter(version__gt=old.version).values_list("pk", flat=True))
        if EVERYTHING not in changed:
            entries = [entry for entry in old.entries.values() if entry.pk not in changed]
            simulations, tables = simulations.filter(pk__in=changed), tables.filter(simulation__in=changed)
    grants = defaultdict(set)
    for record in tables.defer("spec", "relation"):
        grants[record.simulation_id].add(record.grant())
    entries += [Entry(pk, name, frozenset(grants[pk])) for pk, name in simulations.values_list("pk", "name")]
    return _Index(version, {each.name.lower(): each for each in sorted(entries, key=lambda each: each.name)})


@contextmanager
def _alone(lock: threading.Lock) -> Iterator[None]:
    """Hold the lock and a connection. That is taken first, since those who wait for the lock may have all the rest."""
    is_borrowed = connection.connection is None
    connection.ensure_connection()
    try:
        with lock:
            yield
    finally:
        if is_borrowed:
            connection.close()
