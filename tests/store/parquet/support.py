"""Publishes tables as Parquet, and finds their files."""

from dataclasses import replace

import pyarrow as pa

from tapservice.config import get_config
from tapservice.store.parquet import reading
from tests.store.support import publish


def in_parquet(draft, **options):
    return publish(replace(draft, storage="parquet"), **options)


def parts(table):
    return [get_config().parquet_folder / name for name in table.parquet.parts]


def all_parts():
    return set(get_config().folder("parquet").iterdir())


def data_files(table):
    return [path for part in parts(table) for path in sorted(part.glob("*.parquet"))]


def select(table, *row_filter):
    return reading.select_row_groups(reading.locate(table.qualified_name, table.parquet), *row_filter)


def values(groups, name):
    return pa.chunked_array(arrays).to_pylist() if (arrays := [each[0] for each in groups.read([name])]) else []
