"""Defines rows in transit: Arrow record batches with the metadata of their columns."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import pyarrow as pa

from tapservice.metadata import Column, DataType, Param
from tapservice.metadata.origin import DataOrigin

MAX_CACHED_CHARS = 1000  # caching users' longer names and descriptions could use too much memory
ARROW_TYPES = {
    DataType.BOOLEAN: pa.bool_(),
    DataType.SMALLINT: pa.int16(),
    DataType.INTEGER: pa.int32(),
    DataType.BIGINT: pa.int64(),
    DataType.REAL: pa.float32(),
    DataType.DOUBLE: pa.float64(),
    DataType.TEXT: pa.string(),
}


def arrow_type(column: Column) -> pa.DataType:
    return pa.list_(ARROW_TYPES[column.type]) if column.arraysize else ARROW_TYPES[column.type]


def arrow_schema(columns: Sequence[Column]) -> pa.Schema:
    fields = ((column.name, column.type, bool(column.arraysize)) for column in columns)
    return pa.schema([(_cached_field if len(each[0]) < MAX_CACHED_CHARS else _field)(*each) for each in fields])


def _field(name: str, kind: DataType, is_array: bool) -> pa.Field:
    return pa.field(name, pa.list_(ARROW_TYPES[kind]) if is_array else ARROW_TYPES[kind])


_cached_field = lru_cache(maxsize=4096)(_field)


def sliced(batches: Iterable[pa.RecordBatch], rows: int) -> Iterator[pa.RecordBatch]:
    """Cut batches into pieces of at most this many rows. None is empty."""
    return (batch.slice(start, rows) for batch in batches for start in range(0, batch.num_rows, rows))


@dataclass
class Rows:
    """Every batch has `arrow_schema(columns)`. The batches can be read only once, unless their producer allows more."""

    columns: tuple[Column, ...]
    batches: Iterable[pa.RecordBatch]


@dataclass
class Result(Rows):
    """The answer to a query. Reading `batches` may raise, also after some have arrived."""

    query: str = ""
    params: tuple[Param, ...] = ()
    warnings: tuple[str, ...] = ()
    overflowed: bool = False  # a row limit cut the result; known only once `batches` is exhausted
    engine: str = ""  # the one that answered
    origin: DataOrigin | None = field(default=None, kw_only=True)
    may_overflow: bool = field(default=True, kw_only=True)  # if not, `overflowed` is known from the start
    # A writer that must keep all rows before it can send any reports their bytes so far. This may raise to stop it.
    on_buffered: Callable[[int], None] = field(default=lambda size: None, kw_only=True)
