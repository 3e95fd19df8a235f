"""Reading and changing the catalogue, as the operator. Make changes inside `transaction.atomic()`, after `lock()`."""

from dataclasses import replace
from datetime import date

from django.contrib.auth.models import Group

from tapservice.catalog.access import PUBLIC, REGISTERED
from tapservice.catalog.models import ServiceState, SimulationRecord, TableRecord, to_json
from tapservice.errors import CosmotapError
from tapservice.metadata import Simulation, Table


def lock() -> None:
    """Hold off other writers until this transaction ends. Readers are never held."""
    ServiceState.objects.select_for_update().get()


def simulation_record(name: str) -> SimulationRecord | None:
    return SimulationRecord.objects.filter(name__iexact=name).first()


def table_record(simulation: str, name: str) -> TableRecord | None:
    return TableRecord.objects.filter(simulation__name__iexact=simulation, name__iexact=name).first()


def get_simulation(name: str) -> Simulation | None:
    return record.simulation() if (record := simulation_record(name)) else None


def get_table(simulation: str, name: str) -> Table | None:
    return record.table() if (record := table_record(simulation, name)) else None


def save_simulation(simulation: Simulation) -> Simulation:
    """Create or overwrite a simulation's description. An existing one keeps its spelling and its access."""
    record = simulation_record(simulation.name) or SimulationRecord(name=simulation.name)
    simulation = replace(simulation, name=record.name)
    record.spec = to_json(simulation)
    record.save()
    return simulation


def save_table(table: Table, *, access: str | None = None, size_bytes: int | None = None) -> Table:
    """Enter a stored table in its simulation. Without `access` it keeps its own, or at first takes the simulation's."""
    parent = SimulationRecord.objects.get(name__iexact=table.schema)
    record = table_record(table.schema, table.name) or TableRecord(
        simulation=parent, access=parent.access, public_on=parent.public_on
    )
    if access is not None and (access := checked_access(access)) != record.access:
        record.access, record.public_on = access, None
    if size_bytes is not None:
        record.size_bytes = size_bytes
    table = replace(table, schema=parent.name)
    record.name, record.relation, record.spec = table.name, table.relation, to_json(table)
    record.save()
    return table


def remove(simulation: str, table: str | None = None) -> list[Table]:
    """Take a table, or a whole simulation, out of the catalogue, and return what is now unreferenced."""
    records = TableRecord.objects.filter(simulation__name__iexact=simulation)
    if table is not None:
        records = records.filter(name__iexact=table)
    removed = [record.table() for record in records]
    records.delete()
    if table is None:
        SimulationRecord.objects.filter(name__iexact=simulation).delete()
    return removed


def set_access(simulation: str, table: str | None, access: str, public_on: date | None = None) -> None:
    """Set who may see one table, or every table of a simulation, future ones included."""
    access = checked_access(access)
    tables = TableRecord.objects.filter(simulation__name__iexact=simulation)
    records: list[SimulationRecord | TableRecord] = (
        [*SimulationRecord.objects.filter(name__iexact=simulation), *tables]
        if table is None
        else [*tables.filter(name__iexact=table)]
    )
    if not records:
        name = simulation if table is None else f"{simulation}.{table}"
        raise CosmotapError(f"{name} is not published. `cosmotap tables` lists what is.")
    for record in records:
        record.access, record.public_on = access, public_on
        record.save()


def checked_access(access: str) -> str:
    """Return the stored spelling of an access, making the group if it is new."""
    if access.lower() in (PUBLIC, REGISTERED):
        return access.lower()
    if not access.strip() or len(access) > 150:
        raise CosmotapError(f"An access is {PUBLIC}, {REGISTERED} or the name of a group, but it is {access!r}.")
    return (Group.objects.filter(name__iexact=access).first() or Group.objects.create(name=access)).name


def relations_in_use() -> set[str]:
    return set(TableRecord.objects.values_list("relation", flat=True))
