"""Transforms a source's columns and rows. Each function returns a new source that computes them as it is read."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ingest.batches import integers, numbered
from ingest.loader.expressions import parse_expression
from ingest.loader.roles import find_column
from ingest.readers.masses import mass_of
from ingest.readers.sources import SNAPNUM, RowValues, with_column
from ingest.source import Source
from ingest.spill import splitmix64
from ingest.trees.numbering import LINKS
from tapservice.errors import InputError
from tapservice.metadata import Column
from tapservice.store.keys import KEPT_SUFFIX
from tapservice.utils.names import unique_name

# MultiDark numbers the snapshots of its trees separately, so this column is no foreign key to `redshifts`.
TREE_SNAPNUM = "treesnapnum"


def renamed(source: Source, names: Mapping[str, str]) -> Source:
    if not names:
        return source
    columns = tuple(replace(each, name=names.get(each.name, each.name)) for each in source.columns)
    if (links := source.links) is not None:
        own = links.depth_first
        ranks: dict[str, Any] = {link: names.get(getattr(own, link), getattr(own, link)) for link in LINKS if own}
        links = replace(
            links,
            main_flag=links.main_flag and names.get(links.main_flag, links.main_flag),
            main_progenitor=links.main_progenitor and names.get(links.main_progenitor, links.main_progenitor),
            depth_first=own and replace(own, **ranks),
        )
    return replace(
        source,
        columns=columns,
        batches=lambda: (batch.rename_columns([each.name for each in columns]) for batch in source.batches()),
        roles={role: names.get(name, name) for role, name in source.roles.items()},
        links=links,
        masses={names.get(name, name): each for name, each in source.masses.items()},
        references=tuple(replace(each, column=names.get(each.column, each.column)) for each in source.references),
    )


def unprefixed_names(source: Source) -> dict[str, str]:
    """Return the bare name of each column such as `MDPL2__Rockstar__x`, unless another column would have it too."""
    bare = {each.name: re.sub(r"^\w+?__\w+?__(?=[A-Za-z])", "", each.name) for each in source.columns}
    counts = Counter(name.lower() for name in bare.values())
    return {was: name for was, name in bare.items() if name != was and counts[name.lower()] == 1}


def renames_for_clashes(source: Source, wanted: list[str]) -> dict[str, str]:
    """Return NAME_orig for each column of the source that has one of the `wanted` names in some letter case."""
    taken = {each.name.lower() for each in source.columns}
    clashes = [each.name for each in source.columns if each.name.lower() in map(str.lower, wanted)]
    return {name: unique_name(name + KEPT_SUFFIX, taken) for name in clashes}


def with_expression(source: Source, name: str, text: str) -> Source:
    try:
        if any(each.name.lower() == name.lower() for each in source.columns):
            raise InputError("the files have a column of that name. Choose another, or rename theirs.")
        expression = parse_expression(text, source.columns)
    except InputError as error:
        raise InputError(f"columns.{name}.expression: {error}") from None

    def compute(_row: int, batch: pa.RecordBatch) -> pa.Array:
        try:
            return expression.evaluate(batch)
        except pa.ArrowInvalid as error:
            raise InputError(
                f"columns.{name}.expression: {text} fails with whole numbers ({error}). "
                "Write one of its numbers with a decimal point, to compute in floating point."
            ) from None

    description = f"{SNAPNUM.description}: {text}" if name == SNAPNUM.name else text
    column = Column(name, expression.type, description=description, a_exponent=expression.a_exponent)
    if mass := source.masses.get(expression.rescales):
        source = replace(source, masses={**source.masses, name: mass})
    return with_column(source, column, compute)


def with_masses(source: Source) -> Source:
    """Record the mass definition that each column's name implies, before columns are renamed."""
    fixed = {name.lower(): each for name, each in source.masses.items()}
    masses = {each.name: fixed.get(each.name.lower()) or mass_of(each) for each in source.columns}
    return replace(source, masses={name: each for name, each in masses.items() if each})


def with_a_exponents(source: Source, powers: Mapping[str, float], option: str) -> Source:
    stated = {find_column(name, source.columns, option).name: power for name, power in powers.items()}
    columns = (replace(each, a_exponent=stated[each.name]) if each.name in stated else each for each in source.columns)
    return replace(source, columns=tuple(columns))


def with_snapnum(source: Source, number: int | None) -> Source:
    """Give a table of snapshots the column `snapnum`: `number` in every row, else a copy of its snapshot role."""
    own = source.roles.get("snapshot", "")
    if number is None:
        if own.lower() in ("", SNAPNUM.name, TREE_SNAPNUM):
            return source
        column = replace(SNAPNUM, type=next(each.type for each in source.columns if each.name == own))
        return _with_snapshot_role(source, column, lambda _, batch: batch.column(own))

    batches = source.batches() if own else ()
    found = {value for batch in batches for value in pc.unique(batch.column(own)).drop_null().to_pylist()}
    if len(found) > 1:
        raise InputError(
            f"--snapnum gives every row one number, but {own} shows {len(found)} snapshots. "
            "Leave it out, or load one snapshot at a time with --append."
        )
    times = [replace(each, snapnum=number) for each in source.run.snapshots if each.snapnum in {number, *found}]
    source = replace(source, run=replace(source.run, snapshots=tuple(times[:1])))
    if own.lower() == SNAPNUM.name and found <= {number}:
        return source
    return _with_snapshot_role(source, SNAPNUM, lambda _, batch: np.full(len(batch), number, np.int16))


def _with_snapshot_role(source: Source, column: Column, values: RowValues) -> Source:
    return with_column(renamed(source, renames_for_clashes(source, [column.name])), column, values, "snapshot")


def sampled(source: Source, fraction: float) -> Source:
    """Keep rows by a hash of their ids, so that every snapshot and every load keeps the same particles."""
    if "descendant" in source.roles:
        raise InputError("A sample would cut the trees apart. Leave out --sample, or add --column descendant=.")
    threshold = np.uint64(min(int(fraction * 2**64), 2**64 - 1))

    def chosen() -> Iterator[tuple[np.ndarray, pa.RecordBatch, np.ndarray]]:
        for rows, batch in numbered(source.batches()):
            keys = integers(batch, source.roles["id"]) if "id" in source.roles else rows
            yield rows, batch, splitmix64(keys) <= threshold

    def locate(row: int) -> str:
        for rows, _, keep in chosen():
            if row < keep.sum():
                return source.locate(int(rows[keep][row]))
            row -= int(keep.sum())
        raise IndexError(row)

    count = sum(int(keep.sum()) for _, _, keep in chosen())
    return replace(
        source,
        batches=lambda: (batch.filter(keep) for _, batch, keep in chosen()),
        row_count=count,
        locate=locate,
        description=f"{source.description} A random sample of {100 * fraction:g}% of the rows.".strip(),
        notes=(*source.notes, f"The sample holds {count:,} of {source.row_count:,} rows."),
    )
