"""Reads and checks the arguments of an OAI-PMH request, and writes and reads resumption tokens."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

from django.core.exceptions import SuspiciousOperation
from django.http import HttpRequest
from django.http.multipartparser import MultiPartParserError

TOKEN = "resumptionToken"
_LISTING = ("metadataPrefix",), ("from", "until", "set", TOKEN)
# Each verb's required and optional arguments.
_VERBS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "Identify": ((), ()),
    "ListMetadataFormats": ((), ("identifier",)),
    "ListSets": ((), (TOKEN,)),
    "GetRecord": (("identifier", "metadataPrefix"), ()),
    "ListIdentifiers": _LISTING,
    "ListRecords": _LISTING,
}
_LONGEST_VALUE = 1000
_NAME = r"[\w.!~*'()-]+"
_PATH = r"([\w.!~*'()$&+,;=:@/?-]|%[0-9A-Fa-f]{2})*"
_URI = rf"([A-Za-z][A-Za-z0-9+.-]*:(//{_NAME}(:\d{{1,5}})?(?=[/?#]|$)|(?!//)(?=[^#])){_PATH}(#{_PATH})?|{_NAME})"
# A reply repeats the arguments, so each must have the type that the protocol's schema gives it.
_SYNTAX = {
    "identifier": (_URI, "a URI, such as ivo://org.example/tap"),
    "metadataPrefix": (_NAME, "a format's prefix, such as ivo_vor"),
    "set": (rf"{_NAME}(:{_NAME})*", "a set's name, such as ivo_managed"),
}
_DATESTAMP = re.compile(r"\d{4}-\d\d-\d\d(T([01]\d|2[0-3]):\d\d:\d\dZ)?", re.ASCII)
_TOKEN = re.compile(r"(\w+),([^,]*),([^,]*),(\d{1,18}),(\d{1,18}),(\w+)", re.ASCII)


class OaiError(Exception):
    """An error of the protocol. Its reply has the status 200."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


class Selection(NamedTuple):
    """The records that a list is to hold, and how far it has got."""

    prefix: str
    start: datetime | None
    end: datetime | None
    after: int = 0  # the serial of the last record sent
    cursor: int = 0  # how many were sent

    def token(self, home: str) -> str:
        dates = (datestamp(each) if each else "" for each in (self.start, self.end))
        return ",".join([self.prefix, *dates, str(self.after), str(self.cursor), home])


def datestamp(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat(timespec="seconds").replace("+00:00", "Z")


def read_arguments(request: HttpRequest) -> dict[str, str]:
    """Return the verb and its arguments, whose names are sensitive to case."""
    given = _all_values(request)
    verbs = given.pop("verb", [])
    if len(verbs) != 1 or verbs[0] not in _VERBS:
        fault = "is missing" if not verbs else "is repeated" if len(verbs) > 1 else f"{verbs[0][:80]!r} is unknown"
        raise OaiError("badVerb", f"The verb {fault}. Give one of {', '.join(_VERBS)}.")
    verb = verbs[0]
    required, others = _VERBS[verb]
    for name, values in given.items():
        if name not in required + others:
            known = ", ".join(required + others) or "none"
            raise _bad_argument(f"{verb} has no argument {name[:80]!r}. It takes {known}.")
        if len(values) > 1:
            raise _bad_argument(f"The argument {name} is given {len(values)} times. Give it once.")
        _check_syntax(name, values[0])
    arguments = {name: values[0] for name, values in given.items()}
    if TOKEN in arguments:
        if len(arguments) > 1:
            raise _bad_argument(f"A {TOKEN} stands for all the other arguments. Give it alone with the verb.")
    elif missing := [name for name in required if name not in arguments]:
        raise _bad_argument(f"{verb} needs {' and '.join(missing)}.")
    _check_dates(arguments)
    return {"verb": verb, **arguments}


def read_selection(arguments: Mapping[str, str], home: str) -> Selection:
    if TOKEN not in arguments:
        return Selection(arguments["metadataPrefix"], _start(arguments.get("from")), _end(arguments.get("until")))
    if (match := _TOKEN.fullmatch(arguments[TOKEN])) and match[6] == home:
        with suppress(ValueError):
            return Selection(match[1], _start(match[2] or None), _end(match[3] or None), int(match[4]), int(match[5]))
    raise bad_token()


def bad_token() -> OaiError:
    return OaiError("badResumptionToken", "This registry did not give that token. Start the list again without one.")


def _bad_argument(message: str) -> OaiError:
    return OaiError("badArgument", message)


def _all_values(request: HttpRequest) -> dict[str, list[str]]:
    values: dict[str, list[str]] = {}
    try:
        for name, given in (*request.GET.lists(), *request.POST.lists()):
            values.setdefault(name, []).extend(given)
        has_files = bool(request.FILES)
    except (SuspiciousOperation, MultiPartParserError):
        raise _bad_argument("The request is too large or malformed. Send a verb and its arguments as a form.") from None
    if has_files:
        raise _bad_argument("The request has a file, which no verb takes.")
    return values


def _check_syntax(name: str, value: str) -> None:
    if len(value) > _LONGEST_VALUE:
        raise _bad_argument(f"The argument {name} has {len(value):,} characters, and may have {_LONGEST_VALUE:,}.")
    if name in _SYNTAX and not re.fullmatch(_SYNTAX[name][0], value, re.ASCII):
        raise _bad_argument(f"The argument {name} is {value[:80]!r}. Give {_SYNTAX[name][1]}.")


def _check_dates(arguments: Mapping[str, str]) -> None:
    first, last = arguments.get("from"), arguments.get("until")
    try:
        start, end = _start(first), _end(last)
    except ValueError:
        dates = " and ".join(f"{name}={arguments[name][:40]!r}" for name in ("from", "until") if name in arguments)
        raise _bad_argument(f"{dates} cannot be read. Give days as YYYY-MM-DD, or YYYY-MM-DDThh:mm:ssZ.") from None
    if first and last and len(first) != len(last):
        raise _bad_argument("Give from and until both as days, or both with the time.")
    if start and end and start > end:
        raise _bad_argument(f"from ({first}) is later than until ({last}).")


def _start(text: str | None) -> datetime | None:
    return _moment(text, "T00:00:00Z")


def _end(text: str | None) -> datetime | None:
    return _moment(text, "T23:59:59Z")


def _moment(text: str | None, time_of_day: str) -> datetime | None:
    if text is None:
        return None
    if not _DATESTAMP.fullmatch(text):
        raise ValueError(text)
    return datetime.fromisoformat(text if "T" in text else text + time_of_day)
