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
    schema: str
    name: str
    version: int


def user_tables(viewer: Viewer) -> tuple[Table, ...]:
    """Return the viewer's own tables, and those shared with them. While none changes, it is the same tuple."""
    if viewer.user_id is None:
        return ()
    shared = Q(owner__is_active=True, access__in=viewer.groups)
    records = TableRecord.objects.filter(Q(owner_id=viewer.user_id) | shared).order_by("pk")
    return _load(
        tuple(
            _UserTable(pk, USER_SCHEMA if owner == viewer.name else f"{USER_SCHEMA}_{owner}", name, version)
            for pk, owner, name, version in records.values_list("pk", "owner__username", "name", "spec__version")
        )
    )


@lru_cache(maxsize=32)
def _load(listed: tuple[_UserTable, ...]) -> tuple[Table, ...]:
    records = TableRecord.objects.in_bulk([each.pk for each in listed])
    return tuple(replace(records[each.pk].table(), schema=each.schema) for each in listed if each.pk in records)
