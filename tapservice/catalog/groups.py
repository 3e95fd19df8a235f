"""From the word that an operator types to a grant. A group is made by naming it."""

import difflib
from datetime import date

from django.contrib.auth.models import Group

from tapservice.catalog.access import PUBLIC, REGISTERED, Grant
from tapservice.errors import CosmotapError


def grant_named(access: str, public_on: date | None = None) -> Grant:
    """Return the grant with its stored spelling, making the group if it is new."""
    if access.lower() in (PUBLIC, REGISTERED):
        return Grant(access.lower(), public_on)
    if not access.strip() or len(access) > 150:
        raise CosmotapError(f"An access is {PUBLIC}, {REGISTERED} or the name of a group, but it is {access!r}.")
    group = Group.objects.filter(name__iexact=access).first() or Group.objects.create(name=access)
    return Grant(group.name, public_on, group.pk)


def notes_on_new_groups(*names: str | None, members: str = "no members") -> list[str]:
    """Call this before the groups are made. A new name may well be a slip."""
    known = {each.lower(): each for each in (PUBLIC, REGISTERED, *Group.objects.values_list("name", flat=True))}
    notes = {}
    for name in names:
        if name and name.lower() not in known:
            hint = "".join(
                f" Did you mean {known[each]}?" for each in difflib.get_close_matches(name.lower(), known, 1)
            )
            notes[name.lower()] = f"There was no group {name}, so it is made, with {members}.{hint}"
    return list(notes.values())
