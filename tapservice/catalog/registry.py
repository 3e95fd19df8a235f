"""Reads and changes the catalogue as the operator. Make changes inside `transaction.atomic()`, after `lock()`."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import date
from typing import Any

from tapservice.catalog import access_history, granting, releases
from tapservice.catalog.access import Grant, utc_today
from tapservice.catalog.models import (
    AccessFields,
    KeptAccess,
    PastTable,
    ServiceState,
    SimulationRecord,
    TableRecord,
    TrashedTable,
    adapter,
    new_identity,
    to_json,
)
from tapservice.errors import CosmotapError
from tapservice.metadata import ParquetStorage, Simulation, Table
from tapservice.metadata.credits import first_loaded


def lock() -> None:
    """Block other writers until this transaction ends. Readers are never blocked."""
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
    releases.refuse_release(simulation.name, "nothing was changed")
    if (record := simulation_record(simulation.name)) is None:
        record = SimulationRecord(name=simulation.name)
        if retained := KeptAccess.find(simulation.name):
            record.set_grant(retained.grant())
            retained.delete()
    known = record.simulation() if record.pk else simulation
    tables = (each.table() for each in (record.tables.all() if record.pk else ()))
    simulation = replace(simulation, name=record.name, loaded=known.loaded or first_loaded(tables) or utc_today())
    record.spec = to_json(simulation)
    record.save()
    return simulation


def save_table(
    table: Table,
    *,
    location: str = "",
    grant: Grant | None = None,
    size_bytes: int | None = None,
    replaces: bool = False,
) -> Table:
    """Register a stored table in its simulation. `replaces` says that the rows published under its name are gone."""
    parent = SimulationRecord.objects.get(name__iexact=table.schema)
    if (record := table_record(table.schema, table.name)) is None:
        record = TableRecord(simulation=parent)
        grant = grant or granting.grants_for_load(table.schema, [table.name], None)[0][0]
        take_over_name(table.schema, table.name, record.identity)
    elif replaces:
        _withhold_snapshots(parent, hidden_snapshots([record]))
        access_history.record_access(record, successor := new_identity())
        record.identity = successor
    if grant:
        record.set_grant(grant)
    if size_bytes is not None:
        record.size_bytes = size_bytes
    table = replace(table, schema=parent.name, identities=())
    record.name, record.relation, record.spec = table.name, location or record.relation, to_json(table)
    record.save()
    return replace(table, identities=(record.identity,))


def take_over_name(simulation: str, name: str, identity: int) -> None:
    """Give a table the place of a dropped one. What that name had become restricted to still holds in the trash."""
    if not (retained := KeptAccess.find(simulation, name)):
        return
    PastTable.objects.filter(pk=retained.identity or 0).update(successor=identity)
    for entry in TrashedTable.objects.filter(drop__simulation__iexact=simulation, name__iexact=name).defer("spec"):
        entry.set_grant(retained.grant().intersection(entry.grant(), utc_today()))
        entry.save()
    retained.delete()


def remove(simulation: str, table: str | None = None) -> list[Table]:
    """Take a table, or a whole simulation, out of the catalogue, and return what is now unreferenced."""
    if (parent := simulation_record(simulation)) is None:
        return []
    records = parent.tables.all() if table is None else parent.tables.filter(name__iexact=table)
    removed = [record.table() for record in records]
    for record in records:
        access_history.record_access(record)
        _retain_access(record, KeptAccess(simulation=parent.name, name=record.name, identity=record.identity))
    _withhold_snapshots(parent, hidden_snapshots(records))
    records.delete()
    if table is None:
        _retain_access(parent, KeptAccess(simulation=parent.name))
        parent.delete()
    return removed


def _retain_access(record: AccessFields, retained: KeptAccess) -> None:
    retained.set_grant(record.grant())
    retained.save()


def hidden_snapshots(records: Iterable[TableRecord]) -> set[int]:
    today = utc_today()
    return {number for each in records if not each.grant().is_public(today) for number in each.spec["snapshots"]}


def _withhold_snapshots(parent: SimulationRecord, snapshots: set[int]) -> None:
    if not snapshots.issubset(parent.withheld_snapshots):
        parent.withheld_snapshots = sorted(snapshots.union(parent.withheld_snapshots))
        parent.save(update_fields=["withheld_snapshots"])


def set_access(simulation: str, table: str | None, access: str, public_on: date | None = None) -> list[str]:
    """Set who may see one table, or every table of a simulation, future ones included, and note what that opens."""
    if release := releases.release_record(simulation):
        live = release.release_of + (f".{release.renamed_tables.get(table.lower(), table)}" if table else "")
        raise CosmotapError(f"Who may see the release {release.name} follows {live}. Run `cosmotap access {live} A`.")
    # The releases outlive a drop, and their access can still be set under the name that they follow.
    record = simulation_record(simulation) if table is None else table_record(simulation, table)
    if not (released := releases.followers(simulation, table)) and record is None:
        name = simulation if table is None else f"{simulation}.{table}"
        raise CosmotapError(f"{name} is not published. `cosmotap tables` lists what is.")
    notes, grant = granting.notes_on_new_groups(access), granting.grant_named(access, public_on)
    named = record or KeptAccess.find(simulation, table or "")
    records = [named, *(granting.access_records(simulation) if table is None else ()), *released]
    return notes + granting.set_grants((each, grant) for each in records if each)


def copy_access(source: str, copy: str) -> None:
    """Restrict a simulation that was just published, and each of its tables, as the source's of that name is."""
    today = utc_today()
    source_record, parent = (SimulationRecord.objects.get(name=name) for name in (source, copy))
    originals = {each.name: each for each in source_record.tables.all()}
    _withhold_snapshots(parent, hidden_snapshots(originals.values()).union(source_record.withheld_snapshots))
    live = source_record.release_of or source  # a release gets no new tables, so only this one's default is kept up
    default = simulation_record(live) or KeptAccess.find(live) or source_record
    pairs: list[tuple[AccessFields, AccessFields]] = [(parent, default)]
    pairs += [(each, originals[each.name]) for each in parent.tables.all()]
    granting.set_grants((each, original.grant().intersection(each.grant(), today)) for each, original in pairs)


def tables_in(relation: str) -> list[Table]:
    """Return the tables whose rows lie in this relation: one, which may be in the trash, and those of its releases."""
    return [adapter(Table).validate_python(spec) for spec in _in_use("spec", relation=relation)]


def relations_in_use() -> set[str]:
    return set(_in_use("relation"))


def parquet_in_use(with_trash: bool = True) -> list[ParquetStorage]:
    """Return the files of every table that has some, alone or beside rows in PostgreSQL."""
    storages = _in_use("spec__storage", with_trash, spec__storage__kind__in=("parquet", "both"))
    return [adapter(ParquetStorage).validate_python(each.get("parquet", each)) for each in storages]


def _in_use(field: str, with_trash: bool = True, **conditions: Any) -> Iterable[Any]:
    """It is one statement, since two could both miss a table that is moving into the trash or out of it."""
    published = TableRecord.objects.filter(**conditions).values_list(field, flat=True)
    trashed = TrashedTable.objects.filter(**conditions).values_list(field, flat=True)
    return published.union(trashed, all=True) if with_trash else published
