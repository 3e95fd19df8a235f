"""Records how a loaded table is tied to others of its run, and words that for the summary."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from tapservice.catalog.relating import with_derived_keys
from tapservice.metadata import Table


def with_origin(table: Table, paths: Sequence[Path]) -> Table:
    first = min(Path(path).resolve() for path in paths)
    digest = hashlib.sha256(os.fsencode(first.parent)).hexdigest()[:16]
    return replace(table, relations=replace(table.relations, folder_digest=digest, file_name=first.name))


def describe_links(table: Table, others: Sequence[Table]) -> str:
    """List the keys that the formats give between this table and the others of its simulation."""
    tables = [table, *(each for each in others if each.name.lower() != table.name.lower() and not each.is_view)]
    return "; ".join(
        f"{each.name}.{key.columns[-1]} to {key.target_table}.{key.target_columns[-1]}"
        for each in tables
        for key in with_derived_keys(each, tables).foreign_keys
        if key.derived and table.name in (each.name, key.target_table)
    )
