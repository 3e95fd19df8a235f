"""Implements the store protocol. Parts that need Arrow are imported on demand, so that small commands start quickly."""

import secrets
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tapservice.config import get_config
from tapservice.metadata import Column, ParquetStorage, Table
from tapservice.store import layout
from tapservice.store.protocol import StagedTable

if TYPE_CHECKING:
    import pyarrow as pa

    from tapservice.store.sorted_input import SortedInput

ROW_GROUP_ROWS = 32_768


class ParquetStore:
    def check_table(self, table: Table) -> None:
        pass

    def estimate_bytes(self, table: Table, row_count: int, varying_bytes: int | None) -> int:
        return row_count * sum(map(layout.fixed_width, table.columns)) + (varying_bytes or 0)

    def open_writer(self, *, temporary: bool) -> Any:
        return ParquetWriter()

    def read(self, table: Table, columns: Sequence[Column]) -> Iterator["pa.RecordBatch"]:
        from tapservice.store.parquet import reading

        groups = reading.select_row_groups(reading.locate(table.qualified_name, table.parquet))
        for batch in groups.read([each.sql_name for each in columns]):
            yield batch.rename_columns([each.name for each in columns])

    def discard(self, tables: Sequence[Table]) -> None:
        pass

    def sweep(self, grace_seconds: float) -> list[str]:
        return []


class ParquetWriter:
    def prepare(self, table: Table, shard_names: Sequence[str]) -> None:
        pass

    def data_folder(self) -> Path:
        return get_config().folder("parquet")

    def write(self, table: Table, rows: "SortedInput", shard_names: Sequence[str]) -> StagedTable:
        import pyarrow as pa
        import pyarrow.parquet as pq

        from tapservice.formats.rows import arrow_schema
        from tapservice.store.distributions import TableHistograms

        columns = [*table.columns, *[layout.SKY_KEY] * bool(table.sky_key)]
        histograms, schema = TableHistograms(table, rows.extents), arrow_schema(columns)
        whole = pa.Table.from_batches(
            [each.select(schema.names) for each in histograms.counting(rows.batches())], schema
        )
        (folder := self.data_folder() / secrets.token_hex(8)).mkdir()
        pq.write_table(whole.rename_columns([each.sql_name for each in columns]), folder / "0.parquet", ROW_GROUP_ROWS)
        table = replace(histograms.applied_to(table), storage=ParquetStorage((folder.name,)))
        return StagedTable(table, folder.name, (folder / "0.parquet").stat().st_size, lambda: None)

    def retire(self, table: Table) -> None:
        pass

    def close(self) -> None:
        pass
