"""Deciding and changing who sees published tables. Each function returns notes that name whatever it opens.

Call them inside `transaction.atomic()`, after `registry.lock()`.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce

from django.db import transaction

from tapservice.catalog.access import PUBLIC, Grant, utc_today
from tapservice.catalog.groups import grant_named, notes_on_new_groups
from tapservice.catalog.models import Granted, KeptAccess, SimulationRecord, TableRecord


def tables_of(simulation: str) -> list[TableRecord | KeptAccess]:
    """Return a simulation's tables, and then what is kept of its dropped ones."""
    return [
        *TableRecord.objects.filter(simulation__name__iexact=simulation).order_by("pk"),
        *KeptAccess.objects.filter(simulation__iexact=simulation).exclude(name="").order_by("pk"),
    ]


def change(wanted: Iterable[tuple[Granted, Grant]]) -> list[str]:
    """Give each record its grant."""
    changes = [(record, record.grant(), grant) for record, grant in wanted if record.grant() != grant]
    for record, _, grant in changes:
        record.set_grant(grant)
        record.save()
    return _openings((str(each), old, new) for each, old, new in changes if not isinstance(each, SimulationRecord))


def on_loading(simulation: str, names: Sequence[str], access: str | None) -> tuple[list[Grant], list[str]]:
    """Return the grant of each table that is about to be loaded. Without `access`, none is wider than before."""
    today, records = utc_today(), tables_of(simulation)
    own = {each.name.lower(): each for each in records}
    parent = SimulationRecord.objects.filter(name__iexact=simulation).first()
    usual = parent.grant() if parent else Grant(PUBLIC)
    default = _default(parent or KeptAccess.of(simulation), records)
    notes, stated = notes_on_new_groups(access), None if access is None else grant_named(access)
    grants, changes, held = [], [], []
    for name in names:
        record = own.get(name.lower())
        grant = record.grant() if record else default
        if isinstance(record, KeptAccess) and grant.is_public(today):
            grant = default
        if stated:
            # Naming the same access again keeps the day on which an embargo ends, unless that would cancel it.
            same = replace(grant, public_on=None) == stated and not grant.is_public(today)
            grant = grant if same else stated
        elif not isinstance(record, TableRecord) and not grant.covers(usual, today):
            held.append(f"{simulation}.{name}")
        if record:
            changes.append((f"{simulation}.{name}", record.grant(), grant))
        grants.append(grant)
    if held:
        notes.append(
            f"Access to {', '.join(held)} stays restricted, as it is or was in {simulation}. "
            f"To change that, give --access, or run `cosmotap access {held[0]} A`."
        )
    return grants, notes + _openings(changes)


def notes_on_date(grant: Grant) -> list[str]:
    """Warn of a date that looks like an embargo and is none."""
    if grant.public_on is None or not grant.is_public(utc_today()):
        return []
    if grant.access == PUBLIC:
        return ["There is no embargo: it is public now. For one, choose who may see it until that date."]
    return ["There is no embargo: it is public now. For one, give a date in the future, or none."]


@contextmanager
def rehearsal() -> Iterator[None]:
    """Undo what the block changes, so that a dry run gets the notes of a real one."""
    with transaction.atomic():
        yield
        transaction.set_rollback(True)


def _default(parent: Granted | None, records: Sequence[Granted]) -> Grant:
    """A new table takes its simulation's access, but does not show a simulation to those who see none of it."""
    today, grant = utc_today(), parent.grant() if parent else Grant(PUBLIC)
    others = [each.grant() for each in [each for each in records if isinstance(each, TableRecord)] or records]
    names_a_group = grant.group_id and not grant.is_public(today)
    if names_a_group or any(each.covers(grant, today) for each in others):
        return grant
    return reduce(lambda one, other: one.within(other, today), others, grant)


def _openings(changes: Iterable[tuple[str, Grant, Grant]]) -> list[str]:
    today, opened = utc_today(), defaultdict(list)
    for name, old, new in changes:
        if not old.covers(new, today):
            opened[old.in_words(today), new.in_words(today)].append(name)
    return [f"This opens {', '.join(names)} to {new}. Before: {old}." for (old, new), names in opened.items()]
