"""Makes a source of rows that were parsed once from lists, and gives their unsigned ids a type."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing

import pyarrow as pa
import pyarrow.compute as pc

from ingest.readers.base import Header, Request
from ingest.readers.glossary import Glossary
from ingest.readers.sources import with_snapnum
from ingest.source import Source
from tapservice import progress
from tapservice.formats.rows import arrow_schema
from tapservice.formats.text.table import NO_ROOM_FOR_ROWS
from tapservice.metadata import Column, DataType
from tapservice.utils.spill import SpillFile

NO_ID = {"id": "", "host": "", "mass": ""}


def spill_file(request: Request) -> SpillFile:
    spill = SpillFile(NO_ROOM_FOR_ROWS, request.spill_folder, (request.memory_mb << 20) // 8)
    return request.cleanup.enter_context(closing(spill))


def column_for(name: str, batches: Iterable[pa.RecordBatch], glossary: Glossary) -> Column:
    """Describe a column of these batches. Ids of 2^63 and more are text, as they are in the table of haloes."""
    kind = DataType.BIGINT
    for values in (batch[name] for batch in batches):
        if pa.types.is_floating(values.type):
            return glossary.describe(Column(name, DataType.DOUBLE))
        if pa.types.is_signed_integer(values.type):
            break
        if (pc.max(values).as_py() or 0) >= 2**63:
            kind = DataType.TEXT
            break
    return glossary.describe(Column(name, kind, ascii=kind is DataType.TEXT))


def list_source(
    headers: Sequence[Header],
    request: Request,
    names: Sequence[str],
    read: Callable[[Header], Iterable[pa.RecordBatch]],
    glossary: Glossary,
) -> Source:
    """`read` gives a file's rows, with the columns `names` and `line`."""
    spill, starts, files, file_rows = spill_file(request), [0], [], [0] * len(headers)
    with progress.step("Reading", len(headers)) as advance:
        for number, header in enumerate(headers):
            for batch in filter(len, read(header)):
                spill.append(batch.select([*names, "line"]))
                starts.append(starts[-1] + len(batch))
                files.append(header.path)
                file_rows[number] += len(batch)
            advance(1)
    columns = tuple(column_for(name, spill, glossary) for name in names)
    schema = arrow_schema(columns)

    def batches() -> Iterator[pa.RecordBatch]:
        return (batch.select(list(names)).cast(schema) for batch in spill)

    def locate(row: int) -> str:
        index = bisect_right(starts, row) - 1
        return f"{files[index]}, line {spill[index]['line'][row - starts[index]]}"

    source = Source(headers[0].format, columns, batches, starts[-1], locate, NO_ID, links=None)
    return with_snapnum(source, headers, file_rows)
