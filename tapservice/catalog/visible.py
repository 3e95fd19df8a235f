"""The catalogue as one caller sees it, cached until anything in it changes."""

from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import lru_cache

from django.db import connection

from tapservice.catalog.access import Grant, Viewer
from tapservice.catalog.derived import derived_tables
from tapservice.catalog.models import ServiceState, TableRecord
from tapservice.catalog.tap_schema import tap_schema_tables
from tapservice.catalog.user_tables import user_tables
from tapservice.metadata import Catalog, Simulation, Table


@dataclass(frozen=True, eq=False)
class _Entry:
    simulation: Simulation
    table: Table
    grant: Grant
    loaded_snapshots: set[int]  # of all the simulation's tables


def catalog_for(viewer: Viewer, version: int | None = None) -> Catalog:
    """Return what the viewer may see now. That costs one small query, unless `version` has just been read."""
    today, published = datetime.now(UTC).date(), _entries(current_version() if version is None else version)
    entries = tuple(each for each in published if viewer.may_see(each.grant, today))
    return (
        _with_tap_schema(_assemble(entries).with_tables(user_tables(viewer))) if viewer.user_id else _published(entries)
    )


def current_version() -> int:
    # Every request passes here, and the ORM would take five times as long.
    return int(connection.value(f"SELECT catalog_version FROM {ServiceState._meta.db_table}"))  # type: ignore[attr-defined]


@lru_cache(maxsize=1)
def _entries(version: int) -> tuple[_Entry, ...]:
    # One statement, so that it sees all of a publication or none of it.
    records = TableRecord.objects.filter(owner=None).select_related("simulation").order_by("simulation__name", "pk")
    simulations: dict[int, Simulation] = {}
    loaded: defaultdict[int, set[int]] = defaultdict(set)
    entries = []
    for record in records:
        if (parent := record.simulation) is not None:
            if parent.pk not in simulations:
                simulations[parent.pk] = parent.simulation()
            table = record.table()
            loaded[parent.pk].update(table.snapshots)
            entries.append(_Entry(simulations[parent.pk], table, record.grant(), loaded[parent.pk]))
    return tuple(entries)


@lru_cache(maxsize=32)
def _assemble(entries: tuple[_Entry, ...]) -> Catalog:
    simulations, tables = [], []
    for first in {entry.simulation.name: entry for entry in entries}.values():
        stored = [entry.table for entry in entries if entry.simulation is first.simulation]
        # A snapshot that only hidden tables have is hidden with them.
        hidden = first.loaded_snapshots.difference(*(table.snapshots for table in stored))
        snapshots = tuple(each for each in first.simulation.snapshots if each.snapnum not in hidden)
        simulations.append(replace(first.simulation, snapshots=snapshots))
        tables += stored + derived_tables(simulations[-1], stored)
    return Catalog(tuple(simulations), tuple(tables))


@lru_cache(maxsize=32)
def _published(entries: tuple[_Entry, ...]) -> Catalog:
    return _with_tap_schema(_assemble(entries))


def _with_tap_schema(catalog: Catalog) -> Catalog:
    return catalog.with_tables(tap_schema_tables(catalog))
