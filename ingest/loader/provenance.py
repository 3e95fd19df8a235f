"""Reads and writes the JSON notes that loads keep in a table's `provenance`."""

import json
from dataclasses import replace
from typing import Any

from tapservice.metadata import Table


def read_provenance(table: Table | None, key: str) -> dict[str, Any]:
    """Return what an earlier load noted about the table under this key."""
    return dict(json.loads(table.provenance.get(key, "{}"))) if table else {}


def with_provenance(table: Table, **notes: Any) -> Table:
    return replace(table, provenance={**table.provenance, **{key: json.dumps(each) for key, each in notes.items()}})
