"""Empties the trash: when its time is up, when the operator asks, and early when a disk is short."""

import logging
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path

from django.db import transaction
from django.db.models import QuerySet
from django.utils import timezone

from tapservice.catalog import registry, trash
from tapservice.catalog.models import TableRecord, TrashedDrop, TrashedTable
from tapservice.config import get_config
from tapservice.db import orm
from tapservice.metadata import Table
from tapservice.store.stores import PRIMARY, STORES, sides_of

logger = logging.getLogger(__name__)

# A disk is short below this share of its size, within these bounds. The lower one is above the database's reserves.
SHORT_SHARE, SHORT_BYTES = 0.02, (100e6, 10e9)


def prepare_discard(tables: Iterable[Table]) -> None:
    for table in tables:
        for name, side in sides_of(table).items():
            STORES[name].prepare_discard(side)


def discard(tables: Sequence[Table]) -> None:
    """Delete the rows that nothing else uses. What a query is still reading is left to a later sweep."""
    for name, store in STORES.items():
        if own := [sides[name] for sides in map(sides_of, tables) if name in sides]:
            store.discard(own)


def empty(drops: Iterable[TrashedDrop] = (), entries: Iterable[TrashedTable] = ()) -> list[Table]:
    """Delete whole drops, and single tables of others. Return the tables, but for those that are gone already."""
    drop_ids, entry_ids = [each.pk for each in drops], [each.pk for each in entries]
    with transaction.atomic():
        registry.lock()
        found = TrashedTable.objects.filter(drop__in=drop_ids) | TrashedTable.objects.filter(pk__in=entry_ids)
        doomed = list(found.select_related("drop").order_by("pk"))
        prepare_discard(tables := [each.table() for each in doomed])
        trash.forget(doomed)
        TrashedDrop.objects.filter(pk__in=drop_ids).delete()
    discard(tables)
    return tables


def expire() -> None:
    if due := list(TrashedDrop.objects.filter(expires__lte=timezone.now()).defer("spec")):
        empty(due)


def empty_for_short_disks() -> None:
    """Empty the oldest drops that lie on a disk that is short, until it is not."""
    if not TrashedTable.objects.exists():
        return
    for folder in _data_folders().values():
        if (missing := _shortfall(folder)) > 0:
            empty_early([drop for drop, _ in oldest_freeing(folder, missing)], f"the disk that holds {folder} is short")


def empty_early(drops: Sequence[TrashedDrop], reason: str) -> None:
    for drop in drops:
        name = str(drop)
        if empty([drop]):
            logger.warning("%s was deleted from the trash early, because %s.", name, reason)


def oldest_freeing(folder: Path, size: float) -> list[tuple[TrashedDrop, int]]:
    """Return the oldest drops that together free that much on a folder's disk, or all that free any, with their bytes.

    A drop goes whole, so that a simulation never comes back with some tables missing.
    """
    chosen: list[tuple[TrashedDrop, int]] = []
    if not (drops := list(TrashedDrop.objects.order_by("pk").defer("spec"))):
        return chosen
    folders = {name: each for name, each in _data_folders().items() if each.stat().st_dev == folder.stat().st_dev}
    published = _locations(TableRecord.objects.all())
    for drop in drops:
        if size <= 0:
            break
        if freed := sum(sum(_own_bytes(each.table(), folders, published)) for each in drop.tables.all()):
            chosen.append((drop, freed))
            size -= freed
    return chosen


def short_disk(records: Sequence[TableRecord], database_is_full: bool = False) -> Path | None:
    """Return a folder on a short disk where deleting these published tables would free space."""
    folders = _data_folders()
    short = [
        name for name, each in folders.items() if _shortfall(each) > 0 or (database_is_full and name == "postgres")
    ]
    others = _locations(TableRecord.objects.exclude(pk__in=[each.pk for each in records])) if short else set()
    for name in short:
        if any(any(_own_bytes(each.table(), {name: folders[name]}, others)) for each in records):
            return folders[name]
    return None


def _shortfall(folder: Path) -> float:
    usage = shutil.disk_usage(folder)
    return min(max(usage.total * SHORT_SHARE, SHORT_BYTES[0]), SHORT_BYTES[1]) - usage.free


def _data_folders() -> dict[str, Path]:
    """Return where each store has its rows, if this machine can see that."""
    config = get_config()
    database: Path | None = config.home / "postgres"
    if config.database_url:
        with closing(PRIMARY.open_writer(temporary=True)) as writer:
            database = writer.data_folder()
    folders = {"postgres": database, "parquet": config.parquet_folder}
    return {name: each for name, each in folders.items() if each and os.path.isdir(each)}  # noqa: PTH112 (pathlib may raise)


def _locations(records: QuerySet[TableRecord]) -> set[str]:
    """Return the relations and the parts of these tables."""
    found = set()
    for relation, storage in records.values_list("relation", "spec__storage"):
        found |= {relation, *storage.get("parquet", storage).get("parts", ())}
    return found


def _own_bytes(table: Table, folders: dict[str, Path], shared: set[str]) -> Iterator[int]:
    """Yield what deleting a table frees in these stores. A release may keep its rows, or hard links to its files."""
    if "postgres" in folders and (rows := table.in_postgres) and rows.relation not in shared:
        sql = """SELECT pg_total_relation_size(oid) FROM pg_class WHERE oid = to_regclass(%s)
            OR oid IN (SELECT inhrelid FROM pg_inherits WHERE inhparent = to_regclass(%s))"""
        yield from (size or 0 for (size,) in orm.run(sql, rows.relation, rows.relation))
    if "parquet" in folders and table.in_parquet:
        for part in set(table.parquet.parts) - shared:
            with suppress(OSError):
                states = [file.stat() for file in (folders["parquet"] / part).iterdir()]
                yield sum(each.st_size for each in states if each.st_nlink == 1)
