"""Receives the tables that users send: those of TAP_UPLOAD, which last for one query, and files for mydb."""

import ctypes
import io
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO
from urllib.parse import urlsplit

import pyarrow as pa
from django.db import connection
from django.http import HttpRequest

from tapservice.accounts.callers import Caller
from tapservice.config import get_config
from tapservice.errors import CosmotapError, InputError, LimitError, NotFoundError
from tapservice.formats.limits import SizeLimits, prefix_errors
from tapservice.formats.params import column_params, known_params
from tapservice.formats.rows import Rows
from tapservice.jobs.boxes import check_extent, layout_of, require_box
from tapservice.jobs.cancellation import CancelCheck, disconnect_check, with_deadline
from tapservice.jobs.lookup import find_job, find_shared_job, result_of
from tapservice.jobs.request import QueryRequest
from tapservice.jobs.results import read_result
from tapservice.jobs.upload_parser.messages import PARSE_PARAMETERS, ParsedHeader, ParseRequest
from tapservice.jobs.upload_parser.parent import ParsedFile, read_file
from tapservice.jobs.upload_urls import fetch
from tapservice.metadata import UPLOAD_SCHEMA, Table
from tapservice.utils.semaphore import FairSemaphore

Parts = Mapping[str, Callable[[], AbstractContextManager[IO[bytes]]]]  # each inline file's name -> how to open it

MAX_ROW_BYTES = 10_000_000
_RESULT_PATH = re.compile(r"/tap/(?:async/(?P<id>[0-9a-f]{32})/results/result|shared/(?P<key>[0-9a-f]{32}))$")
# Each upload holds a connection and a process of its own.
_slots = FairSemaphore("uploads", 8, reserve=2, wait_seconds=10)
_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", lambda keep: 0)  # only glibc has it, and needs it


@dataclass
class Upload(Rows):
    row_count: int
    layout: Table  # its box and h
    notes: list[str]  # warnings about the file; complete once the batches are read


@contextmanager
def uploaded_tables(
    request: QueryRequest, parts: Parts, caller: Caller, notes: list[str], check_cancelled: CancelCheck
) -> Iterator[tuple[tuple[Table, ...], Callable[[], None]]]:
    """Store the request's uploads, and add warnings about them to `notes`.

    Also yield a function that checks that the tables still have their rows. Call it once their query has begun.
    """
    if not request.uploads:
        yield (), lambda: None
        return
    from tapservice.store import BudgetError, Draft, Staging

    with _upload_slot(), Staging(temporary=True, watch=check_cancelled) as staging:
        tables: list[Table] = []
        for name, location in request.uploads.items():
            check_cancelled()
            label, limits = f"the upload {name}", _size_limits(sum(map(staging.size, tables)))
            with ExitStack() as stack:
                source = _own_result(location, label, caller, limits, stack)
                connection.close()
                if source is None:
                    path = stack.enter_context(_receive(name, location, parts, check_cancelled))
                    parse_request = _parse_request(path, label, request.parameters, limits)
                    source = stack.enter_context(read_file(parse_request, check_cancelled))
                upload = _as_upload(source, label, request.parameters)
                table = replace(upload.layout, schema=UPLOAD_SCHEMA, name=name, columns=upload.columns)
                try:
                    tables.append(staging.load(Draft(table, upload.batches), max_bytes=int(limits.free_bytes)))
                except BudgetError:
                    raise LimitError(f"{label}: {limits.too_large(upload.row_count)}") from None
            notes += upload.notes
        require_box(tables, request.parameters)
        yield tuple(tables), staging.check_intact


def mydb_cancel_check(request: HttpRequest, caller: Caller) -> CancelCheck:
    """Return the cancel check for a file that is being stored in mydb. It has the time limit of a job."""
    seconds = caller.limits.async_seconds
    late = LimitError(f"The file was not stored within the time limit of {seconds:g} s. Send fewer rows at once.")
    return with_deadline(disconnect_check(request), seconds, late)


@contextmanager
def read_upload(
    path: Path, label: str, parameters: Mapping[str, str], check_cancelled: CancelCheck
) -> Iterator[Upload]:
    """Read a file for mydb."""
    with _upload_slot(), read_file(_parse_request(path, label, parameters, _size_limits(0)), check_cancelled) as source:
        upload = _as_upload(source, label, parameters)
        require_box([upload.layout], parameters)
        yield upload


@contextmanager
def spooled(source: IO[bytes] | HttpRequest) -> Iterator[Path]:
    """Yield a temporary file with the source's bytes."""
    with tempfile.NamedTemporaryFile(dir=get_config().folder("uploads")) as file:
        shutil.copyfileobj(source, file)
        file.flush()
        yield Path(file.name)


@contextmanager
def _upload_slot() -> Iterator[None]:
    connection.close()  # back to the pool: the wait for a slot, or for an upload's URL, may be long
    with _slots.held():
        try:
            yield
        finally:
            # Otherwise each of the many threads keeps the most memory that it has ever needed.
            pa.default_memory_pool().release_unused()
            _malloc_trim(0)


def _size_limits(taken_bytes: int) -> SizeLimits:
    """Return the limits on the space that the uploads of one request may take in the database."""
    return SizeLimits(max(10 * get_config().upload_bytes, 10_000_000), MAX_ROW_BYTES, taken_bytes)


def _parse_request(path: Path, label: str, parameters: Mapping[str, str], limits: SizeLimits) -> ParseRequest:
    config, given = get_config(), {name: parameters[name] for name in PARSE_PARAMETERS if name in parameters}
    memory_bytes = max(config.upload_unpacked_bytes, 500_000_000)  # some Parquet writers make a whole column one page
    return ParseRequest(path, label, given, config.upload_unpacked_bytes, memory_bytes, limits)


def _as_upload(source: ParsedFile, label: str, parameters: Mapping[str, str]) -> Upload:
    header, batches = source
    notes = list(header.notes)

    def note(text: str) -> None:
        notes.append(f"{label}: {text}")

    with prefix_errors(label):
        layout = layout_of(header.columns, header.params, parameters, note)
    return Upload(header.columns, check_extent(batches, layout, note), header.row_count, layout, notes)


@contextmanager
def _receive(name: str, location: str, parts: Parts, check_cancelled: CancelCheck) -> Iterator[Path]:
    if location.lower().startswith("param:"):
        if (part := location.partition(":")[2]) not in parts:
            raise InputError(
                f"The upload {name} is to be in the part {part[:200]}, but the request has no file of that name. "
                "Send it as a file in a multipart/form-data POST."
            )
        with parts[part]() as source, spooled(source) as path:
            yield path
    else:
        with spooled(io.BytesIO()) as path:
            with path.open("wb") as file:
                fetch(location, file, get_config(), check_cancelled)
            yield path


def _own_result(location: str, label: str, caller: Caller, limits: SizeLimits, stack: ExitStack) -> ParsedFile | None:
    """Recognise our own result by its job id, whatever host name the user knows us by."""
    try:
        found = _RESULT_PATH.search(urlsplit(location).path)
        job = found and (find_job(found["id"], caller.viewer) if found["id"] else find_shared_job(found["key"]))
    except (NotFoundError, ValueError):
        return None
    if not job:
        return None
    try:
        stored = result_of(job)
    except CosmotapError as error:
        raise InputError(f"The upload {location} is a job with no result. {error}") from None
    if stored.arrow_bytes > get_config().upload_unpacked_bytes:
        raise LimitError(f"The result {location} is too large to upload. Select fewer rows or columns.")
    with prefix_errors(label):
        limits.check(stored.row_count)
    params = (*stored.params, *(column_params(stored.columns, stored.layout) if stored.layout else ()))
    stated = known_params([("query", ""), *((each.name, each.value) for each in params)])
    notes = [f"{label} is a result that a row limit cut short."] if stored.overflowed else []
    batches = stack.enter_context(read_result(job, stored)).batches
    return ParsedHeader(stored.columns, stored.row_count, notes, stated), batches
