"""Reads a request's parameters and uploaded files, following DALI's rules."""

import re
from collections.abc import Collection
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import IO
from urllib.parse import parse_qs

from django.core.files.uploadedfile import UploadedFile
from django.http import HttpRequest

from tapservice.config import get_config
from tapservice.errors import CosmotapError, LimitError
from tapservice.jobs.uploads import Parts

SINGLE_VALUED = re.compile("query|sql|saved|lang|engine|maxrec|runid|executionduration|destruction|wait|after|last|@.*")
RUNID_LENGTH = 64
MAX_LISTED_VALUES = 250_000


class TooLargeError(LimitError):
    http_status = 413


def check_size(request: HttpRequest, max_bytes: int) -> None:
    if int(request.META.get("CONTENT_LENGTH") or 0) > max_bytes:
        raise upload_too_large()


def all_values(request: HttpRequest, *, long_lists: bool = False) -> dict[str, list[str]]:
    """Return every value of every parameter, by lower-case name. `long_lists` admits far more values than usual."""
    is_form = request.content_type == "application/x-www-form-urlencoded"
    posted = _long_form(request).items() if long_lists and is_form else request.POST.lists()
    values: dict[str, list[str]] = {}
    for name, given in (*request.GET.lists(), *posted):
        if "\0" in name or any("\0" in each for each in given):
            raise CosmotapError(f"The parameter {name[:80].upper()!r} holds a NUL character. Take it out.")
        key = "responseformat" if name.lower() == "format" else name.lower()
        values.setdefault(key, []).extend(given)
    return values


def _long_form(request: HttpRequest) -> dict[str, list[str]]:
    body = request.body.decode(errors="replace")
    if body.count("&") >= MAX_LISTED_VALUES:
        raise TooLargeError(f"The request has more than {MAX_LISTED_VALUES:,} values. Send them in several requests.")
    return parse_qs(body, keep_blank_values=True)


def read_parameters(request: HttpRequest, single: Collection[str] = ()) -> dict[str, str]:
    """Return one value for each parameter. Uploads accumulate, and of several formats the first wins.

    `single` names more that may not be given twice.
    """
    parameters = {}
    for name, given in all_values(request).items():
        if len(given) > 1 and (name in single or SINGLE_VALUED.fullmatch(name)):
            raise CosmotapError(f"The parameter {name[:80].upper()} is given {len(given)} times. Give it once.")
        parameters[name] = ";".join(given) if name == "upload" else given[0]
    if "runid" in parameters:
        parameters["runid"] = parameters["runid"][:RUNID_LENGTH]
    return parameters


def read_parts(request: HttpRequest) -> Parts:
    sent = {name: files[-1] for name, files in request.FILES.lists()}
    if sum(file.size or 0 for file in sent.values()) > get_config().upload_bytes:
        raise upload_too_large()
    return {name.replace("\0", ""): partial(_rewind, file) for name, file in sent.items()}


def _rewind(file: UploadedFile) -> AbstractContextManager[IO[bytes]]:
    """Several uploads may name one part, so it stays open until Django ends the request."""
    return nullcontext(file.open("rb"))


def upload_too_large() -> TooLargeError:
    limit = get_config().upload_mb
    return TooLargeError(f"The upload is larger than the limit of {limit:g} MB. Send fewer rows, or compress the file.")
