"""Brings the stored records up to date whenever someone harvests, and gives each change its datestamp.

No command has to tell the registry of a change. A harvest compares what an anonymous caller sees with what is stored,
and reads its reply under the same lock. So whatever it does not see is stamped no earlier than its response date.
"""

import hashlib
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, datetime
from typing import NamedTuple

from django.db import connection, transaction

from tapservice.accounts.limits import limits_for
from tapservice.catalog.access import ANONYMOUS, utc_today
from tapservice.catalog.changes import current_version
from tapservice.catalog.models import ServiceState
from tapservice.catalog.releases import withdrawn_names, withdrawn_release
from tapservice.catalog.visible import catalog_for
from tapservice.db.orm import run
from tapservice.ivoids import simulation_ivoid
from tapservice.vo.credits.dataset import Dataset, UrlOf
from tapservice.vo.registry.formats import Draft, deleted_drafts, drafts_of
from tapservice.vo.registry.models import Ledger, Record
from tapservice.vo.registry.services import authority_resource, registry_resource, tap_resource
from tapservice.vo.registry.simulations import simulation_drafts

_LOCK = 0x6F6169


class Harvest(NamedTuple):
    now: datetime
    ledger: Ledger


class _Drafts(NamedTuple):
    version: int  # of the catalogue
    today: date  # an embargo ends without any change to the catalogue
    records: list[Draft]


_drafting = threading.Lock()
_drafts: _Drafts | None = None
# What this process last compared, and the ledger's serial after that. Settings and code change only with the process.
_compared: tuple[int, date, int] | None = None


@contextmanager
def harvesting(url_of: UrlOf) -> Iterator[Harvest]:
    """Hold the lock, with the records up to date. The block should only fetch rows, since other harvests wait."""
    global _compared
    drafts = _current_drafts(url_of)  # outside the transaction, in which the catalogue's cache is not used
    with transaction.atomic():
        run("SELECT pg_advisory_xact_lock(%s)", _LOCK)
        [(now,)] = run("SELECT date_trunc('second', clock_timestamp())")  # one clock for all machines
        home = _home_mark()
        ledger = Ledger.objects.first() or Ledger.objects.create(started=now, changed=now, home=home)
        now = max(now, ledger.changed)
        is_known = _compared == (drafts.version, drafts.today, ledger.serial)
        is_overtaken = drafts.version < ledger.catalog_version  # by a harvest that got the lock first
        if ledger.home != home or not (is_known or is_overtaken):
            _reconcile(ledger, drafts.records, now, is_restored=ledger.home != home)
            ledger.home, ledger.catalog_version = home, drafts.version
            ledger.save()
        yield Harvest(now, ledger)
    _compared = drafts.version, drafts.today, ledger.serial


def mark_offered(records: list[Record]) -> None:
    """Note that these resources are about to be sent, so that harvesters will be told when they go."""
    if keys := [each.key for each in records if not each.offered]:
        Record.objects.filter(key__in=keys).update(offered=True)


def _current_drafts(url_of: UrlOf) -> _Drafts:
    global _drafts
    connection.close()  # drafting a large suite takes seconds, and those who wait must not empty the pool
    with _drafting:
        version, today = current_version(), utc_today()
        if _drafts is None or (_drafts.version, _drafts.today) != (version, today):
            _drafts = _Drafts(version, today, list(_all_drafts(version, url_of)))
        return _drafts


def _all_drafts(version: int, url_of: UrlOf) -> Iterator[Draft]:
    catalog = catalog_for(ANONYMOUS, version)
    yield from drafts_of(authority_resource(url_of))
    yield from drafts_of(registry_resource(url_of))
    yield from drafts_of(tap_resource(catalog, limits_for(ANONYMOUS, version), url_of))
    for name in catalog.simulation_names():
        if (schema := catalog.schema(name)) and schema.simulation:
            yield from simulation_drafts(schema, Dataset(catalog, schema.simulation, url_of))
    for name in withdrawn_names():
        if withdrawn_release(ANONYMOUS, name):  # its page is public, so its end is no secret
            yield from deleted_drafts(simulation_ivoid(name))


def _home_mark() -> str:
    """Return a value that a restore changes. It makes our tables anew, and no backup has the query login's password."""
    [facts] = run(
        f"SELECT %s::regclass::oid, reader_password FROM {ServiceState._meta.db_table}", Ledger._meta.db_table
    )
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:8]


def _reconcile(ledger: Ledger, drafts: list[Draft], now: datetime, is_restored: bool) -> None:
    """Store what has changed. After a restore that is everything, since harvesters may have seen later states."""
    stored = {(each.key, each.prefix): each for each in Record.objects.defer("content")}
    offered = {each.key for each in stored.values() if each.offered}
    changed = []
    for draft in drafts:
        key = draft.identifier.lower()
        old = stored.pop((key, draft.prefix), None)
        if old is None or old.digest != draft.digest or is_restored:
            created = old.created if old else now
            changed.append(Record(key=key, created=created, offered=key in offered or is_restored, **draft._asdict()))
    for old in stored.values():
        if old.offered and (is_restored or not old.is_deleted):
            kept = {name: getattr(old, name) for name in ("key", "identifier", "prefix", "created", "offered")}
            changed.append(Record(content=b"", digest="", **kept))
    unseen = [each.pk for each in stored.values() if not each.offered]
    if not (changed or unseen):
        return
    Record.objects.filter(pk__in=unseen).delete()
    for serial, record in enumerate(changed, start=ledger.serial + 1):
        record.serial, record.datestamp = serial, now
    Record.objects.bulk_create(
        changed,
        batch_size=200,
        update_conflicts=True,
        unique_fields=["key", "prefix"],
        update_fields=["identifier", "content", "digest", "datestamp", "serial", "offered"],
    )
    ledger.serial, ledger.changed = ledger.serial + len(changed) + len(unseen), now
