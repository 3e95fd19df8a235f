"""Decides access to stored results, whose source tables may have been dropped or replaced since."""

from collections.abc import Collection

from tapservice.catalog.access import Viewer, utc_today
from tapservice.catalog.models import KeptAccess, PastTable, TableRecord


def record_access(record: TableRecord, successor: int | None = None) -> None:
    """Record who may see a table that is being dropped or replaced. An embargo that is still in force never ends."""
    past = PastTable(identity=record.identity, owner_id=record.owner_id, successor=successor)
    past.set_grant(record.grant())
    if not record.grant().is_public(utc_today()):
        past.public_on = None
    past.save()
    KeptAccess.objects.filter(identity=record.identity).update(identity=None)  # no load under a former name follows it


def may_read(viewer: Viewer, identities: Collection[int]) -> bool:
    """Whether the viewer may see these tables, and every table that replaced one of them. Nobody sees unknown ones."""
    today, wanted = utc_today(), set(identities)
    tables = TableRecord.objects.exclude(owner__is_active=False).defer("spec")
    while wanted:
        # In this order, a table that is dropped between the two queries is found twice rather than never.
        present = list(tables.filter(identity__in=wanted))
        past = list(PastTable.objects.filter(identity__in=wanted).exclude(owner__is_active=False))
        if missing := wanted - {each.identity for each in present} - {each.identity for each in past}:
            present += tables.filter(identity__in=missing)  # a drop may have been undone between them
        found: list[TableRecord | PastTable] = [*present, *past]
        may_see_all = all(viewer.may_see(each.grant(), today) for each in found)
        if {each.identity for each in found} != wanted or not may_see_all:
            return False
        wanted = {each.successor for each in past if each.successor}
    return True
