"""Loads a backup into an empty home. Rows and files are staged first, and one transaction publishes them."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from django.db import transaction

from tapservice import progress, store
from tapservice.backup import service_tables
from tapservice.backup.container import CHUNK_BYTES, RESULTS, SETTINGS, BackupReader, Manifest, reading
from tapservice.backup.rows import stage_tables
from tapservice.backup.settings import restore_settings
from tapservice.catalog.models import ServiceState, TrashedTable, to_json
from tapservice.config import get_config
from tapservice.errors import CosmotapError, InputError
from tapservice.jobs import files
from tapservice.metadata import USER_SCHEMA, Table
from tapservice.store import trash
from tapservice.store.draft import AUTO
from tapservice.store.sharing import Sharer

_JOB_FILE = re.compile(r"[0-9a-f]{32}/\w[\w.-]*")


def check(path: Path) -> Manifest:
    """Check that a file is complete, and that this version can restore it."""
    with reading(path) as reader:
        _check(reader)
        return reader.manifest


def restore(path: Path, storage: str | None = None) -> tuple[Manifest, list[str]]:
    """Return what was restored, and notes for the operator. Tables keep their storage, unless another is given."""
    with reading(path) as reader:
        _require_empty_home()
        files.check_storage()
        placements = [_placement(each.table, storage) for each in reader.manifest.data]
        _check(reader)
        store.sweep()
        with store.Staging() as staging:
            tables = stage_tables(reader, placements, staging)
            with transaction.atomic():
                # With the locks, the housekeeping of a running service cannot delete the files as strays.
                service_tables.lock_tables()
                _require_empty_home()
                # The trash's records go with the rest of this home's catalogue.
                trashed = [each.table() for each in TrashedTable.objects.select_related("drop").order_by("pk")]
                trash.prepare_discard(trashed)
                with _job_files(reader):
                    _restore_catalogue(reader, tables, staging)
        trash.discard(trashed)
        notes = [] if storage else _notes_on_storage([each.table for each in placements if each.asked])
        if trashed:
            notes.append(f"The trash was emptied of {len(trashed):,} table(s), such as {trashed[0].qualified_name}.")
        if SETTINGS not in reader.manifest.checksums:
            return reader.manifest, notes
        with reader.open(SETTINGS) as file:
            return reader.manifest, notes + restore_settings(file.read(), get_config().home)


def _check(reader: BackupReader) -> None:
    if not service_tables.knows_migrations(reader.manifest.migrations):
        raise reader.too_new(f"{reader.manifest.version}, with migrations that are unknown here")
    for name in _job_file_names(reader):
        if not _JOB_FILE.fullmatch(name):
            raise InputError(f"{reader.path} holds {name!r}, which is no file of a job. Nothing was changed.")
    reader.verify()


def _require_empty_home() -> None:
    if found := service_tables.existing_content():
        config = get_config()
        remedy = (
            "an empty database in COSMOTAP_DATABASE_URL" if config.database_url else "a new folder in COSMOTAP_HOME"
        )
        raise CosmotapError(
            f"The home {config.home} is not empty: it has {' and '.join(found)}. Nothing was changed. Name {remedy}."
        )


def _placement(table: Table, storage: str | None) -> store.Placement:
    config = get_config()
    on_shards = bool(table.shards and config.shards)
    if on_shards or table.schema == USER_SCHEMA:
        storage = None
    elif table.in_parquet and not storage and config.parquet_folder is None:
        if not table.in_postgres:
            raise CosmotapError(
                f"{table.qualified_name} lay in Parquet files, but the database is an outside one and parquet_dir is "
                "not set. Nothing was changed. Set parquet_dir to a folder that every machine of the service mounts, "
                "or add --storage postgres."
            )
        storage = AUTO
    placement = store.Placement(table, storage, on_shards)
    placement.check()
    return placement


def _notes_on_storage(moved: list[Table]) -> list[str]:
    if not moved:
        return []
    return [
        f"parquet_dir is not set, so {len(moved):,} table(s) such as {moved[0].qualified_name} lie in PostgreSQL "
        f"alone, and scans of them are slower. Set it, and run `cosmotap store {moved[0].schema} auto`."
    ]


def _restored(sharer: Sharer, manifest: Manifest) -> Table:
    """A table of an earlier version is described as it was stored just now, with today's statistics."""
    if manifest.format >= 3:
        return sharer.stored()
    [side] = sharer.sides
    return replace(side.staged, snapshots=sharer.table.snapshots, storage_choice=sharer.placement.choice)


def _restore_catalogue(reader: BackupReader, tables: dict[int, Sharer], staging: store.Staging) -> None:
    state = ServiceState.objects.get()
    records = service_tables.load_tables(reader).get_model("catalog", "TableRecord").objects
    for record, each in tables.items():
        spec, location = to_json(_restored(each, reader.manifest)), each.prepare_commit(staging)
        records.filter(pk=record).update(spec=spec, relation=location, size_bytes=each.size(staging))
    service_tables.migrate_to_latest()
    state.catalog_version += 1
    state.save()


def _job_file_names(reader: BackupReader) -> list[str]:
    return [name.removeprefix(RESULTS) for name in reader.manifest.checksums if name.startswith(RESULTS)]


@contextmanager
def _job_files(reader: BackupReader) -> Iterator[None]:
    """Store the jobs' files, and remove them again if the block fails."""
    names, folders = _job_file_names(reader), set()
    try:
        with progress.step("Restoring results", len(names)) as advance:
            for name in names:
                folders.add(name.partition("/")[0])
                with reader.open(RESULTS + name) as source, files.create(name) as file:
                    shutil.copyfileobj(source, file, CHUNK_BYTES)
                advance(1)
        yield
    except BaseException:
        for folder in folders:
            files.remove_folder(folder)
        raise
