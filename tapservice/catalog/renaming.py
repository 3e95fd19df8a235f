"""Changes a name wherever the catalogue has it. Call this with the catalogue locked, and the new name free."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime

from tapservice.adql.names import as_listed
from tapservice.catalog import granting, registry, releases, trash
from tapservice.catalog.access import Grant, utc_today
from tapservice.catalog.models import (
    KeptAccess,
    SimulationRecord,
    TableRecord,
    TrashedDrop,
    TrashedTable,
    adapter,
    to_json,
)
from tapservice.metadata import Example, Simulation, Table
from tapservice.metadata.renaming import TableRenaming, renamed_in_example


def rename_simulation(parent: SimulationRecord, new: str, drops: Sequence[TrashedDrop]) -> list[str]:
    """Return notes. `drops` are those in the trash that go with it; the others stay under the old name."""
    old, records = parent.name, list(parent.tables.order_by("pk"))
    others = trash.drops_of(old).exclude(pk__in=[each.pk for each in drops])
    is_other_name = old.lower() != new.lower()
    last_drop = others.filter(is_whole=True).first() if is_other_name else None
    since = last_drop.dropped if last_drop else None
    _rename_sources(old, None, since, lambda table: replace(table, source_simulation=new))
    for release in releases.releases_of(old):
        trash.follow_simulation(release, new)
    names = [each.name for each in records] + [each.name for each in trash.tables_of(old)]
    holders: list[SimulationRecord | TrashedDrop] = [parent, *drops]
    for each in holders:
        _change_examples(each, lambda example: renamed_in_example(example, old, new, as_listed(new), names))
        each.spec["name"] = new
    parent.name = new
    parent.save()
    for drop in drops:
        drop.simulation = new
        drop.save()
    for record in records:
        record.spec["schema"] = new
        record.save()
    if not is_other_name:
        KeptAccess.objects.filter(simulation__iexact=old).update(simulation=new)
        return []

    dropped = list(KeptAccess.objects.filter(simulation__iexact=old).exclude(name=""))
    for kept in dropped:
        _pass_on(kept, new)
    _leave(old, "", parent.grant(), parent.pk)
    notes = _take_simulation_name(parent)
    for record in records:
        _leave(old, record.name, record.grant(), record.identity)
        notes += _take_table_name(record)
    return notes


def rename_table(record: TableRecord, new: str) -> list[str]:
    """Return notes. Earlier tables of the old name stay in the trash under that."""
    parent, old = record.simulation, record.name
    assert parent
    siblings = list(parent.tables.exclude(pk=record.pk))
    change = TableRenaming.of(record.table(), new, [each.name for each in siblings], as_listed)
    is_other_name = old.lower() != new.lower()
    last = trash.tables_of(parent.name, old).first() if is_other_name else None
    since = last.drop.dropped if last else None
    _rename_sources(parent.name, old, since, lambda table: replace(table, source_table=new))
    for follower in releases.followers(parent.name, old):
        name = follower.simulation if isinstance(follower, KeptAccess) else follower.spec["schema"]
        trash.follow_table(SimulationRecord.objects.get(name__iexact=name), follower.name, new)

    # What was dropped along with an earlier table of the old name refers to that one.
    drops = trash.drops_of(parent.name).filter(former_id=parent.pk).exclude(tables__name__iexact=old)
    holders: list[SimulationRecord | TrashedDrop] = [parent, *drops]
    for holder in holders:
        _change_examples(holder, change.in_example)
        holder.save()
    record.name = record.spec["name"] = new
    tables: list[TableRecord | TrashedTable] = [record, *siblings, *TrashedTable.objects.filter(drop__in=drops)]
    for each in tables:
        table = adapter(Table).validate_python(each.spec)
        if (changed := change.in_keys(table)) != table or each is record:
            each.spec = to_json(changed)
            each.save()
    if not is_other_name:
        return []
    _leave(parent.name, old, record.grant(), record.identity)
    return _take_table_name(record)


def _change_examples(holder: SimulationRecord | TrashedDrop, change: Callable[[Example], Example]) -> None:
    simulation = adapter(Simulation).validate_python(holder.spec)
    holder.spec = to_json(replace(simulation, examples=tuple(map(change, simulation.examples))))


def _rename_sources(
    simulation: str, table: str | None, since: datetime | None, change: Callable[[Table], Table]
) -> None:
    """Change the users' tables that are made from it. Those from before `since` are of a dropped one of its name."""
    found = TableRecord.objects.filter(simulation=None, spec__source_simulation__iexact=simulation)
    for record in (found if table is None else found.filter(spec__source_table__iexact=table)).select_for_update():
        saved = adapter(Table).validate_python(record.spec)
        if since is None or saved.version > since.timestamp() * 1e6:  # versions follow the clock
            record.spec = to_json(replace(change(saved), version=saved.version + 1))  # processes then read it again
            record.save(update_fields=["spec"])


def _leave(simulation: str, name: str, grant: Grant, identity: int) -> None:
    """Retain the access under the old name, as a drop does. The identity tells if its owner comes back."""
    kept = KeptAccess(simulation=simulation, name=name, identity=identity)
    kept.set_grant(grant)
    kept.save()


def _pass_on(kept: KeptAccess, simulation: str) -> None:
    """Retain a dropped table's access under the simulation's new name too."""
    grant, copy = kept.grant(), KeptAccess.find(simulation, kept.name)
    if copy:
        grant = grant.intersection(copy.grant(), utc_today())
    copy = copy or KeptAccess(simulation=simulation, name=kept.name)
    copy.identity, kept.identity = kept.identity or copy.identity, None
    copy.set_grant(grant)
    copy.save()
    kept.save()
    for each in releases.followers(simulation, kept.name):
        granting.set_grants([(each, each.grant().intersection(grant, utc_today()))])


def _take_simulation_name(parent: SimulationRecord) -> list[str]:
    if (kept := KeptAccess.find(parent.name)) is None:
        return []
    is_back, today = kept.identity == parent.pk, utc_today()
    narrowed = parent.grant().intersection(kept.grant(), today)
    kept.delete()
    if is_back or narrowed == parent.grant():
        return []
    granting.set_grants([(parent, narrowed)])
    return [f"An earlier {parent} was restricted, so tables that are loaded later go to {narrowed.describe(today)}."]


def _take_table_name(record: TableRecord) -> list[str]:
    """Like a load, a table that takes a restricted name becomes as restricted. Its own former name is no such name."""
    simulation, today = record.spec["schema"], utc_today()
    kept, grant = KeptAccess.find(simulation, record.name), record.grant()
    if kept is None:
        return []
    registry.take_over_name(simulation, record.name, record.identity)
    notes = []
    if kept.identity != record.identity and (narrowed := grant.intersection(kept.grant(), today)) != grant:
        record.set_grant(narrowed)
        record.save()
        notes.append(
            f"An earlier {record} was restricted, so this one is now visible to {narrowed.describe(today)}. "
            f"Before: {grant.describe(today)}. `cosmotap access {record} A` changes that."
        )
    return notes + granting.narrow_releases(simulation, record.name, record.grant())
