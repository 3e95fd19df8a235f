"""The users' tables that one caller may see."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from django.db.models import Q

from tapservice.catalog.access import Viewer
from tapservice.catalog.models import TableRecord
from tapservice.metadata import USER_SCHEMA, Table


class _UserTable(NamedTuple):
    """Enough of a user's table to tell whether it has changed."""

    pk: int
    owner: str | None  # None for the viewer's own
    name: str
    version: int


def user_tables(viewer: Viewer) -> tuple[Table, ...]:
    """Return the viewer's own tables, and those shared with them. While none changes, it is the same tuple."""
    if viewer.user_id is None:
        return ()
    shared = Q(owner__is_active=True, group__in=viewer.group_ids)
    records = TableRecord.objects.filter(Q(owner_id=viewer.user_id) | shared).order_by("pk")
    listed = records.values_list("pk", "owner_id", "owner__username", "name", "spec__version")
    return _load(
        tuple(
            _UserTable(pk, None if owner_id == viewer.user_id else owner, name, version)
            for pk, owner_id, owner, name, version in listed
        )
    )


@lru_cache(maxsize=32)
def _load(listed: tuple[_UserTable, ...]) -> tuple[Table, ...]:
    records = TableRecord.objects.in_bulk([each.pk for each in listed])
    return tuple(_as_seen(records[each.pk].table(), each.owner) for each in listed if each.pk in records)


def _as_seen(table: Table, owner: str | None) -> Table:
    if owner is None:  # nobody can take a user's own table from them, so their results hang on nothing
        return replace(table, schema=USER_SCHEMA, identities=())
    return replace(table, schema=f"{USER_SCHEMA}_{owner}")
