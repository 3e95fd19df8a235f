"""Parses and checks the parameters of a TAP query."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from urllib.parse import quote

from tapservice.adql.variables import overrides_in
from tapservice.engine.executors import engine_named
from tapservice.engine.origin import TAP_PROTOCOL
from tapservice.errors import CosmotapError
from tapservice.formats.writers import Format, find_format

LANGUAGES = {"adql": "ADQL", "adql-2.0": "ADQL", "adql-2.1": "ADQL", "postgresql": "PostgreSQL"}
MAX_UPLOADS = 20
_MAXREC_CAP = 2**62
_MAX_LINKED_CHARS = 2000
# A URL may hold a semicolon too, so only one before "name," separates uploads.
_NEXT_UPLOAD = re.compile(r";(?=[^;,/:=]*,)")


@dataclass(frozen=True)
class QueryRequest:
    query: str
    format: Format
    language: str
    max_rows: int | None
    uploads: Mapping[str, str]  # table name -> URL, or "param:" and a part's name
    variables: Mapping[str, str]  # new values for the query's DECLAREd variables
    parameters: Mapping[str, str]  # all, as given
    engine: str = ""  # the one that it insists on
    address: str = ""  # of the service, as the client knows it
    protocol: str = TAP_PROTOCOL  # by which it came

    def sync_path(self, query: str) -> str:
        """Return a path that runs the query again, or "" if no link can. It has nothing else that the client sent."""
        if self.uploads or len(query) > _MAX_LINKED_CHARS:
            return ""
        limit = "" if self.max_rows is None else f"&MAXREC={self.max_rows}"
        path = f"/tap/sync?LANG={self.language}{limit}&QUERY={quote(query, safe='', errors='replace')}"
        return path if len(path) <= _MAX_LINKED_CHARS else ""


def read_request(parameters: Mapping[str, str], address: str = "", protocol: str = TAP_PROTOCOL) -> QueryRequest:
    """Check parameters, given by lower-case name."""
    if not (lang := parameters.get("lang", "").strip()):
        raise CosmotapError("The parameter LANG is missing. Add LANG=ADQL.")
    if lang.lower() not in LANGUAGES:
        raise CosmotapError(
            f"LANG={lang[:80]} is an unknown query language. Use ADQL, ADQL-2.0, ADQL-2.1 or PostgreSQL."
        )
    if not parameters.get("query", "").strip():
        raise CosmotapError("The parameter QUERY is missing or empty. Give the ADQL in it.")
    return QueryRequest(
        parameters["query"],
        find_format(parameters.get("responseformat") or "votable"),
        LANGUAGES[lang.lower()],
        _max_rows(parameters.get("maxrec", "").strip()),
        _uploads(parameters.get("upload", "")),
        overrides_in(parameters),
        parameters,
        engine_named(parameters.get("engine", "")),
        address,
        protocol,
    )


def _max_rows(text: str) -> int | None:
    if not text:
        return None
    if not re.fullmatch(r"\+?[0-9]{1,100}", text):
        raise CosmotapError(
            f"MAXREC={text[:80]} is not a number of rows. Give a whole number from 0 up, or leave it out."
        )
    return min(int(text), _MAXREC_CAP)


def _uploads(text: str) -> dict[str, str]:
    uploads: dict[str, str] = {}
    for entry in filter(None, (each.strip() for each in _NEXT_UPLOAD.split(text.strip("; ")))):
        name, _, location = (each.strip() for each in entry.partition(","))
        if not location or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,127}", name):
            raise CosmotapError(
                f"UPLOAD={entry[:200]} is not valid. Write NAME,URL or NAME,param:PART, "
                "where NAME is a letter followed by letters, digits or underscores."
            )
        if name.lower() in map(str.lower, uploads):
            raise CosmotapError(f"Two uploads are called {name}. Give each its own name.")
        if len(uploads) == MAX_UPLOADS:
            raise CosmotapError(f"A query may have at most {MAX_UPLOADS} uploads. Combine some of the tables.")
        uploads[name] = location
    return uploads
