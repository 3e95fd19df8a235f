"""The catalogue as one caller sees it, cached until anything in it changes."""

from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime
from functools import lru_cache
from typing import NamedTuple

from django.db import connection
from django.db.models import Q

from tapservice.catalog.access import OPERATOR, Viewer
from tapservice.catalog.derived import derived_tables
from tapservice.catalog.models import ServiceState, TableRecord
from tapservice.catalog.tap_schema import tap_schema_tables
from tapservice.metadata import USER_SCHEMA, Catalog, Simulation, Table


@dataclass(frozen=True, eq=False)
class _Entry:
    simulation: Simulation
    table: Table
    access: str
    public_on: date | None
    loaded_snapshots: set[int]  # of all the simulation's tables


class _UserTable(NamedTuple):
    """Enough of a user's table to tell whether it has changed."""

    pk: int
    schema: str
    name: str
    version: int


def catalog_for(viewer: Viewer, version: int | None = None) -> Catalog:
    """Return what the viewer may see now. That costs one small query, unless `version` has just been read."""
    today, published = datetime.now(UTC).date(), _entries(current_version() if version is None else version)
    entries = tuple(each for each in published if viewer.may_see(each.access, each.public_on, today))
    return _assemble(entries, _user_tables(viewer))


def exists(schema: str, name: str) -> bool:
    """Whether a published table, or one that others know as `mydb_OWNER.NAME`, is there for anybody."""
    if catalog_for(OPERATOR).table(schema, name):
        return True
    prefix, _, owner = schema.partition("_")
    return prefix == USER_SCHEMA and TableRecord.objects.filter(owner__username=owner, name__iexact=name).exists()


def _user_tables(viewer: Viewer) -> tuple[_UserTable, ...]:
    if viewer.user_id is None:
        return ()
    shared = Q(owner__is_active=True, access__in=viewer.groups)
    records = TableRecord.objects.filter(Q(owner_id=viewer.user_id) | shared).order_by("pk")
    return tuple(
        _UserTable(pk, USER_SCHEMA if owner == viewer.name else f"{USER_SCHEMA}_{owner}", name, version)
        for pk, owner, name, version in records.values_list("pk", "owner__username", "name", "spec__version")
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
            entries.append(_Entry(simulations[parent.pk], table, record.access, record.public_on, loaded[parent.pk]))
    return tuple(entries)


@lru_cache(maxsize=32)
def _assemble(entries: tuple[_Entry, ...], user_tables: tuple[_UserTable, ...]) -> Catalog:
    simulations, tables = [], []
    for first in {entry.simulation.name: entry for entry in entries}.values():
        stored = [entry.table for entry in entries if entry.simulation is first.simulation]
        # A snapshot that only hidden tables have is hidden with them.
        hidden = first.loaded_snapshots.difference(*(table.snapshots for table in stored))
        snapshots = tuple(each for each in first.simulation.snapshots if each.snapnum not in hidden)
        simulations.append(replace(first.simulation, snapshots=snapshots))
        tables += stored + derived_tables(simulations[-1], stored)
    records = TableRecord.objects.in_bulk([each.pk for each in user_tables])
    tables += [replace(records[each.pk].table(), schema=each.schema) for each in user_tables if each.pk in records]
    catalog = Catalog(tuple(simulations), tuple(tables))
    return catalog.with_tables(tap_schema_tables(catalog))
