"""Writes the tables of one load as parts, and deletes those that were not published."""

import hashlib
import os
import shutil
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import django.db
import pyarrow as pa
from django.db import transaction

from tapservice import progress
from tapservice.config import get_config
from tapservice.errors import CosmotapError, InputError, LimitError, UnavailableError, is_disk_full
from tapservice.metadata import Column, DataType, ParquetStorage, Table
from tapservice.store import layout
from tapservice.store.distributions import TableHistograms
from tapservice.store.parquet import cleanup, encoding, indexing, reading, uniqueness
from tapservice.store.parquet.decoding import GroupList
from tapservice.store.parquet.errors import ChecksumError, reporting_damage
from tapservice.store.parquet.leases import MANIFEST, OpenFile
from tapservice.store.parquet.manifest import FileSet, Manifest
from tapservice.store.parquet.tree_statistics import with_tree_statistics
from tapservice.store.protocol import OrderedRows, StagedTable
from tapservice.utils.names import unique_name
from tapservice.utils.pipelines import read_ahead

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
            table, manifest = self._write_part(table, rows)
            if not rows.is_copy:
                table = with_tree_statistics(table, GroupList([(manifest, manifest.rows)]))
            return self._staged(table, [_finish(manifest)])

    def can_extend(self, table: Table) -> bool:
        is_large = table.row_count >= layout.PARTITION_FROM_ROWS
        return not table.tree and table.row_count > 0 and (is_large or len(table.parquet.parts) < _FEW_PARTS)

    def extend(self, table: Table, rows: OrderedRows, shard_names: Sequence[str]) -> StagedTable:
        self.prepare(table, shard_names)
        old = self._keep(table).manifests
        with self._explaining_failures(table):
            table, new = self._write_part(table, rows)
            if table.primary_key and table.roles["snapshot"] not in table.primary_key and not rows.is_copy:
                with reporting_damage(table.qualified_name):
                    if near := [each for each in old if uniqueness.may_share_keys(table, each, new)]:
                        uniqueness.check_primary_key(table, [*near, new])
            parts = [*zip(table.parquet.parts, table.parquet.checksums, strict=True), _finish(new)]
            # In order of snapshot, as PostgreSQL reads partitions.
            firsts = {Path(each.folder).name: each.first_snapshot for each in (*old, new)}
            return self._staged(table, sorted(parts, key=lambda part: firsts[part[0]]))

    def reindex(self, table: Table) -> StagedTable:
        """A part never changes, so one that needs other indexes gives way to a new one with the same data files."""
        old, key = self._keep(table).manifests, _key_of(table)
        if key and any(each.primary_key != key for each in old):
            with reporting_damage(table.qualified_name):
                uniqueness.check_primary_key(table, old)
        parts, wanted = [], indexing.wanted_indexes(table)
        for manifest, *part in zip(old, table.parquet.parts, table.parquet.checksums, strict=True):
            with reporting_damage(table.qualified_name):
                needed = _needed_indexes(table, GroupList([(manifest, manifest.rows)]), wanted)
            if {*needed} == {*manifest.indexes} and manifest.primary_key == key:
                parts.append((part[0], part[1]))
                continue
            with self._explaining_failures(table):
                parts.append(_finish(self._reindexed(table, manifest, needed)))
        return self._staged(table, parts)

    def retire(self, table: Table) -> None:
        if self._folder:
            cleanup.mark_retired(self._folder, self._owner, table.parquet.parts)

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

    def _write_part(self, table: Table, rows: OrderedRows) -> tuple[Table, Manifest]:
        """Return the table with the new rows in its distributions, and the part's manifest, which is not yet saved."""
        part, title = self._new_part(), table.qualified_name
        histograms = TableHistograms(table, rows.extents)
        names = [each.name for each in (*table.columns, *[layout.SKY_KEY] * bool(table.sky_key))]
        writer = encoding.FileSetWriter(part, "{:05}.parquet", _file_columns(table))

        def selected(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for batch in batches:
                _check_text(table, batch)
                yield batch.select(names)
                advance(batch.num_rows)

        with ExitStack() as stack:
            step = progress.step(f"Storing {title}", rows.table.row_count)
            advance = (lambda _: None) if rows.is_copy else stack.enter_context(step)
            ordered = stack.enter_context(read_ahead(rows.batches(), depth=8))
            counted = stack.enter_context(read_ahead(histograms.counting(ordered)))
            by_snapshot = rows.snapshot_rows if rows.is_grouped_by_snapshot else None
            files = writer.write(encoding.row_groups(selected(counted), by_snapshot))
        if files.row_count != rows.table.row_count:
            raise RuntimeError(f"{title} got {files.row_count} rows, not {rows.table.row_count}.")
        manifest = Manifest(files, {}, _key_of(table), min(rows.snapshot_rows, default=0), str(part))
        with ExitStack() if rows.is_copy else progress.step(f"Indexing {title}"):
            groups = GroupList([(manifest, files)])
            needed = _needed_indexes(table, groups, indexing.wanted_indexes(table))
            built = {name: indexing.build_index(groups, name, part) for name in needed}
            is_unique = any(not built[name][1] for name in manifest.primary_key if name in built)
            if table.primary_key and not (is_unique or rows.is_copy):
                uniqueness.check_primary_key(table, [manifest])
        manifest = replace(manifest, indexes={name: index for name, (index, _) in built.items()})
        return histograms.applied_to(table) if rows.extents else table, manifest

    def _reindexed(self, table: Table, old: Manifest, needed: list[str]) -> Manifest:
        part, groups = self._new_part(), GroupList([(old, old.rows)])
        with reporting_damage(table.qualified_name):
            for files in old.file_sets:
                deque(GroupList([(old, files)]).read([]), maxlen=0)  # which checks that each file is there

        def linked(files: FileSet) -> FileSet:
            for file in files.files:
                _link(Path(old.folder, file.name), part / file.name)
            return replace(files, chunks=[old.chunks(files, number) for number in range(len(files.files))])

        indexes = {
            name: linked(old.indexes[name]) if name in old.indexes else indexing.build_index(groups, name, part)[0]
            for name in needed
        }
        return Manifest(linked(old.rows), indexes, _key_of(table), old.first_snapshot, str(part))

    def _staged(self, table: Table, parts: Sequence[tuple[str, str]]) -> StagedTable:
        table = replace(table, storage=ParquetStorage(*zip(*parts, strict=True)))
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

        return StagedTable(_with_true_flags(table), table.parquet.parts[0], size, prepare_commit)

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


def _key_of(table: Table) -> tuple[str, ...]:
    return tuple(table.column(name).sql_name for name in table.primary_key)


def _check_text(table: Table, batch: pa.RecordBatch) -> None:
    for column in table.columns:
        if column.type is DataType.TEXT and not column.ascii:
            try:
                batch.column(column.name).validate(full=True)
            except pa.ArrowInvalid:
                raise InputError(
                    f"{table.qualified_name} holds text that is not valid UTF-8. Convert it, and load it again."
                ) from None


def _file_columns(table: Table) -> list[Column]:
    if not table.sky_key:
        return list(table.columns)
    name = unique_name(table.sky_key, {each.name.lower() for each in table.columns})
    description = "Key of the position on the sky, by which the service finds rows"
    return [*table.columns, replace(layout.SKY_KEY, name=name, ucd="meta.id;pos", description=description)]


def _needed_indexes(table: Table, groups: GroupList, wanted: dict[str, bool]) -> list[str]:
    snapshot = table.role("snapshot")
    return [
        name for name, within in wanted.items() if not indexing.is_in_order(groups, name, snapshot if within else None)
    ]


def _with_true_flags(table: Table) -> Table:
    """Only integers are indexed here."""
    served = {*indexing.wanted_indexes(table)}
    if (snapshot := table.role("snapshot")) and not table.tree:
        served.add(snapshot.sql_name)
    columns = tuple(replace(each, indexed=each.indexed and each.sql_name in served) for each in table.columns)
    return replace(table, columns=columns)


def _link(source: Path, target: Path) -> None:
    try:
        target.hardlink_to(source)
    except OSError:  # not every file system has hard links
        shutil.copyfile(source, target)
        with target.open("rb") as file:
            os.fsync(file.fileno())


def _finish(manifest: Manifest) -> tuple[str, str]:
    """Save the manifest, wait until the part is on the disk, and return its name and checksum."""
    part, data = Path(manifest.folder), manifest.serialised()
    with (part / MANIFEST).open("r+b") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    cleanup.sync_folder(part)
    cleanup.sync_folder(part.parent)
    return part.name, hashlib.sha256(data).hexdigest()
