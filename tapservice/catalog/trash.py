"""Keeps the records of dropped tables, and puts them back. Call all this with the catalogue locked."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta

from django.db.models import QuerySet
from django.utils import timezone

from tapservice.catalog import granting, registry, releases
from tapservice.catalog.access import Grant, utc_today
from tapservice.catalog.models import (
    KeptAccess,
    PastTable,
    SimulationRecord,
    TableRecord,
    TrashedDrop,
    TrashedTable,
    to_json,
)


def drops_of(simulation: str) -> QuerySet[TrashedDrop]:
    """Return the drops of a simulation of this name, and those of its tables, the newest first."""
    return TrashedDrop.objects.filter(simulation__iexact=simulation).order_by("-pk")


def tables_of(simulation: str, table: str | None = None) -> QuerySet[TrashedTable]:
    found = TrashedTable.objects.filter(drop__simulation__iexact=simulation).select_related("drop")
    return (found if table is None else found.filter(name__iexact=table)).order_by("-drop", "former_id")


def keep(parent: SimulationRecord, records: Sequence[TableRecord], is_whole: bool, days: float) -> TrashedDrop:
    """Copy the records of tables that are about to be removed."""
    now = timezone.now()
    drop = TrashedDrop(simulation=parent.name, former_id=parent.pk, spec=parent.spec, is_whole=is_whole)
    drop.dropped, drop.expires = now, now + timedelta(days=days)
    # One table may come back alone, and the description must then not show the snapshots of the hidden others.
    drop.withheld_snapshots = sorted(registry.hidden_snapshots(parent.tables.all()).union(parent.withheld_snapshots))
    drop.releases = list(releases.releases_of(parent.name).values_list("name", flat=True))
    drop.set_grant(parent.grant())
    drop.save()
    for record in records:
        entry = TrashedTable(drop=drop, name=record.name, former_id=record.pk, spec=record.spec)
        entry.identity, entry.relation, entry.size_bytes = record.identity, record.relation, record.size_bytes
        entry.followers = [each.identity for each in releases.followers(parent.name, record.name)]
        entry.set_grant(record.grant())
        entry.save()
    return drop


def forget(entries: Sequence[TrashedTable]) -> None:
    """Delete these entries, and the drops that have no others."""
    TrashedTable.objects.filter(pk__in=[each.pk for each in entries]).delete()
    TrashedDrop.objects.filter(pk__in={each.drop_id for each in entries}, tables=None, is_whole=False).delete()


def restore_simulation(drop: TrashedDrop) -> SimulationRecord:
    """Enter a simulation whose name is free, with no tables yet."""
    is_taken = SimulationRecord.objects.filter(pk=drop.former_id).exists()  # it became another run, and was renamed
    record = SimulationRecord(pk=None if is_taken else drop.former_id, name=drop.simulation)
    record.spec, record.withheld_snapshots = to_json(drop.description()), drop.withheld_snapshots
    record.set_grant(drop.grant())
    if retained := KeptAccess.find(drop.simulation):
        record.set_grant(retained.grant().intersection(drop.grant(), utc_today()))
        retained.delete()
    record.save(force_insert=True)
    drops_of(record.name).filter(former_id=drop.former_id).update(former_id=record.pk)
    if drop.is_whole:  # a later simulation of the name may have been renamed, and have taken them along
        for release in SimulationRecord.objects.filter(name__in=drop.releases).exclude(
            release_of__in=("", record.name)
        ):
            follow_simulation(release, record.name)
    return record


def restore_table(entry: TrashedTable, parent: SimulationRecord, is_own: bool) -> tuple[TableRecord, list[str]]:
    """Enter a table whose name is free, and return notes. `is_own` says that it was dropped from this simulation."""
    record = TableRecord(pk=entry.former_id, simulation=parent, name=entry.name)
    record.spec = to_json(replace(entry.table(), schema=parent.name))
    record.identity, record.relation, record.size_bytes = entry.identity, entry.relation, entry.size_bytes
    record.set_grant(grant := _grant_for(entry, parent, is_own))
    record.save(force_insert=True)
    PastTable.objects.filter(pk=record.identity).delete()
    registry.take_over_name(parent.name, record.name, record.identity)
    for each in TableRecord.objects.filter(identity__in=entry.followers, simulation__release_of=parent.name):
        assert each.simulation
        follow_table(each.simulation, each.name, record.name)
    notes = granting.narrow_releases(parent.name, record.name, grant)
    if not grant.covers(entry.grant(), today := utc_today()):
        notes.append(
            f"{record} was visible to {entry.grant().describe(today)}, but its name has been restricted since. "
            f"`cosmotap access {record} A` changes that."
        )
    return record, notes


def follow_simulation(release: SimulationRecord, simulation: str) -> None:
    release.release_of = release.spec["release"]["simulation"] = simulation
    release.save()


def follow_table(release: SimulationRecord, own: str, live: str) -> None:
    """Let the access of one of a release's tables follow the live table of this name."""
    renamed = {key: value for key, value in release.renamed_tables.items() if key != own.lower()}
    release.renamed_tables = renamed if own.lower() == live.lower() else {**renamed, own.lower(): live}
    release.save(update_fields=["renamed_tables"])


def _grant_for(entry: TrashedTable, parent: SimulationRecord, is_own: bool) -> Grant:
    """Admit only those who could see it when it was dropped, and whom its name still admits."""
    grant, today = entry.grant(), utc_today()
    if retained := KeptAccess.find(parent.name, entry.name):
        grant = retained.grant().intersection(grant, today)
    if not is_own:  # like a load, it must not reveal a later simulation that is wholly hidden
        grant = grant.intersection(granting.grants_for_load(parent.name, [entry.name], None)[0][0], today)
    return grant
