"""Decides and changes who sees published tables. A change returns notes on the tables that it opens.

Make changes inside `transaction.atomic()`, after `registry.lock()`.
"""

import difflib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import date
from functools import reduce

from django.contrib.auth.models import Group
from django.db import transaction

from tapservice.catalog import releases
from tapservice.catalog.access import PUBLIC, REGISTERED, Grant, utc_today
from tapservice.catalog.models import AccessFields, KeptAccess, SimulationRecord, TableRecord
from tapservice.errors import CosmotapError


def grant_named(access: str, public_on: date | None = None) -> Grant:
    """Return the grant with its stored spelling, creating the group if it is new."""
    if access.lower() in (PUBLIC, REGISTERED):
        return Grant(access.lower(), public_on)
    if not access.strip() or len(access) > 150:
        raise CosmotapError(f"An access is {PUBLIC}, {REGISTERED} or the name of a group, but it is {access!r}.")
    group = Group.objects.filter(name__iexact=access).first() or Group.objects.create(name=access)
    return Grant(group.name, public_on, group.pk)


def notes_on_new_groups(*names: str | None, members: str = "no members") -> list[str]:
    """Warn of groups that do not exist yet, since a new name may be a typo. Call this before they are created."""
    known = {each.lower(): each for each in (PUBLIC, REGISTERED, *Group.objects.values_list("name", flat=True))}
    notes = {}
    for name in names:
        if name and name.lower() not in known:
            close = difflib.get_close_matches(name.lower(), known, 1)
            hint = f" Did you mean {known[close[0]]}?" if close else ""
            notes[name.lower()] = f"There was no group {name}, so it is made, with {members}.{hint}"
    return list(notes.values())


def access_records(simulation: str) -> list[TableRecord | KeptAccess]:
    """Return a simulation's tables, and then the retained access of its dropped ones."""
    return [
        *TableRecord.objects.filter(simulation__name__iexact=simulation).order_by("pk"),
        *KeptAccess.objects.filter(simulation__iexact=simulation).exclude(name="").order_by("pk"),
    ]


def set_grants(wanted: Iterable[tuple[AccessFields, Grant]]) -> list[str]:
    """Set these grants. A released table that had its live table's gets the new one, and any other is only narrowed."""
    today, stated = utc_today(), dict(wanted)
    followed = {
        each: grant if each.grant() == record.grant() else each.grant().intersection(grant, today)
        for record, grant in stated.items()
        if record.grant() != grant
        for each in _followers(record)
        if each not in stated
    }
    changes = [(each, each.grant(), grant) for each, grant in (stated | followed).items() if each.grant() != grant]
    for record, _, grant in changes:
        record.set_grant(grant)
        record.save()
    tables = (each for each in changes if not isinstance(each[0], SimulationRecord))
    return _opening_notes((str(record), old, new) for record, old, new in tables)


def narrow_releases(simulation: str, table: str, grant: Grant) -> list[str]:
    """Restrict the released tables as one that was just loaded. Their rows are not its rows, so none is opened."""
    today, notes = utc_today(), []
    for each in releases.followers(simulation, table):
        if (narrowed := each.grant().intersection(grant, today)) != each.grant():
            set_grants([(each, narrowed)])
            notes.append(f"The released table {each} is now visible to {narrowed.describe(today)}.")
        if not narrowed.covers(grant, today):
            notes.append(
                f"A load opens no release, so {each} is more restricted than {simulation}.{table}. "
                f"`cosmotap access {simulation}.{table} A` sets both."
            )
    return notes


def _followers(record: AccessFields) -> list[TableRecord | KeptAccess]:
    if isinstance(record, KeptAccess) and record.name:
        return releases.followers(record.simulation, record.name)
    if isinstance(record, TableRecord) and record.simulation:
        return releases.followers(record.simulation.name, record.name)
    return []


def grants_for_load(simulation: str, names: Sequence[str], access: str | None) -> tuple[list[Grant], list[str]]:
    """Return the grant of each table that is about to be loaded. Without `access`, none is wider than before."""
    today, records = utc_today(), access_records(simulation)
    by_name = {each.name.lower(): each for each in records}
    parent = SimulationRecord.objects.filter(name__iexact=simulation).first()
    inherited = parent.grant() if parent else Grant(PUBLIC)
    default = _default_grant(parent or KeptAccess.find(simulation), records)
    notes, stated = notes_on_new_groups(access), None if access is None else grant_named(access)
    grants, changes, restricted = [], [], []
    for name in names:
        record = by_name.get(name.lower())
        grant = record.grant() if record else default
        if isinstance(record, KeptAccess) and grant.is_public(today):
            grant = default
        if stated:
            # Naming the same access again keeps the day on which an embargo ends, unless that would cancel it.
            same = replace(grant, public_on=None) == stated and not grant.is_public(today)
            grant = grant if same else stated
        elif not isinstance(record, TableRecord) and not grant.covers(inherited, today):
            restricted.append(f"{simulation}.{name}")
        if record:
            changes.append((f"{simulation}.{name}", record.grant(), grant))
        grants.append(grant)
    if restricted:
        notes.append(
            f"Access to {', '.join(restricted)} stays restricted, as it is or was in {simulation}. "
            f"To change that, give --access, or run `cosmotap access {restricted[0]} A`."
        )
    return grants, notes + _opening_notes(changes)


def rehearse_load(simulation: str, name: str, access: str | None) -> tuple[Grant, list[str]]:
    """Change access as a load of this table would, and return its grant and notes. Call this in `rolled_back`."""
    [grant], notes = grants_for_load(simulation, [name], access)
    for record in TableRecord.objects.filter(simulation__name__iexact=simulation, name__iexact=name):
        record.set_grant(grant)
        record.save()
    return grant, notes + narrow_releases(simulation, name, grant)


def embargo_notes(grant: Grant) -> list[str]:
    """Warn if the grant has a date that looks like an embargo, but the table is public already."""
    if grant.public_on is None or not grant.is_public(utc_today()):
        return []
    if grant.access == PUBLIC:
        return ["There is no embargo: it is public now. For one, choose who may see it until that date."]
    return ["There is no embargo: it is public now. For one, give a date in the future, or none."]


@contextmanager
def rolled_back() -> Iterator[None]:
    """Roll back what the block changes, so that a dry run gets the notes of a real one."""
    with transaction.atomic():
        yield
        transaction.set_rollback(True)


def _default_grant(parent: AccessFields | None, records: Sequence[AccessFields]) -> Grant:
    """A new table gets its simulation's access, narrowed if it would reveal a simulation that is wholly hidden."""
    today, grant = utc_today(), parent.grant() if parent else Grant(PUBLIC)
    others = [each.grant() for each in [each for each in records if isinstance(each, TableRecord)] or records]
    names_a_group = grant.group_id and not grant.is_public(today)
    if names_a_group or any(each.covers(grant, today) for each in others):
        return grant
    return reduce(lambda one, other: one.intersection(other, today), others, grant)


def _opening_notes(changes: Iterable[tuple[str, Grant, Grant]]) -> list[str]:
    today, opened = utc_today(), defaultdict(list)
    for name, old, new in changes:
        if not old.covers(new, today):
            opened[old.describe(today), new.describe(today)].append(name)
    return [f"This opens {', '.join(names)} to {new}. Before: {old}." for (old, new), names in opened.items()]
