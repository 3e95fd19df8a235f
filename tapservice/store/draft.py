"""Defines the store's input, and the errors that a caller may want to explain further."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from tapservice.errors import CosmotapError, InputError, LimitError
from tapservice.metadata import Table

if TYPE_CHECKING:
    import pyarrow as pa

AUTO = "auto"
STORAGE_CHOICES = (AUTO, "postgres", "parquet", "both")


@dataclass(frozen=True)
class Draft:
    """A table that is yet to be stored. Its batches are read once, and their columns are found by name.

    With `table.curve` set, the cell and key columns are computed. They come last, unless the table lists them.
    """

    table: Table
    rows: Iterable["pa.RecordBatch"]
    order: tuple[str, ...] | None = None  # numeric columns to sort by; () keeps the input's order; None: by the roles
    locate: Callable[[int], str] | None = None  # says where a row, counted from 0, is in the source
    shards: tuple[str, ...] = ()  # the servers to divide its snapshots among, by their names in `shard_urls`
    # One of STORAGE_CHOICES. None: the kind of `table.storage`, else PostgreSQL; or where the table appended to lies.
    storage: str | None = None

    def describe_row(self, row: int) -> str:
        return self.locate(row) if self.locate else f"{self.table.qualified_name}, row {row + 1}"

    place = describe_row  # its former name


def check_choice(storage: str | None) -> None:
    if storage not in (None, *STORAGE_CHOICES):
        raise InputError(f"There is no storage {storage!r}. Choose auto, postgres, parquet or both.")


class DuplicateKeyError(InputError):
    """More than one row has the values `key` in the primary key's `columns`."""

    def __init__(self, table: Table, key: tuple) -> None:
        self.columns = table.primary_key
        self.key = key
        values = " and ".join(f"{name} = {value!r}" for name, value in zip(self.columns, key, strict=True))
        super().__init__(
            f"{table.qualified_name} would have more than one row with {values}, but that is its primary key. "
            "Check that no rows are loaded twice, or choose another column as the id."
        )


class MissingRowsError(CosmotapError):
    """The catalogue named a table whose rows are gone, as when it was dropped a moment later."""


class BudgetError(LimitError):
    """A table outgrew the `max_bytes` of its load."""

    def __init__(self, table: Table, max_bytes: int) -> None:
        super().__init__(
            f"{table.qualified_name} needs more than the {max(max_bytes, 0) / 1e6:,.1f} MB that are left for it. "
            "Store fewer rows or columns."
        )
