"""Decides which stores take a table: the operator's choice, or one by the number of rows."""

from dataclasses import dataclass

from tapservice.config import get_config
from tapservice.errors import InputError
from tapservice.metadata import Table
from tapservice.store.draft import AUTO, check_choice
from tapservice.store.stores import SIDES, STORES, kind_of

# A smaller table is scanned in milliseconds anyway. A larger one would take gigabytes in PostgreSQL, and long to load.
BOTH_FROM_ROWS = 100_000
BOTH_UP_TO_ROWS = 20_000_000


def automatic_kind(row_count: int, *, on_shards: bool = False) -> str:
    if on_shards or row_count < BOTH_FROM_ROWS or get_config().parquet_folder is None:
        return "postgres"
    return "both" if row_count <= BOTH_UP_TO_ROWS else "parquet"


def choice_for(asked: str | None, replaced: Table | None) -> str:
    """Return the storage for an operator's load. A table that it replaces hands on its choice, or else its place."""
    return asked or ((replaced.storage_choice or kind_of(replaced)) if replaced else AUTO)


@dataclass(frozen=True)
class Placement:
    """Where one load's rows go. It implements StoreLimits, for however many rows there turn out to be."""

    table: Table  # the draft's, or the stored one that the load adds to
    asked: str | None = None  # as `Draft.storage`
    on_shards: bool = False
    appends: bool = False

    @property
    def choice(self) -> str:
        """What the table remembers for later loads. One that is merely modelled on another inherits nothing."""
        return self.asked or (self.table.storage_choice if self.table.stored_rows else "")

    def kind(self, new_rows: int) -> str:
        """Unless it is asked to, a table moves only when `auto` placed it and these rows carry it over a threshold."""
        old_rows = self.table.row_count if self.appends else 0
        automatic = automatic_kind(old_rows + new_rows, on_shards=self.on_shards)
        if self.asked:
            return automatic if self.asked == AUTO else self.asked
        crosses = self.appends and automatic != automatic_kind(old_rows, on_shards=bool(self.table.shards))
        return automatic if crosses and self.choice == AUTO else kind_of(self.table)

    def sides(self, new_rows: int) -> tuple[str, ...]:
        return SIDES[self.kind(new_rows)]

    def check(self) -> None:
        """Refuse a choice that cannot be met. This needs no rows."""
        check_choice(self.asked)
        if "parquet" not in self.sides(0):
            return
        title = self.table.qualified_name
        if self.on_shards:
            raise InputError(
                f"{title} cannot lie both on shards and in Parquet files, since shards are servers of PostgreSQL. "
                "Choose the storage postgres, or load the table afresh without shards."
            )
        if get_config().parquet_folder is None:
            raise InputError(
                f"{title} cannot lie in Parquet files, since the database is an outside one and parquet_dir is not "
                "set. Set parquet_dir to a folder that every machine of the service mounts, or choose the storage "
                "postgres."
            )

    def check_table(self, table: Table) -> None:
        for side in self.sides(table.row_count):
            STORES[side].check_table(table)

    def estimate_bytes(self, table: Table, row_count: int, varying_bytes: int | None) -> int:
        return sum(STORES[side].estimate_bytes(table, row_count, varying_bytes) for side in self.sides(row_count))


def estimate_bytes(table: Table, row_count: int, varying_bytes: int | None = None) -> int:
    """Estimate a table's size in the stores that its `storage` names, by default in PostgreSQL."""
    return Placement(table).estimate_bytes(table, row_count, varying_bytes)
