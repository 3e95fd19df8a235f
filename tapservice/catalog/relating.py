"""Turns the references that tables' formats declare into foreign keys.

The keys are made whenever a simulation is read, so they do not depend on the order of loads, drops and renames.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from os.path import commonprefix

from tapservice.metadata import ForeignKey, Table, TableKind
from tapservice.metadata.relations import PARTICLES, Reference


def with_derived_keys(table: Table, tables: Sequence[Table]) -> Table:
    """Add the keys that lead to others of `tables`, which are all those of its simulation."""
    if not table.relations.references:
        return table
    stated = [key for key in table.foreign_keys if not key.derived]
    taken = {(key.columns, key.target_table.lower()) for key in stated}
    others = [each for each in tables if each.name.lower() != table.name.lower()]
    found = (key for reference in table.relations.references for key in _keys(table, reference, others))
    derived = [key for key in found if (key.columns, key.target_table.lower()) not in taken]
    return replace(table, foreign_keys=(*stated, *derived))


def _keys(table: Table, reference: Reference, others: Sequence[Table]) -> Iterator[ForeignKey]:
    targets = [each for each in others if _subject(each) == reference.subject]
    if reference.subject != PARTICLES:  # of which each type has a table
        nearest = max((_closeness(table, each) for each in targets), default=None)
        targets = [each for each in targets if _closeness(table, each) == nearest]
    for target in targets:
        column = reference.target_column or target.roles.get("id", "")
        snapshots = _snapshot_columns(table, target, column)
        if snapshots is not None and _has_column(table, reference.column) and _has_column(target, column):
            ours, theirs = zip(*snapshots, (reference.column, column), strict=True)
            yield ForeignKey(ours, target.name, theirs, reference.description, derived=True)


def _subject(table: Table) -> str:
    if table.kind is TableKind.PARTICLES:
        return "" if table.ids_differ_by_snapshot else PARTICLES
    return table.relations.subject


def _closeness(table: Table, other: Table) -> tuple[int, ...]:
    ours, theirs = table.relations, other.relations
    names = [ours.file_name, theirs.file_name]
    # Numbers count last, since either table may lack the first snapshot.
    words = [re.sub(r"[0-9]+", "", each) for each in names]
    shared = (len(commonprefix(each)) for each in (words, names))  # noqa: RUF071 (names, not paths)
    return ours.folder_digest == theirs.folder_digest, *shared


def _has_column(table: Table, name: str) -> bool:
    return any(each.name == name for each in table.columns)


def _snapshot_columns(table: Table, target: Table, column: str) -> list[tuple[str, str]] | None:
    """Return the pair of snapshot columns, if the key needs it. None means that the rows cannot be matched."""
    ours, theirs = table.roles.get("snapshot"), target.roles.get("snapshot")
    if ours and theirs:
        if target.primary_key == (column,):
            return []
        return None if set(table.snapshots).isdisjoint(target.snapshots) else [(ours, theirs)]
    is_unique = target.primary_key == (column,) or len(target.snapshots) <= 1
    return [] if is_unique and len(table.snapshots) <= 1 else None
