"""Caches the published catalogue, once in each process.

It knows each simulation's name and grants from the start. The rest is read when it is first wanted, and is kept until
that simulation changes.
"""

import threading
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from django.db import connection

from tapservice.catalog.access import Grant
from tapservice.catalog.changes import EVERYTHING, Change, current_version
from tapservice.catalog.derived import derived_tables
from tapservice.catalog.models import SimulationRecord, TableRecord
from tapservice.catalog.relating import with_derived_keys
from tapservice.metadata import Schema, Simulation, Table

_updating = threading.Lock()


class LoadedSimulation:
    """A simulation and its tables, read in one statement, so that a publication is seen whole or not at all."""

    def __init__(self, pk: int) -> None:
        records = list(TableRecord.objects.filter(simulation=pk).select_related("simulation").order_by("pk"))
        parent = records[0].simulation if records else None
        self._simulation = parent.simulation() if parent else None
        self._withheld: list[int] = parent.withheld_snapshots if parent else []
        tables = [each.table() for each in records]
        self._tables = [
            (with_derived_keys(table, tables), record.grant()) for table, record in zip(tables, records, strict=True)
        ]
        self._schemas: dict[frozenset[Grant], Schema] = {}
        self.grants = frozenset(grant for _, grant in self._tables)

    def schema_for(self, grants: frozenset[Grant]) -> Schema | None:
        """Return the schema that these grants make visible. All viewers with the same grants share one object."""
        if not (grants and self._simulation):
            return None
        return self._schemas.get(grants) or self._schemas.setdefault(grants, self._assemble(self._simulation, grants))

    def tables_for(self, grants: Collection[Grant]) -> list[Table]:
        return [table for table, grant in self._tables if grant in grants] if grants else []

    def _assemble(self, simulation: Simulation, grants: frozenset[Grant]) -> Schema:
        stored = self.tables_for(grants)
        # A snapshot that only hidden tables have is hidden with them.
        loaded = {number for table, _ in self._tables for number in table.snapshots}.union(self._withheld)
        hidden = loaded.difference(*(table.snapshots for table in stored))
        shown = replace(
            simulation, snapshots=tuple(each for each in simulation.snapshots if each.snapnum not in hidden)
        )
        return Schema(shown.name, (*stored, *derived_tables(shown, stored)), shown)


class SimulationEntry:
    """A simulation's name and grants. Its tables are loaded later, so may be newer, and carry their own grants."""

    def __init__(self, pk: int, name: str, release_of: str, grants: frozenset[Grant]) -> None:
        self.pk = pk
        self.name = name
        self.release_of = release_of.lower()
        self.grants = grants
        self._loaded: LoadedSimulation | None = None
        self._reading = threading.Lock()

    def load(self) -> LoadedSimulation:
        if self._loaded is None:
            with _locked(self._reading):
                self._loaded = self._loaded or LoadedSimulation(self.pk)
        return self._loaded


class _CatalogIndex(NamedTuple):
    version: int
    entries: Mapping[str, SimulationEntry]  # by their names in lower case, in the order in which they are listed


_index: _CatalogIndex | None = None


def entries_at(version: int) -> Mapping[str, SimulationEntry]:
    """Return the simulations as they were at this version, or later."""
    global _index
    if connection.in_atomic_block:  # what it sees may be old, or be rolled back, so other threads must not get it
        return _updated(None).entries
    if (index := _index) is None or index.version != version:
        with _locked(_updating):
            index = _index = _updated(_index)
    return index.entries


def _updated(old: _CatalogIndex | None) -> _CatalogIndex:
    # The version is read first, so whatever changes meanwhile is read once more the next time.
    version = current_version()
    if old and old.version == version:
        return old
    simulations, tables = SimulationRecord.objects.all(), TableRecord.objects.filter(owner=None)
    entries = []
    if old and old.version < version:  # the version falls if the database is reset to an earlier state
        changed = set(Change.objects.filter(version__gt=old.version).values_list("pk", flat=True))
        if EVERYTHING not in changed:
            entries = [entry for entry in old.entries.values() if entry.pk not in changed]
            simulations, tables = simulations.filter(pk__in=changed), tables.filter(simulation__in=changed)
    grants = defaultdict(set)
    for record in tables.defer("spec", "relation"):
        grants[record.simulation_id].add(record.grant())
    for pk, name, release_of in simulations.values_list("pk", "name", "release_of"):
        entries.append(SimulationEntry(pk, name, release_of, frozenset(grants[pk])))
    return _CatalogIndex(version, {each.name.lower(): each for each in sorted(entries, key=lambda each: each.name)})


@contextmanager
def _locked(lock: threading.Lock) -> Iterator[None]:
    """Hold a connection and then the lock. In the other order, the lock's waiters could hold all the connections."""
    is_borrowed = connection.connection is None
    connection.ensure_connection()
    try:
        with lock:
            yield
    finally:
        if is_borrowed:
            connection.close()
