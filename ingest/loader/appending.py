"""Adding rows to a published table: what they inherit from it, and reading it back to number its trees afresh."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import pyarrow as pa

from ingest.options import Options
from ingest.source import Source
from tapservice.errors import InputError
from tapservice.formats.rows import arrow_type
from tapservice.metadata import Column, DataType, Table
from tapservice.store import read_rows
from tapservice.store.appending import common_a_exponent, common_type, widened
from tapservice.store.keys import COMPUTED, KEPT_SUFFIX

_INHERITED = (
    "roles",
    "times",
    "comoving",
    "physical",
    "ids_restart",
    "across_gaps",
    "sample",
    "rename",
    "expressions",
    "keep",
    "units",
    "snapnum_from_names",
    "strip_prefixes",
)
_MARKED_BYTES = 2**22
_START_AFRESH = "Load the files as a table of their own, or all of them afresh with --replace."


def recorded(table: Table | None, key: str) -> dict[str, Any]:
    """Return what an earlier load noted about the table under this key."""
    return dict(json.loads(table.provenance.get(key, "{}"))) if table else {}


def record(table: Table, **notes: dict[str, Any]) -> Table:
    return replace(table, provenance={**table.provenance, **{key: json.dumps(each) for key, each in notes.items()}})


def of_the_rows(table: Table) -> dict[str, str]:
    """Return the notes that hold for any part of a table too: its sample, how it was read, and its trees' ranks."""
    return {key: note for key, note in table.provenance.items() if key in ("options", "text", "trees")}


def heritage(options: Options) -> dict[str, Any]:
    """Return the options that later rows must be loaded with too."""
    return {name: value for name in _INHERITED if (value := getattr(options, name))}


def text_heritage(source: Source, options: Options) -> dict[str, Any]:
    """Return how later files must be read, lest a name such as 007 become a number, or a stand-in for none a value."""
    return {
        "text_columns": [each.name for each in source.columns if each.type is DataType.TEXT],
        "null_values": options.text.null_values,
    }


def loaded_files(paths: Sequence[Path], options: Options, old: Table | None) -> dict[str, Any]:
    """Return marks of all the files of a table that has no key, and so no other way to tell that rows come twice."""
    earlier = recorded(old, "loaded")
    marks = {}
    for path in map(Path, paths):
        with path.open("rb") as file:
            identity = ascii((path.name, path.stat().st_size, options.part, options.snapnum)).encode()
            mark = hashlib.sha256(identity + file.read(_MARKED_BYTES)).hexdigest()[:16]
        if old and mark in earlier:
            raise InputError(
                f"{path} is in {old.qualified_name} already, so its rows would be there twice. Leave it out, "
                "or load all the files afresh with --replace."
            )
        marks[mark] = True
    return earlier | marks


def inherit(options: Options, old: Table) -> Options:
    earlier = recorded(old, "options")
    if options.snapnum is not None:
        earlier.pop("snapnum_from_names", None)
    fixed: dict[str, Any] = {"box_size": old.box_size, "curve": old.curve, "sample": earlier.get("sample")}
    for name, value in fixed.items():
        if getattr(options, name) not in (None, value) and (value or name == "sample" or "x" in old.roles):
            raise InputError(
                f"--{name.replace('_', '-')} is {getattr(options, name)}, but {old.qualified_name} was loaded with "
                f"{value or 'none'}. Leave it out, or load all the files afresh with --replace."
            )
    periodic = old.curve is not None or "x" not in old.roles
    given = heritage(options)
    joined = {name: earlier.get(name, {}) | given.get(name, {}) for name in ("roles", "times", "expressions")}
    joined |= {name: (*earlier.get(name, ()), *given.get(name, ())) for name in ("comoving", "physical")}
    reading: dict[str, Any] = {
        name: tuple(dict.fromkeys((*each, *getattr(options.text, name))))
        for name, each in recorded(old, "text").items()
    }
    text = replace(options.text, **reading)
    return replace(options, **(earlier | given | joined | fixed), periodic=periodic, text=text)


def check_roles(source: Source, old: Table) -> None:
    set_aside = recorded(old, "trees").get("set_aside", {})
    for role in {**old.roles, **source.roles}:
        name = source.roles.get(role, "")
        if set_aside.get(name, name).lower() != old.roles.get(role, "").lower():
            remedy = "Give it with --snapnum" if role == "snapshot" else f"Name it with --column {role}=NAME"
            raise InputError(
                f"The {role} of {old.qualified_name} is {old.roles.get(role, 'not known')}, but in these files it is "
                f"{name or 'not known'}. {remedy}, or load all the files afresh with --replace."
            )


def after_published(old: Table, source: Source) -> Source:
    """Return the published rows, as their source gave them, followed by the new ones."""
    originals = _original_columns(old, source)
    columns = []
    for was, new in zip(originals, source.columns, strict=True):
        if was.unit and new.unit and was.unit != new.unit:
            raise InputError(f"{old.qualified_name} has {was.name} in {was.unit}, not {new.unit}. {_START_AFRESH}")
        a_exponent = common_a_exponent(old, was, new)
        columns.append(replace(was, name=new.name, type=common_type(was.type, new.type), a_exponent=a_exponent))

    def batches() -> Iterator[pa.RecordBatch]:
        for batch in chain(read_rows(old, [each.name for each in originals]).batches, source.batches()):
            try:
                arrays = [widened(array, arrow_type(each)) for array, each in zip(batch.columns, columns, strict=True)]
            except pa.ArrowInvalid as error:
                raise InputError(f"No type holds the old and the new values: {error}. {_START_AFRESH}") from None
            yield pa.record_batch(arrays, names=[each.name for each in columns])

    def locate(row: int) -> str:
        return source.locate(row - old.row_count) if row >= old.row_count else f"{old.qualified_name}, as published"

    count, description = old.row_count + source.row_count, old.description
    return replace(
        source, columns=tuple(columns), batches=batches, row_count=count, locate=locate, description=description
    )


def _original_columns(old: Table, source: Source) -> list[Column]:
    """Return the published column that holds each of the source's."""
    trees = recorded(old, "trees")
    published = {each.name.lower(): each for each in old.columns} | {each.name: each for each in old.columns}
    cells = COMPUTED if old.curve else ()
    originals = []
    for column in source.columns:
        name = trees.get("set_aside", {}).get(column.name, column.name)
        if name.lower() in cells and (name + KEPT_SUFFIX).lower() in published:
            name += KEPT_SUFFIX
        if not (original := published.get(name) or published.get(name.lower())):
            raise InputError(f"{old.qualified_name} has no column {name}, which the new rows have. {_START_AFRESH}")
        originals.append(original)
    supplied = {*cells, *trees.get("added", ()), *(each.name for each in originals)}
    if lacking := [each.name for each in old.columns if each.name not in supplied]:
        raise InputError(f"The new rows lack columns of {old.qualified_name}: {', '.join(lacking)}. {_START_AFRESH}")
    return originals
