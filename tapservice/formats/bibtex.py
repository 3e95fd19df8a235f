"""Writes BibTeX entries, in which any text stays text."""

import re
from collections.abc import Iterable, Mapping, Sequence
from urllib.parse import quote

from tapservice.formats.markup import writable
from tapservice.metadata import Simulation, Table
from tapservice.metadata.credits import Author, authors_of, bare_doi, full_title, publication_date

MEDIA_TYPE = "application/x-bibtex"

Value = str | int | Sequence[str | Author] | None

_ESCAPES = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "%&_$#"},
        # BibTeX counts a brace even after a backslash.
        "{": r"\textbraceleft{}",
        "}": r"\textbraceright{}",
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "@": "{@}",
    }
)
_LIGATURE = re.compile(r"(?<=-)(?=-)|(?<=')(?=')")
_VERBATIM_FIELDS = ("url", "doi")
_NOT_VERBATIM = re.compile(r"[{}\\\s]")
_NOT_IN_KEY = re.compile(r"[^\w:.-]", re.ASCII)
_AND = re.compile(r"\band\b", re.IGNORECASE)


def entry(kind: str, key: str, fields: Mapping[str, Value]) -> str:
    """Return an entry without its empty fields. `author` takes a list of names, or one name."""
    lines = [f"  {name} = {{{text}}},\n" for name, value in fields.items() if (text := _field(name, value))]
    return f"@{kind}{{{_NOT_IN_KEY.sub('_', key)},\n{''.join(lines)}}}\n"


def simulation_entry(simulation: Simulation, url: str, publisher: str, tables: Iterable[Table] = ()) -> str:
    """Return the entry of a simulation or release. Its tables date a simulation that an earlier version stored."""
    release, published = simulation.release, publication_date(simulation, tables)
    notes = ["Synthetic data"] * simulation.synthetic
    if release and release.withdrawn:
        notes.append(f"Withdrawn on {release.withdrawn:%Y-%m-%d}")
    fields: dict[str, Value] = {
        "author": authors_of(simulation),
        "title": full_title(simulation),
        "year": published.year if published else None,
        "publisher": publisher,
        "version": release.label if release else "",
        "doi": bare_doi(simulation.cited_doi),
        "url": url,
        "note": ". ".join(notes),
    }
    return entry("misc", simulation.name, fields)  # the classic styles do not know @dataset


def _field(name: str, value: Value) -> str:
    if value is None:
        return ""
    values = [str(value)] if isinstance(value, str | int) else value
    if name == "author":
        authors = (each if isinstance(each, Author) else Author(each) for each in values)
        return " and ".join(filter(None, map(_name, authors)))
    text = ", ".join(map(str, values))
    if name in _VERBATIM_FIELDS:
        return _NOT_VERBATIM.sub(lambda match: quote(match[0]), writable(text.strip()))
    return _protected(text) if name == "title" else _escaped(text)


def _name(author: Author) -> str:
    """Only a person's name may be split into parts, which styles reorder and abbreviate."""
    parts = author.name.split(",")
    is_split = author.is_person and len(parts) <= 2 and all(part.strip() for part in parts)
    return _escaped(author.name) if is_split and not _AND.search(author.name) else _protected(author.name)


def _protected(text: str) -> str:
    """Keep the text in one piece, and in its letter case. A group that began with a command would count as a letter."""
    escaped = _escaped(text)
    return escaped and "{" + "{}" * escaped.startswith("\\") + escaped + "}"


def _escaped(text: str) -> str:
    return _LIGATURE.sub("{}", writable(" ".join(text.split())).translate(_ESCAPES))
