"""Describes what an engine without tables of its own must be handed before it can run a query."""

from dataclasses import dataclass

from tapservice.metadata import Column, Table
from tapservice.metadata.row_filters import EVERY_ROW, RowFilter


@dataclass(frozen=True)
class Scan:
    """One use of a stored table. The SQL reads it under `name`, and its columns under their `sql_name`."""

    name: str
    table: Table
    columns: tuple[Column, ...]  # those that the query uses, and at least one
    row_filter: RowFilter = EVERY_ROW
