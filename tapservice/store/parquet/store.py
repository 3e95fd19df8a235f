"""Implements the store protocol. Parts that need Arrow are imported on demand, so that small commands start quickly."""

import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from django.db import transaction

from tapservice.config import get_config
from tapservice.db import orm
from tapservice.errors import InputError
from tapservice.metadata import CELL_COLUMNS, KEY_COLUMN, Column, SnapshotView, Table
from tapservice.metadata.row_filters import InRanges
from tapservice.store import layout
from tapservice.store.parquet import cleanup

if TYPE_CHECKING:
    import pyarrow as pa

    from tapservice.store.parquet.writer import ParquetWriter

MAX_COLUMNS = 1600  # as in PostgreSQL, so that any table can be converted
_INDEX_BYTES = 3  # a row, for ids with few gaps
# With nobody else connected, no query can be about to read a table that was replaced.
_OTHERS = """SELECT 1 FROM pg_stat_activity
    WHERE datname = current_database() AND usesysid > 0 AND pid <> pg_backend_pid()"""


class ParquetStore:
    def check_table(self, table: Table) -> None:
        if (count := len(table.columns) + layout.has_sky(table)) > MAX_COLUMNS:
            raise InputError(
                f"{table.qualified_name} has {count} columns, but a table may have at most {MAX_COLUMNS}. "
                "Leave some out."
            )

    def estimate_bytes(self, table: Table, row_count: int, varying_bytes: int | None) -> int:
        """Measured values hardly shrink. Columns that follow the order take next to nothing."""
        in_order = {*layout.natural_order(table), *(*CELL_COLUMNS, KEY_COLUMN) * bool(table.curve and not table.tree)}
        width = sum(0.5 if each.name in in_order else layout.fixed_width(each) for each in table.columns)
        width += _INDEX_BYTES * len(layout.planned_indexes(table)) + 8 * layout.has_sky(table)
        if varying_bytes is None:
            varying_bytes = (
                row_count * layout.GUESSED_BYTES * sum(not layout.fixed_width(each) for each in table.columns)
            )
        return int(row_count * width) + varying_bytes

    def open_writer(self, *, temporary: bool) -> "ParquetWriter":
        from tapservice.store.parquet.writer import ParquetWriter

        if not temporary and (folder := get_config().parquet_folder):
            cleanup.warn_if_misplaced(folder)
        return ParquetWriter()

    def read(self, table: Table, columns: Sequence[Column]) -> Iterator["pa.RecordBatch"]:
        import pyarrow.compute as pc

        from tapservice.store.parquet import reading

        files = reading.locate(table.qualified_name, table.parquet)
        stored, names = [each.sql_name for each in columns], [each.name for each in columns]
        if not isinstance(table.storage, SnapshotView):
            return (each.rename_columns(names) for each in reading.select_row_groups(files).read(stored))
        snapshot, number = table.column(table.roles["snapshot"]).sql_name, table.storage.snapnum
        batches = reading.select_row_groups(files, InRanges(snapshot, [number], [number])).read([*stored, snapshot])
        kept = (each.filter(pc.equal(each.columns[-1], number)).select(range(len(names))) for each in batches)
        return (each.rename_columns(names) for each in kept if each.num_rows)

    def pin(self, table: Table) -> bool:
        from tapservice.store.parquet import reading

        held = reading.open_table(reading.locate(table.qualified_name, table.parquet))
        # Django keeps this function, and with it the leases, until the transaction ends in either way.
        transaction.on_commit(lambda: held)
        return False  # an append leaves these parts as they are

    def prepare_discard(self, table: Table) -> None:
        cleanup.mark_retired(table)

    def discard(self, tables: Sequence[Table]) -> None:
        def delete() -> None:
            if folder := get_config().parquet_folder:
                owner, parts = cleanup.owner_mark(folder), [part for each in tables for part in each.parquet.parts]
                cleanup.delete_unused(folder, [part for part in parts if part.startswith(owner)])

        transaction.on_commit(delete)  # at once, unless the drop can still be undone

    def sweep(self, grace_seconds: float) -> list[str]:
        if not (folder := get_config().parquet_folder) or not os.path.isdir(folder):  # noqa: PTH112 (pathlib may raise)
            return []
        return cleanup.sweep(folder, cleanup.owner_mark(folder), grace_seconds if orm.run(_OTHERS) else 0)
