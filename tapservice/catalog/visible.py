"""The catalogue as one caller sees it, cached until anything in it changes."""

from dataclasses import dataclass
from datetime import UTC, date, datetime
from functools import lru_cache

from django.db import connection

from tapservice.catalog.access import Viewer
from tapservice.catalog.derived import derived_tables
from tapservice.catalog.models import ServiceState, TableRecord
from tapservice.catalog.tap_schema import tap_schema_tables
from tapservice.metadata import Catalog, Simulation, Table


@dataclass(frozen=True, eq=False)
class _Entry:
    simulation: Simulation
    table: Table
    access: str
    public_on: date | None


def catalog_for(viewer: Viewer) -> Catalog:
    """Return what the viewer may see now. Unless the catalogue has changed, this costs one small query."""
    today = datetime.now(UTC).date()
    entries = _entries(_current_version())
    return _assemble(tuple(entry for entry in entries if viewer.may_see(entry.access, entry.public_on, today)))


def _current_version() -> int:
    # Every request passes here, and the ORM would take five times as long.
    with connection.cursor() as cursor:
        cursor.execute(f"SELECT catalog_version FROM {ServiceState._meta.db_table}")
        return int(cursor.fetchone()[0])


@lru_cache(maxsize=1)
def _entries(version: int) -> tuple[_Entry, ...]:
    # One statement, so that it sees all of a publication or none of it.
    records = TableRecord.objects.select_related("simulation").order_by("simulation__name", "pk")
    simulations: dict[int, Simulation] = {}
    entries = []
    for record in records:
        if (parent := record.simulation) is not None:
            if parent.pk not in simulations:
                simulations[parent.pk] = parent.simulation()
            entries.append(_Entry(simulations[parent.pk], record.table(), record.access, record.public_on))
    return tuple(entries)


@lru_cache(maxsize=32)
def _assemble(entries: tuple[_Entry, ...]) -> Catalog:
    simulations = {entry.simulation.name: entry.simulation for entry in entries}
    tables: list[Table] = []
    for simulation in simulations.values():
        stored = [entry.table for entry in entries if entry.simulation is simulation]
        tables += stored + derived_tables(simulation, stored)
    catalog = Catalog(tuple(simulations.values()), tuple(tables))
    return catalog.with_tables(tap_schema_tables(catalog))
