"""Reports the tables that become readable through a change to an account."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from django.contrib.auth.models import User
from django.db.models import QuerySet

from tapservice.accounts.callers import viewer_for
from tapservice.catalog.access import PUBLIC, utc_today
from tapservice.catalog.models import TableRecord
from tapservice.metadata import USER_SCHEMA

# For each of the sets that `_table_sets` returns.
_NOTES = (
    "This opens {tables} to {user}.",
    "This opens {tables} to the groups that {user} has shared with.",
    "A group that {user} has left still reads {tables}. They can end that on the page /mydb.",
)


@contextmanager
def report_access_changes(user: User, note: Callable[[str], object]) -> Iterator[None]:
    """Call `note` about the tables that the block opens to the user, and about its effect on those that they share."""
    before = _table_sets(user.pk)
    yield
    for old, new, template in zip(before, _table_sets(user.pk), _NOTES, strict=True):
        if new - old:
            note(template.format(tables=", ".join(sorted(new - old)), user=user.username))


def table_names(records: QuerySet[TableRecord]) -> set[str]:
    return {
        f"{simulation or f'{USER_SCHEMA}_{owner}'}.{name}"
        for simulation, owner, name in records.values_list("simulation__name", "owner__username", "name")
    }


def _table_sets(user_id: int | None) -> tuple[set[str], set[str], set[str]]:
    """Return the restricted tables that a user may read, those they share, and those shared with a group they left."""
    if (user := User.objects.filter(pk=user_id or 0, is_active=True).first()) is None:
        return set(), set(), set()
    viewer, today = viewer_for(user), utc_today()
    others = TableRecord.objects.exclude(access=PUBLIC).exclude(owner=user).exclude(owner__is_active=False)
    grants = {each.pk: each.grant() for each in others.defer("spec")}
    read = [pk for pk, grant in grants.items() if viewer.may_see(grant, today) and not grant.is_public(today)]
    shared = TableRecord.objects.filter(owner=user).exclude(group=None)
    left = shared.exclude(group__in=viewer.group_ids)
    return table_names(others.filter(pk__in=read)), table_names(shared), table_names(left)
