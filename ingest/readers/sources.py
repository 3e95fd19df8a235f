"""Adds columns and row locations to a `Source`, as many readers need to."""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ingest.readers.base import Header
from ingest.source import PARTICLES, Reference, Source
from tapservice.formats.rows import arrow_schema, arrow_type
from tapservice.metadata import Column, DataType, TableKind

RowValues = Callable[[int, pa.RecordBatch], np.ndarray | pa.Array]  # takes a batch's first row number and the batch
SNAPNUM = Column("snapnum", DataType.SMALLINT, ucd="time.epoch", description="Snapshot number")


def with_column(source: Source, column: Column, values: RowValues, role: str = "") -> Source:
    """Append a column, which may take over a role."""
    columns = (*source.columns, column)
    schema = arrow_schema(columns)

    def batches() -> Iterator[pa.RecordBatch]:
        row = 0
        for batch in source.batches():
            yield pa.record_batch([*batch.columns, pa.array(values(row, batch), arrow_type(column))], schema=schema)
            row += batch.num_rows

    roles = {**source.roles, role: column.name} if role else source.roles
    return replace(source, columns=columns, batches=batches, roles=roles)


def with_nulls(source: Source, marks: Mapping[str, float]) -> Source:
    """Make NULL of the value that means "not computed" in each of these columns, of which the source may lack some."""
    present = {column.name: marks[column.name] for column in source.columns if column.name in marks}

    def batches() -> Iterator[pa.RecordBatch]:
        for batch in source.batches():
            for name, mark in present.items():
                index = batch.schema.get_field_index(name)
                values = batch.column(index)
                is_marked = pc.equal(values, pa.scalar(mark).cast(values.type))
                batch = batch.set_column(index, batch.field(index), pc.if_else(is_marked, None, values))
            yield batch

    return replace(source, batches=batches) if present else source


def as_members(source: Source, description: str, haloes: Reference, particle_ids: str) -> Source:
    """Make a table of which particle is in which halo. Neither id is that of a row."""
    return replace(
        source,
        kind=TableKind.MEMBERS,
        roles={**source.roles, "id": "", "host": "", "mass": ""},
        description=description,
        references=(haloes, Reference(particle_ids, PARTICLES, "The particle")),
    )


def group_of_rows(sizes: Sequence[int] | np.ndarray) -> Callable[[int, pa.RecordBatch], np.ndarray]:
    """Return a function that gives the group of each row in a batch, for consecutive groups such as files."""
    ends = np.cumsum(sizes)
    return lambda row, batch: np.searchsorted(ends, np.arange(row, row + batch.num_rows), side="right")


def with_snapnum(source: Source, headers: Sequence[Header], file_rows: Sequence[int]) -> Source:
    """Add the snapshot that each file's name or header gives, unless the rows have it or the files do not."""
    if headers[0].snapnum is None or any(column.name.lower() == SNAPNUM.name for column in source.columns):
        return source
    snapnums = np.array([header.snapnum for header in headers])
    files = group_of_rows(file_rows)
    return with_column(source, SNAPNUM, lambda row, batch: snapnums[files(row, batch)], "snapshot")


def row_locator(headers: Sequence[Header], file_rows: Sequence[int]) -> Callable[[int], str]:
    """Return `Source.locate` for files that have no lines."""
    starts = [0, *accumulate(file_rows)]

    def locate(row: int) -> str:
        file = bisect_right(starts, row) - 1
        return f"{headers[file].path}, row {row - starts[file] + 1}"

    return locate
