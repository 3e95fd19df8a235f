"""The tables of TAP_UPLOAD, which exist while their query runs."""

import io
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING
from urllib.parse import urlsplit

from django.db import connection

from tapservice.accounts.callers import Caller
from tapservice.catalog.places import Places
from tapservice.config import get_config
from tapservice.engine.fetching import fetch
from tapservice.errors import CosmotapError, InputError, LimitError, NotFoundError
from tapservice.formats.rows import Result, Rows
from tapservice.jobs.lookup import find_job, find_shared_job, result_of
from tapservice.jobs.request import QueryRequest
from tapservice.jobs.results import read_result
from tapservice.metadata import UPLOAD_SCHEMA, Table

if TYPE_CHECKING:
    from _typeshed import SupportsRead

    from tapservice.formats.readers.table import FileTable
    from tapservice.formats.text import TextOptions, TextTable

Parts = Mapping[str, Callable[[], AbstractContextManager[IO[bytes]]]]  # each inline file's name -> how to open it

# Compressed uploads may unpack to this many times the upload limit.
UNPACKED_FACTOR = 5
READING_PARAMETERS = ("delimiter", "decimal", "encoding", "header_line", "text_columns", "null_values", "part")
_RESULT_PATH = re.compile(r"/tap/(?:async/(?P<id>[0-9a-f]{32})/results/result|shared/(?P<key>[0-9a-f]{32}))$")
# Each holds a connection of its own, and its files in memory.
_places = Places("uploads", 8, reserve=2, wait_seconds=10)


@contextmanager
def uploaded_tables(
    request: QueryRequest, parts: Parts, caller: Caller, notes: list[str], watch: Callable[[], None]
) -> Iterator[tuple[tuple[Table, ...], Callable[[], None]]]:
    """Store the request's uploads, and add what was odd in them to `notes`.

    With the tables comes a check, for once their query has begun, that they still have their rows.
    """
    if not request.uploads:
        yield (), lambda: None
        return
    from tapservice.store import Draft, Staging

    connection.close()  # back to the pool: a place, or an upload's URL, may be long in coming
    with _places.place(), Staging(temporary=True) as staging:
        tables = []
        for name, location in request.uploads.items():
            watch()
            with _open_rows(name, location, parts, caller, request.parameters) as rows:
                notes += notes_on(rows, f"the upload {name}")
                tables.append(staging.load(Draft(Table(UPLOAD_SCHEMA, name, rows.columns), rows.batches)))
        yield tuple(tables), staging.check_intact


@contextmanager
def _open_rows(name: str, location: str, parts: Parts, caller: Caller, parameters: Mapping[str, str]) -> Iterator[Rows]:
    with ExitStack() as stack:
        own = _own_result(location, caller, stack)
        connection.close()
        if own:
            yield own
            return
        if location.lower().startswith("param:"):
            path = stack.enter_context(
                spooled(stack.enter_context(_open_part(name, location.partition(":")[2], parts)))
            )
        else:
            path = stack.enter_context(spooled(io.BytesIO()))
            with path.open("wb") as file:
                fetch(location, file, get_config())
        yield stack.enter_context(_read_file(path, f"the upload {name}", parameters))


@contextmanager
def spooled(source: "SupportsRead[bytes]") -> Iterator[Path]:
    """Yield a temporary file that holds what the source gives."""
    with tempfile.NamedTemporaryFile(dir=get_config().folder("uploads")) as file:
        shutil.copyfileobj(source, file)
        file.flush()
        yield Path(file.name)


@contextmanager
def read_upload(path: Path, label: str, parameters: Mapping[str, str]) -> Iterator["FileTable | TextTable"]:
    """Read a file that a user has sent. The flags of `ingest` that settle how text is read are parameters here."""
    connection.close()  # back to the pool: a place may be long in coming
    with _places.place(), _read_file(path, label, parameters) as rows:
        yield rows


@contextmanager
def _read_file(path: Path, label: str, parameters: Mapping[str, str]) -> Iterator["FileTable | TextTable"]:
    from tapservice.formats.readers import read_table, recognise

    if recognise(path, label) == "hdf5":  # a damaged file can crash libhdf5, and this process with it
        raise InputError(f"HDF5 is not taken for {label}. Send VOTable, FITS, Parquet or CSV.")
    max_bytes = UNPACKED_FACTOR * get_config().upload_bytes
    try:
        options = _text_options(parameters)
        rows = read_table(path, label=label, part=parameters.get("part"), max_bytes=max_bytes, options=options)
    except InputError as error:
        raise InputError(_naming_parameters(str(error))) from None
    with closing(rows):
        yield rows


def notes_on(rows: Rows, label: str) -> list[str]:
    """Return what was odd in a file or a job's result that a user has sent."""
    if isinstance(rows, Result) and rows.overflowed:
        return [f"{label} is a result that a row limit cut short."]
    return [_naming_parameters(note) for note in getattr(rows, "notes", ())]


def _text_options(parameters: Mapping[str, str]) -> "TextOptions":
    from tapservice.formats.text import TextOptions

    def listed(name: str) -> tuple[str, ...]:
        return tuple(filter(None, parameters.get(name, "").split(",")))

    if (line := parameters.get("header_line", "")) and not re.fullmatch("[0-9]{1,9}", line):
        raise InputError("--header-line is not the number of a line.")
    words = {name: parameters.get(name, "") for name in ("delimiter", "decimal", "encoding")}
    header_line = int(line) if line else None
    return TextOptions(
        **words, header_line=header_line, text_columns=listed("text_columns"), null_values=listed("null_values")
    )


def _naming_parameters(message: str) -> str:
    for name in READING_PARAMETERS:
        message = message.replace(f"--{name.replace('_', '-')}", f"the parameter {name.upper()}")
    return message


def _open_part(name: str, part: str, parts: Parts) -> AbstractContextManager[IO[bytes]]:
    if part not in parts:
        raise InputError(
            f"The upload {name} is to be in the part {part[:200]}, but the request has no file of that name. "
            "Send it as a file in a multipart/form-data POST."
        )
    return parts[part]()


def _own_result(location: str, caller: Caller, stack: ExitStack) -> Rows | None:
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
    if stored.arrow_bytes > UNPACKED_FACTOR * get_config().upload_bytes:
        raise LimitError(f"The result {location} is too large to upload. Select fewer rows or columns.")
    return stack.enter_context(read_result(job, stored))
