"""Says where a table's rows are. Stores and dialects know how to reach each kind."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Literal

Row = tuple[bool | int | float | str | None, ...]


@dataclass(frozen=True)
class Partition:
    """A PostgreSQL table that holds the rows of some snapshots, or all rows of a table that is not partitioned."""

    relation: str
    row_count: int
    snapshots: tuple[int, ...] = ()
    shard: str = ""  # the server that has the rows, if it is not the primary


@dataclass(frozen=True)
class PostgresStorage:
    """A table in PostgreSQL, which may be partitioned."""

    relation: str  # its name, with the schema
    remote_partitions: tuple[Partition, ...] = ()
    # If given, only these snapshots are the table's. A release shares its relation with a table that may gain more.
    only_snapshots: tuple[int, ...] = ()
    kind: Literal["postgres"] = field(default="postgres", repr=False)

    def relation_with(self, snapshots: Collection[int]) -> str:
        """Return a relation that has all rows of these snapshots: a shard's if one does, since it can then do more."""
        fitting = (each.relation for each in self.remote_partitions if {*snapshots} <= {*each.snapshots})
        return next(fitting, self.relation)


@dataclass(frozen=True)
class ParquetStorage:
    """A table in Parquet files. Each part is a folder in `parquet_dir` that one load wrote, and never changes."""

    parts: tuple[str, ...] = ()
    checksums: tuple[str, ...] = ()  # the SHA-256 of each part's manifest, which has those of its files
    kind: Literal["parquet"] = field(default="parquet", repr=False)


@dataclass(frozen=True)
class DualStorage:
    """The same rows, in the same order, in PostgreSQL for look-ups and in Parquet for scans.

    Only a snapshot that was appended between two others may have another place among them.
    """

    postgres: PostgresStorage
    parquet: ParquetStorage
    kind: Literal["both"] = field(default="both", repr=False)


StoredRows = PostgresStorage | ParquetStorage | DualStorage


@dataclass(frozen=True)
class SnapshotView:
    """The rows of one snapshot of another table, which has the same columns."""

    base: StoredRows
    snapnum: int


@dataclass(frozen=True, eq=False)
class RowBlock:
    """Rows that several inline tables may share, so that an engine converts them only once."""

    rows: tuple[Row, ...]


@dataclass(frozen=True, eq=False)
class InlineRows:
    """Rows that are made from the catalogue, and sent along with each query that reads them."""

    blocks: tuple[RowBlock, ...]
    keys: tuple[str, ...] = ()  # if given, one for each block: the first column of its rows, which they leave out
    numbered: bool = False  # the rows leave out the last column too, which counts them from 0, anew for each key


@dataclass(frozen=True)
class ArrowFile:
    """The result of a table function, in a file of this machine that lasts as long as its query."""

    path: str


Storage = StoredRows | SnapshotView | InlineRows | ArrowFile
