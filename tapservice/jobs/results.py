"""Stores results twice: in the requested format, so that downloads can resume, and as Arrow for other uses."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from itertools import starmap
from typing import IO

import pyarrow as pa

from tapservice.catalog.models import adapter
from tapservice.engine.execution import LiveResult
from tapservice.errors import NotFoundError
from tapservice.formats.overlap import map_ahead
from tapservice.formats.rows import Result, arrow_schema
from tapservice.formats.writers import Format
from tapservice.jobs import files
from tapservice.jobs.models import Job
from tapservice.metadata import Column, Param, Table
from tapservice.metadata.origin import DataOrigin


@dataclass(frozen=True)
class StoredResult:
    """It is stored as JSON, so a new field needs a default."""

    file: str
    format: str
    media_type: str
    size_bytes: int  # of `file`
    arrow_file: str
    arrow_bytes: int
    row_count: int
    overflowed: bool
    columns: tuple[Column, ...]
    params: tuple[Param, ...]
    warnings: tuple[str, ...]
    layout: Table | None = None  # for saving it as a table
    identities: tuple[int, ...] | None = None  # of the tables read; None if they are not known
    query: str = ""  # with the values that its variables were given
    engine: str = ""
    origin: DataOrigin | None = None  # as of when the job ran; None if an earlier version ran it


def stored_result(job: Job) -> StoredResult | None:
    return None if job.result is None else adapter(StoredResult).validate_python(job.result)


def _names(job: Job) -> tuple[str, str]:
    # A worker that is presumed dead may still be writing, so each attempt has files of its own.
    return f"{job.id}/result-{job.attempt}", f"{job.id}/rows-{job.attempt}.arrow"


def write_result(job: Job, result: LiveResult, format: Format, on_progress: Callable[[int], None]) -> StoredResult:
    """Store a result. `on_progress` is called with the number of bytes so far, and may raise to stop the write."""
    name, arrow_name = _names(job)
    tables = result.plan.compiled.tables if result.plan else ()
    size = arrow_bytes = 0
    with files.create(name) as file, files.create(arrow_name) as arrow_file:
        sink = pa.PythonFile(arrow_file, mode="w")
        options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)

        def keep(batch: pa.RecordBatch) -> tuple[pa.RecordBatch, int]:
            arrow.write_batch(batch)
            return batch, sink.tell()

        def report(batch: pa.RecordBatch, kept_bytes: int) -> pa.RecordBatch:
            nonlocal arrow_bytes
            on_progress(size + (arrow_bytes := kept_bytes))
            return batch

        with (
            pa.ipc.new_stream(sink, arrow_schema(result.columns), options=options) as arrow,
            closing(map_ahead(keep, result.batches)) as kept,
        ):
            result.batches = starmap(report, kept)
            result.on_buffered = lambda buffered_bytes: on_progress(buffered_bytes + arrow_bytes)
            for chunk in format.write(result):
                file.write(chunk)
                size += len(chunk)
                on_progress(size + arrow_bytes)
        arrow_bytes = sink.tell()
    return StoredResult(
        file=name,
        format=format.name,
        media_type=format.media_type,
        size_bytes=size,
        arrow_file=arrow_name,
        arrow_bytes=arrow_bytes,
        row_count=result.row_count,
        overflowed=result.overflowed,
        columns=tuple(replace(column, distribution=None) for column in result.columns),
        query=result.query,
        engine=result.engine,
        origin=result.origin,
        params=result.params,
        warnings=result.warnings,
        layout=result.plan.compiled.layout if result.plan else None,
        identities=tuple({identity for table in tables for identity in table.identities}),
    )


def remove_result(job: Job) -> None:
    files.remove_all(_names(job))


def remove_uploads(job: Job) -> None:
    files.remove_all(job.parts.values())


@contextmanager
def read_result(job: Job, stored: StoredResult) -> Iterator[Result]:
    with files.open_file(stored.arrow_file) as file:
        batches = _batches(file, stored.row_count)
        yield Result(
            stored.columns,
            batches,
            job.query,
            stored.params,
            stored.warnings,
            stored.overflowed,
            stored.engine,
            origin=stored.origin,
            may_overflow=False,
        )


def _batches(file: IO[bytes], expected_rows: int) -> Iterator[pa.RecordBatch]:
    row_count = 0
    for batch in pa.ipc.open_stream(pa.PythonFile(file, mode="r")):
        row_count += batch.num_rows
        yield batch
    if row_count != expected_rows:
        raise NotFoundError("The stored result is damaged. Run the query again.")
