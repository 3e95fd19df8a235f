"""Moves published tables to another storage, while they are being queried."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from django.db import transaction

from tapservice.catalog import registry
from tapservice.catalog.derived import derived_tables
from tapservice.catalog.models import TableRecord
from tapservice.errors import InputError
from tapservice.metadata import USER_SCHEMA, SnapshotView, Table
from tapservice.store.placement import Placement
from tapservice.store.removal import check_exists, sweep
from tapservice.store.staging import Staging
from tapservice.store.stores import kind_of

_OUTCOME = "nothing was converted"


@dataclass(frozen=True)
class Conversion:
    before: Table
    after: Table
    size_bytes: int


def convert(
    simulation: str, table: str | None, storage: str, report: Callable[[Conversion], None] = lambda each: None
) -> list[Conversion]:
    """Convert a table, or all of a simulation's but those on shards. Each is committed, and reported, by itself."""
    tables = _tables(simulation, table)
    choices = [None if each.shards and table is None and storage != "postgres" else storage for each in tables]
    for each, choice in zip(tables, choices, strict=True):
        Placement(each, choice, bool(each.shards)).check()
    sweep()
    conversions = []
    for each, choice in zip(tables, choices, strict=True):
        with Staging() as staging:
            before = staging.hold(each.schema, each.name) or each
            is_wanted = choice and needs_conversion(before, choice)
            conversions.append(_commit(staging, before, staging.convert(before, storage) if is_wanted else before))
        report(conversions[-1])
    return conversions


def needs_conversion(table: Table, storage: str) -> bool:
    """Whether the table must move for this choice, or has yet to remember it. A choice that cannot be met raises."""
    placement = Placement(table, storage, bool(table.shards))
    placement.check()
    return (placement.kind(table.row_count), storage) != (kind_of(table), table.storage_choice)


@transaction.atomic
def _commit(staging: Staging, before: Table, after: Table) -> Conversion:
    """Unlike a publication, this leaves the simulation and all access alone."""
    registry.lock()
    record = registry.table_record(before.schema, before.name)
    if record is None or record.table().version != before.version:
        raise InputError(f"{before.qualified_name} was dropped or changed in the meantime, so it was not converted.")
    if after is before:
        return Conversion(before, before, record.size_bytes)
    location, size = staging.prepare_commit(after, record), staging.size(after)
    if record.is_released:  # results and citations state its version
        after = replace(after, version=before.version)
    return Conversion(before, registry.save_table(after, location=location, size_bytes=size), size)


def _tables(simulation: str, name: str | None) -> list[Table]:
    if simulation.lower().partition("_")[0] == USER_SCHEMA and not registry.simulation_record(simulation):
        raise InputError(f"Users' own tables always lie in PostgreSQL, so {_OUTCOME}.")
    records = TableRecord.objects.filter(simulation__name__iexact=simulation).order_by("pk")
    stored = [record.table() for record in records]
    known = registry.get_simulation(simulation)
    for view in derived_tables(known, stored) if known and name else ():
        if name and view.name.lower() == name.lower():
            raise InputError(f"{view.qualified_name} {_derivation(view, stored)}")
    check_exists(simulation, name, _OUTCOME)
    if not stored:
        raise InputError(f"{simulation} has no tables, so {_OUTCOME}.")
    return [each for each in stored if name is None or each.name.lower() == name.lower()]


def _derivation(view: Table, stored: list[Table]) -> str:
    if not isinstance(view.storage, SnapshotView):
        return "is made from the description of its simulation, so it has no stored rows to convert."
    base = next(each.qualified_name for each in stored if each.storage == view.stored_rows)
    return f"is one snapshot of {base}, and lies where that does. Convert {base}."
