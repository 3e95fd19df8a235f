"""Manages users' own tables. Every change is staged first, and saved in one transaction that checks the quota."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

from django.contrib.auth.models import Group, User
from django.db import connection, transaction
from django.db.models import QuerySet, Sum

from tapservice import store
from tapservice.accounts.callers import Caller
from tapservice.accounts.limits import megabytes
from tapservice.catalog import access_history
from tapservice.catalog.access import PRIVATE, Grant
from tapservice.catalog.models import TableRecord, to_json
from tapservice.errors import CosmotapError, LimitError, NotFoundError
from tapservice.metadata import USER_SCHEMA, Table
from tapservice.utils.semaphore import FairSemaphore

if TYPE_CHECKING:
    from tapservice.formats.rows import Rows

# Called in the transaction that saves a table. What it writes commits with the table, and if it raises, neither does.
Confirm = Callable[[Table], None]
# Called now and then during a write, which it stops by raising.
Watch = Callable[[], None]

MAX_TABLES = 500
# Each writer has a database connection of its own, and memory to sort in.
_writers = FairSemaphore("writes to mydb", 8, reserve=2, wait_seconds=10)


class NameTakenError(CosmotapError):
    http_status = 409


def records_of(user_id: int | None) -> QuerySet[TableRecord]:
    return TableRecord.objects.filter(owner__isnull=False, owner_id=user_id).order_by("name")


def used_bytes(user_id: int | None) -> int:
    return int(records_of(user_id).aggregate(total=Sum("size_bytes"))["total"] or 0)


def find(caller: Caller, name: str) -> TableRecord:
    if record := records_of(caller.viewer.user_id).filter(name__iexact=_bare_name(name)).first():
        return record
    raise NotFoundError(f"You have no table {USER_SCHEMA}.{_bare_name(name)}.")


def check_free(caller: Caller, name: str) -> str:
    """Return the name without its schema, if the caller can make a table of that name."""
    records, name = records_of(caller.writer_id()), _bare_name(name)
    if records.filter(name__iexact=name).exists():
        raise NameTakenError(
            f"{USER_SCHEMA}.{name} exists already, and was left as it is. Drop it, or choose another name."
        )
    if records.count() >= MAX_TABLES:
        raise LimitError(f"You have {MAX_TABLES} tables, which is the limit. Drop some on the page /mydb.")
    return name


def create(
    caller: Caller,
    name: str,
    rows: "Rows",
    layout: Table | None = None,
    confirm: Confirm | None = None,
    *,
    watch: Watch = lambda: None,
) -> Table:
    """Store rows as a new table, with the roles, box and description of `layout`."""
    table = layout or Table("", "", ())
    table = replace(table, schema=USER_SCHEMA, name=check_free(caller, name), columns=rows.columns, storage=None)
    with _staging(caller, watch) as (staging, free_bytes):
        draft = store.Draft(table, rows.batches, order=None if table.curve else ())
        stored = staging.load(draft, max_bytes=free_bytes)
        _save_record(caller, staging, stored, None, confirm)
    return stored


def append(caller: Caller, name: str, rows: "Rows", *, watch: Watch = lambda: None) -> Table:
    with _changing(caller, name, watch) as (staging, record, free_bytes):
        old = record.table()
        draft = store.Draft(replace(old, columns=rows.columns), rows.batches, order=None if old.curve else ())
        stored = staging.append(draft, to=old, max_bytes=free_bytes + record.size_bytes)
        _save_record(caller, staging, stored, record, None)
    return stored


def add_index(caller: Caller, name: str, column_name: str, *, unique: bool, confirm: Confirm) -> None:
    with _changing(caller, name) as (staging, record, free_bytes):
        old = record.table()
        names = [column.name for column in old.columns]
        wanted = column_name.strip('"')
        found = (wanted,) if wanted in names else tuple(each for each in names if each.lower() == wanted.lower())
        if len(found) != 1:
            raise CosmotapError(f"{old.qualified_name} has no column {wanted[:200]}. Its columns: {', '.join(names)}.")
        if unique and old.primary_key not in ((), found):
            raise CosmotapError(
                f"A table has one unique column, and that of {old.qualified_name} is {old.primary_key[0]}."
            )
        indexes = tuple(dict.fromkeys((*old.indexes, found)))
        indexed = replace(old, primary_key=found) if unique else replace(old, indexes=indexes)
        # Copied rather than indexed in place, so that running out of quota leaves the table as it was.
        draft = store.Draft(indexed, store.read_rows(old).batches, order=None if old.curve else ())
        _save_record(caller, staging, staging.load(draft, max_bytes=free_bytes + record.size_bytes), record, confirm)


def rename(caller: Caller, name: str, new_name: str) -> None:
    with _locked(caller):
        record = find(caller, name)
        same = _bare_name(new_name).lower() == record.name.lower()
        record.name = _bare_name(new_name) if same else check_free(caller, new_name)
        record.spec = to_json(replace(record.table(), name=record.name, identities=()))
        record.save()


def share(caller: Caller, name: str, group: str) -> None:
    """Let one of the caller's groups read the table, or, given PRIVATE, nobody."""
    with _locked(caller):
        record = find(caller, name)
        # A share outlasts its owner's membership, so its group may be named again.
        allowed = Group.objects.filter(pk__in={*caller.viewer.group_ids, record.group_id or 0})
        if (found := allowed.filter(name=group.replace("\0", "")).first()) is None and group != PRIVATE:
            raise CosmotapError(f"You can share a table only with a group of your own, and {group[:150]} is none.")
        record.set_grant(Grant(found.name, group_id=found.pk) if found else Grant(PRIVATE))
        record.save()


def drop(caller: Caller, name: str) -> None:
    with _locked(caller):
        if (record := find(caller, name)).group_id:  # otherwise, others' results from it are closed for good
            access_history.record_access(record)
        record.delete()  # housekeeping's sweep takes its rows


def _bare_name(name: str) -> str:
    name = name.strip().replace('"', "")
    schema, dot, rest = name.partition(".")
    bare = rest if dot and schema.lower() == USER_SCHEMA else name
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,62}", bare):
        raise CosmotapError(
            f"{name[:200]!r} cannot name a table of yours. Write NAME or {USER_SCHEMA}.NAME, "
            "where NAME is a letter followed by up to 62 letters, digits or underscores."
        )
    return bare


@contextmanager
def _locked(caller: Caller) -> Iterator[None]:
    with transaction.atomic():
        User.objects.select_for_update(no_key=True).get(pk=caller.writer_id())
        yield


@contextmanager
def _staging(caller: Caller, watch: Watch, lock_name: str = "") -> Iterator[tuple["store.Staging", int]]:
    """Yield a staging and the bytes that are free. Writers with the same `lock_name` take turns."""
    user_id = caller.writer_id()
    connection.close()  # back to the pool for as long as the wait and the load take
    try:
        with _writers.held(), store.Staging(watch=watch) as staging:
            if lock_name:
                staging.reserve(f"{USER_SCHEMA}:{user_id}", lock_name)
            free_bytes = int(caller.limits.mydb_mb * 1e6) - used_bytes(user_id)
            connection.close()
            yield staging, free_bytes
    except store.BudgetError:
        raise _over_quota(caller) from None


@contextmanager
def _changing(
    caller: Caller, name: str, watch: Watch = lambda: None
) -> Iterator[tuple["store.Staging", TableRecord, int]]:
    with _staging(caller, watch, lock_name=_bare_name(name).lower()) as (staging, free_bytes):
        record = find(caller, name)
        connection.close()
        yield staging, record, free_bytes


def _save_record(
    caller: Caller, staging: "store.Staging", table: Table, old: TableRecord | None, confirm: Confirm | None
) -> None:
    with _locked(caller):
        if old is None:
            record = TableRecord(owner_id=caller.writer_id(), name=check_free(caller, table.name), access=PRIVATE)
        elif (record := find(caller, old.name)).spec != old.spec:
            raise CosmotapError(f"{table.qualified_name} was replaced in the meantime, so nothing was changed.")
        spec = to_json(replace(table, identities=()))
        size = staging.size(table) + len(json.dumps(spec))  # descriptions take space too
        if used_bytes(record.owner_id) - record.size_bytes + size > caller.limits.mydb_mb * 1e6:
            raise _over_quota(caller)
        if confirm:
            confirm(table)
        record.spec, record.relation, record.size_bytes = spec, staging.prepare_commit(table, old), size
        record.save()


def _over_quota(caller: Caller) -> LimitError:
    used, quota = used_bytes(caller.viewer.user_id), caller.limits.mydb_mb * 1e6
    return LimitError(
        f"This would pass your quota for tables, so nothing was changed: they take {megabytes(used)} of "
        f"{megabytes(quota)}. Drop some on the page /mydb, or save fewer rows or columns."
    )
