"""Access to rows that may since have been dropped or replaced, for the results that were read from them."""

from collections.abc import Collection

from tapservice.catalog.access import Viewer, utc_today
from tapservice.catalog.models import PastTable, TableRecord


def remember(record: TableRecord, successor: int | None = None) -> None:
    """Keep who could see a table as its rows go. An embargo that has not ended by then never does."""
    past = PastTable(identity=record.identity, owner_id=record.owner_id, successor=successor)
    past.set_grant(record.grant())
    if not record.grant().is_public(utc_today()):
        past.public_on = None
    past.save()


def may_read(viewer: Viewer, identities: Collection[int]) -> bool:
    """Whether these tables admit the viewer, and so does each that took the place of one. An unknown one does not."""
    today, wanted = utc_today(), set(identities)
    while wanted:
        # In this order, a table that is dropped between the two queries is found twice rather than never.
        present = list(TableRecord.objects.filter(identity__in=wanted).exclude(owner__is_active=False).defer("spec"))
        past = list(PastTable.objects.filter(identity__in=wanted).exclude(owner__is_active=False))
        found: list[TableRecord | PastTable] = [*present, *past]
        if {each.identity for each in found} != wanted or not all(
            viewer.may_see(each.grant(), today) for each in found
        ):
            return False
        wanted = {each.successor for each in past if each.successor}
    return True
