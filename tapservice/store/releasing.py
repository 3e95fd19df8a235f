"""Freezes a simulation as a release, which shares its rows."""

from dataclasses import replace

from django.db import transaction
from django.utils import timezone

from tapservice.catalog import registry
from tapservice.catalog.models import SimulationRecord, TableRecord, to_json
from tapservice.metadata import DualStorage, Release, Simulation, Table
from tapservice.metadata.renaming import with_simulation_name
from tapservice.store.removal import check_exists
from tapservice.store.stores import PRIMARY, sides_of


@transaction.atomic
def release(simulation: str, label: str, doi: str = "", note: str = "") -> Simulation:
    """Publish the simulation's present tables and description as SIMULATION_LABEL, and return that description."""
    registry.lock()
    check_exists(simulation, None, "nothing was released")
    parent = SimulationRecord.objects.get(name__iexact=simulation)
    live, name, records = parent.simulation(), f"{parent.name}_{label}", list(parent.tables.order_by("pk"))
    tables = [each.name for each in records]
    frozen = replace(
        live,
        name=name,
        doi=doi,
        examples=tuple(with_simulation_name(each, live.name, name, tables) for each in live.examples),
        release=Release(live.name, label, timezone.now().replace(microsecond=0), note, live.doi),
    )
    record = SimulationRecord(
        name=name, spec=to_json(frozen), release_of=live.name, withheld_snapshots=parent.withheld_snapshots
    )
    record.set_grant(parent.grant())
    record.save()
    for each in records:
        spec = to_json(replace(_with_fixed_rows(each.table()), schema=name, identities=()))
        copy = TableRecord(simulation=record, name=each.name, spec=spec, relation=each.relation)
        copy.size_bytes = each.size_bytes
        copy.set_grant(each.grant())
        copy.save()
    return frozen


def _with_fixed_rows(table: Table) -> Table:
    """An append attaches new snapshots to a partitioned relation. All other storage never changes."""
    if not ((side := sides_of(table).get("postgres")) and PRIMARY.pin(side)):
        return table
    fixed = replace(table.postgres, only_snapshots=table.snapshots)
    return replace(
        table, storage=replace(rows, postgres=fixed) if isinstance(rows := table.storage, DualStorage) else fixed
    )
