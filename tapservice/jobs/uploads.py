"""Tables that users send: those of TAP_UPLOAD, which exist while their query runs, and files for mydb."""

import ctypes
import io
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, TYPE_CHECKING
from urllib.parse import urlsplit

import pyarrow as pa
from django.db import connection
from django.http import HttpRequest

from tapservice.accounts.callers import Caller
from tapservice.config import get_config
from tapservice.errors import CosmotapError, InputError, LimitError, NotFoundError
from tapservice.formats.room import Room, named
from tapservice.formats.rows import Rows
from tapservice.formats.stated import known_params, meaning_params
from tapservice.jobs.boxes import layout_of, noting_misfit, require_box
from tapservice.jobs.lookup import find_job, find_shared_job, result_of
from tapservice.jobs.reading.messages import READING_PARAMETERS, Contents, Order
from tapservice.jobs.reading.parent import read_file
from tapservice.jobs.request import QueryRequest
from tapservice.jobs.results import read_result
from tapservice.jobs.upload_urls import fetch
from tapservice.jobs.watching import Watch, hang_up_watch, with_deadline
from tapservice.metadata import UPLOAD_SCHEMA, Table
from tapservice.utils.semaphore import FairSemaphore

if TYPE_CHECKING:
    from _typeshed import SupportsRead

Parts = Mapping[str, Callable[[], AbstractContextManager[IO[bytes]]]]  # each inline file's name -> how to open it
_Source = tuple[Contents, Iterable[pa.RecordBatch]]

LONGEST_ROW_BYTES = 10_000_000
_RESULT_PATH = re.compile(r"/tap/(?:async/(?P<id>[0-9a-f]{32})/results/result|shared/(?P<key>[0-9a-f]{32}))$")
# Each holds a connection and a process of its own.
_places = FairSemaphore("uploads", 8, reserve=2, wait_seconds=10)
_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", lambda keep: 0)  # only glibc has it, and needs it


@dataclass
class Upload(Rows):
    row_count: int
    layout: Table  # its box and h
    notes: list[str]  # what was odd; complete once the batches are read


@contextmanager
def uploaded_tables(
    request: QueryRequest, parts: Parts, caller: Caller, notes: list[str], watch: Watch
) -> Iterator[tuple[tuple[Table, ...], Callable[[], None]]]:
    """Store the request's uploads, and add what was odd in them to `notes`.

    With the tables comes a check, for once their query has begun, that they still have their rows.
    """
    if not request.uploads:
        yield (), lambda: None
        return
    from tapservice.store import BudgetError, Draft, Staging

    with _place(), Staging(temporary=True, watch=watch) as staging:
        tables: list[Table] = []
        for name, location in request.uploads.items():
            watch()
            label, room = f"the upload {name}", _room(sum(map(staging.size, tables)))
            with ExitStack() as stack:
                source = _own_result(location, label, caller, room, stack)
                connection.close()
                if source is None:
                    path = stack.enter_context(_received(name, location, parts, watch))
                    source = stack.enter_context(read_file(_order(path, label, request.parameters, room), watch))
                upload = _described(source, label, request.parameters)
                table = replace(upload.layout, schema=UPLOAD_SCHEMA, name=name, columns=upload.columns)
                try:
                    tables.append(staging.load(Draft(table, upload.batches), max_bytes=int(room.free_bytes)))
                except BudgetError:
                    raise LimitError(f"{label}: {room.overfull(upload.row_count)}") from None
            notes += upload.notes
        require_box(tables, request.parameters)
        yield tuple(tables), staging.check_intact


def saving_watch(request: HttpRequest, caller: Caller) -> Watch:
    """Return the watch for a file on its way into mydb. It has the time of a job."""
    seconds = caller.limits.async_seconds
    late = LimitError(f"The file was not stored within the time limit of {seconds:g} s. Send fewer rows at once.")
    return with_deadline(hang_up_watch(request), seconds, late)


@contextmanager
def read_upload(path: Path, label: str, parameters: Mapping[str, str], watch: Watch) -> Iterator[Upload]:
    """Read a file for mydb."""
    with _place(), read_file(_order(path, label, parameters, _room(0)), watch) as source:
        upload = _described(source, label, parameters)
        require_box([upload.layout], parameters)
        yield upload


@contextmanager
def spooled(source: "SupportsRead[bytes]") -> Iterator[Path]:
    """Yield a temporary file that holds what the source gives."""
    with tempfile.NamedTemporaryFile(dir=get_config().folder("uploads")) as file:
        shutil.copyfileobj(source, file)
        file.flush()
        yield Path(file.name)


@contextmanager
def _place() -> Iterator[None]:
    connection.close()  # back to the pool: a place, or an upload's URL, may be long in coming
    with _places.held():
        try:
            yield
        finally:
            # Each of the many threads would keep for itself what it once needed.
            pa.default_memory_pool().release_unused()
            _malloc_trim(0)


def _room(taken_bytes: int) -> Room:
    return Room(get_config().upload_stored_bytes, LONGEST_ROW_BYTES, taken_bytes)


def _order(path: Path, label: str, parameters: Mapping[str, str], room: Room) -> Order:
    config, given = get_config(), {name: parameters[name] for name in READING_PARAMETERS if name in parameters}
    return Order(path, label, given, config.upload_unpacked_bytes, config.upload_memory_bytes, room)


def _described(source: _Source, label: str, parameters: Mapping[str, str]) -> Upload:
    contents, batches = source
    notes = list(contents.notes)

    def note(text: str) -> None:
        notes.append(f"{label}: {text}")

    with named(label):
        layout = layout_of(contents.columns, contents.params, parameters, note)
    return Upload(contents.columns, noting_misfit(batches, layout, note), contents.row_count, layout, notes)


@contextmanager
def _received(name: str, location: str, parts: Parts, watch: Watch) -> Iterator[Path]:
    if location.lower().startswith("param:"):
        with _open_part(name, location.partition(":")[2], parts) as part, spooled(part) as path:
            yield path
    else:
        with spooled(io.BytesIO()) as path:
            with path.open("wb") as file:
                fetch(location, file, get_config(), watch)
            yield path


def _open_part(name: str, part: str, parts: Parts) -> AbstractContextManager[IO[bytes]]:
    if part not in parts:
        raise InputError(
            f"The upload {name} is to be in the part {part[:200]}, but the request has no file of that name. "
            "Send it as a file in a multipart/form-data POST."
        )
    return parts[part]()


def _own_result(location: str, label: str, caller: Caller, room: Room, stack: ExitStack) -> _Source | None:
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
    with named(label):
        room.check(stored.row_count)
    params = (*stored.params, *(meaning_params(stored.columns, stored.layout) if stored.layout else ()))
    stated = known_params([("query", ""), *((each.name, each.value) for each in params)])
    notes = [f"{label} is a result that a row limit cut short."] if stored.overflowed else []
    batches = stack.enter_context(read_result(job, stored)).batches
    return Contents(stored.columns, stored.row_count, notes, stated), batches
