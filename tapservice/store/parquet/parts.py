"""Fills the folder of a new part with its rows, its indexes and its manifest."""

import hashlib
import os
import shutil
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from tapservice import progress
from tapservice.errors import InputError
from tapservice.metadata import Column, DataType, Table
from tapservice.store import layout
from tapservice.store.distributions import TableHistograms
from tapservice.store.parquet import cleanup, encoding, indexing, uniqueness
from tapservice.store.parquet.decoding import GroupList
from tapservice.store.parquet.errors import reporting_damage
from tapservice.store.parquet.leases import MANIFEST
from tapservice.store.parquet.manifest import FileSet, Manifest
from tapservice.store.protocol import OrderedRows
from tapservice.utils.names import unique_name
from tapservice.utils.pipelines import read_ahead


def write_part(part: Path, table: Table, rows: OrderedRows) -> tuple[Table, Manifest]:
    """Return the table with the new rows in its distributions, and the part's manifest, which is not yet saved."""
    title = table.qualified_name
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
    manifest = Manifest(files, {}, key_of(table), min(rows.snapshot_rows, default=0), str(part))
    with ExitStack() if rows.is_copy else progress.step(f"Indexing {title}"):
        groups = GroupList([(manifest, files)])
        needed = indexing.needed_indexes(table, groups)
        built = {name: indexing.build_index(groups, name, part) for name in needed}
        is_unique = any(not built[name][1] for name in manifest.primary_key if name in built)
        if table.primary_key and not (is_unique or rows.is_copy):
            uniqueness.check_primary_key(table, [manifest])
    manifest = replace(manifest, indexes={name: index for name, (index, _) in built.items()})
    return histograms.applied_to(table) if rows.extents else table, manifest


def reindex_part(part: Path, table: Table, old: Manifest, needed: list[str]) -> Manifest:
    """Give a new part the files of an old one, and the indexes that it lacks."""
    groups = GroupList([(old, old.rows)])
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
    return Manifest(linked(old.rows), indexes, key_of(table), old.first_snapshot, str(part))


def key_of(table: Table) -> tuple[str, ...]:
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


def _link(source: Path, target: Path) -> None:
    try:
        target.hardlink_to(source)
    except OSError:  # not every file system has hard links
        shutil.copyfile(source, target)
        with target.open("rb") as file:
            os.fsync(file.fileno())


def finish(manifest: Manifest) -> tuple[str, str]:
    """Save the manifest, wait until the part is on the disk, and return its name and checksum."""
    part, data = Path(manifest.folder), manifest.serialised()
    with (part / MANIFEST).open("r+b") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    cleanup.sync_folder(part)
    cleanup.sync_folder(part.parent)
    return part.name, hashlib.sha256(data).hexdigest()
