"""Writes the tables of one load as parts, and deletes those that were not published."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import django.db
from django.db import transaction

from tapservice.config import get_config
from tapservice.errors import CosmotapError, InputError, LimitError, UnavailableError, is_disk_full
from tapservice.metadata import ParquetStorage, Table
from tapservice.store import layout
from tapservice.store.parquet import cleanup, indexing, reading, uniqueness
from tapservice.store.parquet.decoding import GroupList
from tapservice.store.parquet.errors import ChecksumError, reporting_damage
from tapservice.store.parquet.leases import MANIFEST, OpenFile
from tapservice.store.parquet.parts import finish, key_of, reindex_part, write_part
from tapservice.store.parquet.tree_statistics import with_tree_statistics
from tapservice.store.protocol import OrderedRows, StagedTable

_FEW_PARTS = 8  # each part costs every query a little, so a small table with more is rebuilt


class ParquetWriter:
    """Implements TableWriter. `write` and `extend` do not use Django's connection, so any thread may call them."""

    def __init__(self) -> None:
        self._folder = get_config().parquet_folder
        self._owner = cleanup.owner_mark(self._folder) if self._folder else ""
        self._own: dict[str, OpenFile] = {}
        self._kept: list[reading.OpenTable] = []

    def prepare(self, table: Table, shard_names: Sequence[str]) -> None:
        if shard_names:
            raise InputError(
                f"{table.qualified_name} cannot lie both on shards and in Parquet files. Load it with "
                "--storage postgres, or without shards."
            )
        with self._explaining_failures(table):
            if not os.access(folder := self._made_folder(), os.W_OK | os.X_OK):
                raise PermissionError(0, "it is read-only, or another user's", folder)

    def data_folder(self) -> Path | None:
        """Return the folder, or if it is yet to be made, the nearest above it."""
        return next(filter(os.path.isdir, [self._folder, *self._folder.parents])) if self._folder else None

    def write(self, table: Table, rows: OrderedRows, shard_names: Sequence[str]) -> StagedTable:
        self.prepare(table, shard_names)
        with self._explaining_failures(table):
            table, manifest = write_part(self._new_part(), table, rows)
            if not rows.is_copy:
                table = with_tree_statistics(table, GroupList([(manifest, manifest.rows)]))
            return self._staged(table, [finish(manifest)])

    def can_extend(self, table: Table) -> bool:
        is_large = table.row_count >= layout.PARTITION_FROM_ROWS
        return not table.tree and table.row_count > 0 and (is_large or len(table.parquet.parts) < _FEW_PARTS)

    def extend(self, table: Table, rows: OrderedRows, shard_names: Sequence[str]) -> StagedTable:
        self.prepare(table, shard_names)
        old = self._keep(table).manifests
        with self._explaining_failures(table):
            table, new = write_part(self._new_part(), table, rows)
            if table.primary_key and table.roles["snapshot"] not in table.primary_key and not rows.is_copy:
                with reporting_damage(table.qualified_name):
                    if near := [each for each in old if uniqueness.may_share_keys(table, each, new)]:
                        uniqueness.check_primary_key(table, [*near, new])
            parts = [*zip(table.parquet.parts, table.parquet.checksums, strict=True), finish(new)]
            # In order of snapshot, as PostgreSQL reads partitions.
            firsts = {Path(each.folder).name: each.first_snapshot for each in (*old, new)}
            return self._staged(table, sorted(parts, key=lambda part: firsts[part[0]]))

    def reindex(self, table: Table) -> StagedTable:
        """A part never changes, so one that needs other indexes gives way to a new one with the same data files."""
        old, key = self._keep(table).manifests, key_of(table)
        if key and any(each.primary_key != key for each in old):
            with reporting_damage(table.qualified_name):
                uniqueness.check_primary_key(table, old)
        parts = []
        for manifest, *part in zip(old, table.parquet.parts, table.parquet.checksums, strict=True):
            with reporting_damage(table.qualified_name):
                needed = indexing.needed_indexes(table, GroupList([(manifest, manifest.rows)]))
            if {*needed} == {*manifest.indexes} and manifest.primary_key == key:
                parts.append((part[0], part[1]))
                continue
            with self._explaining_failures(table):
                parts.append(finish(reindex_part(self._new_part(), table, manifest, needed)))
        return self._staged(table, parts)

    def retire(self, table: Table) -> None:
        cleanup.mark_retired(table)

    def check_intact(self) -> None:
        """Files outlive a crash of the database."""

    def close(self) -> None:
        parts = list(self._own)
        for held in self._own.values():
            held.close()
        self._own.clear()
        self._kept.clear()
        if self._folder:
            with suppress(django.db.Error, UnavailableError):
                cleanup.delete_unused(self._folder, parts)

    def _made_folder(self) -> Path:
        if self._folder is None:
            raise CosmotapError("Parquet files need the setting parquet_dir: a folder that all machines mount. Set it.")
        if not self._folder.is_dir():
            self._folder.mkdir(0o700, parents=True, exist_ok=True)
            cleanup.sync_folder(self._folder.parent)
        return self._folder

    def _new_part(self) -> Path:
        part, self._own[part.name] = cleanup.create_part(self._made_folder(), self._owner)
        return part

    def _keep(self, table: Table) -> reading.OpenTable:
        self._kept.append(reading.open_table(reading.locate(table.qualified_name, table.parquet)))
        return self._kept[-1]

    def _staged(self, table: Table, parts: Sequence[tuple[str, str]]) -> StagedTable:
        names, checksums = zip(*parts, strict=True)
        table = replace(table, storage=ParquetStorage(names, checksums))
        files = reading.locate(table.qualified_name, table.parquet)
        manifests = reading.open_table(files).manifests
        size = sum(file.size for each in manifests for kind in each.file_sets for file in kind.files)
        size += sum(Path(each.folder, MANIFEST).stat().st_size for each in manifests)

        def prepare_commit() -> None:
            # Django keeps this function, and with it the leases, until the transaction ends in either way.
            def unmark(held: reading.OpenTable = reading.open_table(files)) -> None:  # noqa: B008
                for each in held.manifests:
                    Path(each.folder, cleanup.LOADING).unlink(missing_ok=True)

            transaction.on_commit(unmark, robust=True)

        return StagedTable(indexing.with_true_flags(table), names[0], size, prepare_commit)

    @contextmanager
    def _explaining_failures(self, table: Table) -> Iterator[None]:
        title = table.qualified_name
        try:
            yield
        except OSError as error:
            if is_disk_full(error):
                raise LimitError(
                    f"The disk that holds parquet_dir filled up while {title} was being stored. Nothing that is "
                    "published has changed. Free some space, and run this again."
                ) from None
            raise CosmotapError(
                f"{title} cannot be stored in {self._folder}: {error.strerror or error}. Nothing that is published has "
                "changed. Correct that or the setting parquet_dir, and run this again."
            ) from None
        except ChecksumError:
            with reporting_damage(title):
                raise
