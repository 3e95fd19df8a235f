"""Prepares rows to be appended to a published table, and reads that table back to renumber its trees."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import pyarrow as pa

from ingest.loader.provenance import read_provenance
from ingest.options import Options
from ingest.source import Source
from tapservice.errors import InputError
from tapservice.formats.rows import arrow_type
from tapservice.metadata import Column, DataType, Table
from tapservice.store import read_rows
from tapservice.store.appending import common_a_exponent, common_type, widened
from tapservice.store.keys import COMPUTED, KEPT_SUFFIX

# Appended rows inherit these options. The new load may add to those of the first two groups, and replace the others.
_MAPPINGS = ("roles", "times", "expressions")
_LISTS = ("comoving", "physical")
_OTHERS = ("ids_restart", "across_gaps", "sample", "rename", "keep", "units", "snapnum_from_names", "strip_prefixes")
_FINGERPRINT_BYTES = 2**22
_RELOAD_ADVICE = "Load the files as a table of their own, or all of them afresh with --replace."


def provenance_of_subset(table: Table) -> dict[str, str]:
    """Return the provenance that also applies to a subset of the rows: load options, text options and tree ids."""
    return {key: note for key, note in table.provenance.items() if key in ("options", "text", "trees")}


def options_to_inherit(source: Source, options: Options) -> dict[str, dict[str, Any]]:
    """Return the provenance from which later loads take their options."""
    # Later files are read with these, so that a name such as 007 stays text and null values stay NULL.
    text_columns = [each.name for each in source.columns if each.type is DataType.TEXT]
    text = {"text_columns": text_columns, "null_values": options.text.null_values}
    return {"options": _inheritable(options), "text": text}


def _inheritable(options: Options) -> dict[str, Any]:
    return {name: value for name in (*_MAPPINGS, *_LISTS, *_OTHERS) if (value := getattr(options, name))}


def file_fingerprints(paths: Sequence[Path], options: Options, old: Table | None) -> dict[str, Any]:
    """Return fingerprints of a table's files, and refuse a repeated file. Without a key, nothing else shows one."""
    earlier = read_provenance(old, "loaded")
    fingerprints = {}
    for path in map(Path, paths):
        with path.open("rb") as file:
            identity = ascii((path.name, path.stat().st_size, options.part, options.snapnum)).encode()
            fingerprint = hashlib.sha256(identity + file.read(_FINGERPRINT_BYTES)).hexdigest()[:16]
        if old and fingerprint in earlier:
            raise InputError(
                f"{path} is in {old.qualified_name} already, so its rows would be there twice. Leave it out, "
                "or load all the files afresh with --replace."
            )
        fingerprints[fingerprint] = True
    return earlier | fingerprints


def inherit_options(options: Options, old: Table) -> Options:
    """Add the options that `old` was loaded with, and refuse those that contradict them."""
    earlier = read_provenance(old, "options")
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
    given = _inheritable(options)
    merged = {name: earlier.get(name, {}) | given.get(name, {}) for name in _MAPPINGS}
    merged |= {name: (*earlier.get(name, ()), *given.get(name, ())) for name in _LISTS}
    if not options.simulation:  # a description states all its units each time
        merged["units"] = {k: v for k, v in earlier.get("units", {}).items() if k not in options.units} | {
            **options.units
        }
    reading: dict[str, Any] = {
        name: tuple(dict.fromkeys((*each, *getattr(options.text, name))))
        for name, each in read_provenance(old, "text").items()
    }
    text = replace(options.text, **reading)
    return replace(options, **(earlier | given | merged | fixed), periodic=periodic, text=text)


def check_roles(source: Source, old: Table) -> None:
    set_aside = read_provenance(old, "trees").get("set_aside", {})
    for role in {**old.roles, **source.roles}:
        name = source.roles.get(role, "")
        if set_aside.get(name, name).lower() != old.roles.get(role, "").lower():
            remedy = "Give it with --snapnum" if role == "snapshot" else f"Name it with --column {role}=NAME"
            raise InputError(
                f"The {role} of {old.qualified_name} is {old.roles.get(role, 'not known')}, but in these files it is "
                f"{name or 'not known'}. {remedy}, or load all the files afresh with --replace."
            )


def with_published_rows(old: Table, source: Source) -> Source:
    """Return the published rows, as their source gave them, followed by the new ones."""
    originals = _original_columns(old, source)
    columns = []
    for was, new in zip(originals, source.columns, strict=True):
        if was.unit and new.unit and was.unit != new.unit:
            raise InputError(f"{old.qualified_name} has {was.name} in {was.unit}, not {new.unit}. {_RELOAD_ADVICE}")
        a_exponent = common_a_exponent(old, was, new)
        columns.append(replace(was, name=new.name, type=common_type(was.type, new.type), a_exponent=a_exponent))

    def batches() -> Iterator[pa.RecordBatch]:
        for batch in chain(read_rows(old, [each.name for each in originals]).batches, source.batches()):
            try:
                arrays = [widened(array, arrow_type(each)) for array, each in zip(batch.columns, columns, strict=True)]
            except pa.ArrowInvalid as error:
                raise InputError(f"No type holds the old and the new values: {error}. {_RELOAD_ADVICE}") from None
            yield pa.record_batch(arrays, names=[each.name for each in columns])

    def locate(row: int) -> str:
        return source.locate(row - old.row_count) if row >= old.row_count else f"{old.qualified_name}, as published"

    count, description = old.row_count + source.row_count, old.description
    return replace(
        source, columns=tuple(columns), batches=batches, row_count=count, locate=locate, description=description
    )


def _original_columns(old: Table, source: Source) -> list[Column]:
    """Return the published column that holds each of the source's."""
    trees = read_provenance(old, "trees")
    published = {each.name.lower(): each for each in old.columns} | {each.name: each for each in old.columns}
    cells = COMPUTED if old.curve else ()
    originals = []
    for column in source.columns:
        name = trees.get("set_aside", {}).get(column.name, column.name)
        if name.lower() in cells and (name + KEPT_SUFFIX).lower() in published:
            name += KEPT_SUFFIX
        if not (original := published.get(name) or published.get(name.lower())):
            raise InputError(f"{old.qualified_name} has no column {name}, which the new rows have. {_RELOAD_ADVICE}")
        originals.append(original)
    supplied = {*cells, *trees.get("added", ()), *(each.name for each in originals)}
    if lacking := [each.name for each in old.columns if each.name not in supplied]:
        raise InputError(f"The new rows lack columns of {old.qualified_name}: {', '.join(lacking)}. {_RELOAD_ADVICE}")
    return originals
