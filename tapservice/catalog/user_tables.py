"""Finds the users' tables that one caller may see."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

from django.db.models import Q

from tapservice.catalog.access import Viewer
from tapservice.catalog.models import TableRecord
from tapservice.metadata import USER_SCHEMA, Table


def user_tables(viewer: Viewer) -> tuple[Table, ...]:
    """Return the viewer's own tables, and those shared with them. While none changes, it is the same tuple."""
    if viewer.user_id is None:
        return ()
    shared = Q(owner__is_active=True, group__in=viewer.group_ids)
    records = TableRecord.objects.filter(Q(owner_id=viewer.user_id) | shared).order_by("pk")
    listed = records.values_list("pk", "owner_id", "owner__username", "name", "spec__version")
    return _load(tuple((pk, None if user == viewer.user_id else owner, *rest) for pk, user, owner, *rest in listed))


@lru_cache(maxsize=32)
def _load(listed: tuple[tuple[Any, ...], ...]) -> tuple[Table, ...]:
    """Each entry is a table's id, its owner (None for the viewer), and the name and version that reveal a change."""
    records = TableRecord.objects.in_bulk([pk for pk, *_ in listed])
    return tuple(_as_seen(records[pk].table(), owner) for pk, owner, *_ in listed if pk in records)


def _as_seen(table: Table, owner: str | None) -> Table:
    if owner is None:  # a user cannot lose access to their own table, so results from it need no check
        return replace(table, schema=USER_SCHEMA, identities=())
    return replace(table, schema=f"{USER_SCHEMA}_{owner}")
