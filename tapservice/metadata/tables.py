"""Defines a table: its columns, roles and keys, and where it is stored."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from tapservice.metadata.columns import Column
from tapservice.metadata.legacy import accepts_relation
from tapservice.metadata.meaning import Completeness, MassDefinition, NoHost, TableKind
from tapservice.metadata.relations import Relations
from tapservice.metadata.storage import DualStorage, ParquetStorage, PostgresStorage, SnapshotView, Storage, StoredRows
from tapservice.metadata.trees import Tree

ROLES = ("id", "descendant", "host", "mass", "snapshot", "x", "y", "z", "ra", "dec")
KEY_BITS = 10
CELL_COLUMNS = ("ix", "iy", "iz")
KEY_COLUMN = "phkey"
UPLOAD_SCHEMA = "TAP_UPLOAD"
TAP_SCHEMA = "TAP_SCHEMA"
USER_SCHEMA = "mydb"


@dataclass(frozen=True)
class ForeignKey:
    """Columns that refer to those of a table in the same simulation."""

    columns: tuple[str, ...]
    target_table: str
    target_columns: tuple[str, ...]
    description: str = ""
    derived: bool = False  # the catalogue makes it of the table's `relations`


@accepts_relation
@dataclass(frozen=True)
class Table:
    """A table as users see it. Every field that names a column uses the published name."""

    schema: str  # a simulation's name, one of the three schemas above, or none for the result of a table function
    name: str
    columns: tuple[Column, ...]
    description: str = ""
    roles: Mapping[str, str] = field(default_factory=dict)  # one of ROLES -> column
    primary_key: tuple[str, ...] = ()
    indexes: tuple[tuple[str, ...], ...] = ()
    foreign_keys: tuple[ForeignKey, ...] = ()
    tree: Tree | None = None
    box_size: float | None = None  # in the unit of the positions
    curve: str | None = None  # set when the table has CELL_COLUMNS and KEY_COLUMN: "libhilbert" or "gadget2"
    snapshot_views: bool = False  # each snapshot is also a table of its own, such as `particles85`
    source_format: str = ""
    provenance: Mapping[str, str] = field(default_factory=dict)  # a loader's own notes, or a result's `Selection`
    # These are set once the table is stored.
    storage: Storage | None = None
    version: int = 0
    row_count: int = 0
    snapshots: tuple[int, ...] = ()  # every value of the snapshot role, ascending
    sky_key: str = ""  # SQL name of the hidden, indexed column with the key of each (ra, dec) as a unit vector
    is_view: bool = False
    identities: tuple[int, ...] = ()  # of the catalogue's records whose access governs it; they are never reused
    # What the data mean.
    hubble: float | None = None  # h, for a table outside any simulation
    kind: TableKind = TableKind.OTHER
    mass_definition: MassDefinition | None = None
    no_host: NoHost = field(default_factory=NoHost)
    completeness: Completeness = field(default_factory=Completeness)
    radius: str = ""  # the column with a halo's own radius
    scale_radius: str = ""  # that with the scale radius of its NFW profile
    ids_differ_by_snapshot: bool = False  # one particle has another id in each snapshot
    source_id: str = ""  # then the column with the id that it keeps, if there is one
    storage_choice: str = ""  # "auto" or a kind of storage, if an operator chose one; later loads follow it
    mock: str = ""  # if its objects are drawn from a model, or it is computed from such, a sentence that says so
    # For a saved result or that of a table function: the simulation that it is made from, and the table there whose
    # rows it holds. They give access to nothing, since they are looked up in the caller's catalogue.
    source_simulation: str = ""
    source_table: str = ""
    checksum: str = ""  # of its rows, in any order and storage; empty for a table that an earlier version stored
    relations: Relations = field(default_factory=Relations)

    @property
    def qualified_name(self) -> str:
        return f"{self.schema}.{self.name}" if self.schema else self.name

    @property
    def stored_name(self) -> str:
        """Its qualified name, or that of the table that it is a view of."""
        return self.qualified_name.removesuffix(
            str(view.snapnum) if isinstance(view := self.storage, SnapshotView) else ""
        )

    def column(self, name: str) -> Column:
        """Return the column of exactly this name."""
        return self._columns_by_name[name]

    def role(self, role: str) -> Column | None:
        return self.column(self.roles[role]) if role in self.roles else None

    @property
    def stored_rows(self) -> StoredRows | None:
        """Where its rows lie, or those of the table that it is a view of. None if they are inline or not stored."""
        storage = self.storage.base if isinstance(self.storage, SnapshotView) else self.storage
        return storage if isinstance(storage, StoredRows) else None

    @property
    def in_postgres(self) -> PostgresStorage | None:
        rows = self.stored_rows
        return rows.postgres if isinstance(rows, DualStorage) else rows if isinstance(rows, PostgresStorage) else None

    @property
    def in_parquet(self) -> ParquetStorage | None:
        rows = self.stored_rows
        return rows.parquet if isinstance(rows, DualStorage) else rows if isinstance(rows, ParquetStorage) else None

    @property
    def postgres(self) -> PostgresStorage:
        """The storage of a table that is known to be in PostgreSQL, and is no view."""
        storage = self.in_postgres
        assert storage and self.storage is self.stored_rows, f"{self.qualified_name} is no table of PostgreSQL's"  # noqa: PT018
        return storage

    @property
    def parquet(self) -> ParquetStorage:
        """The files of a table that is known to be in Parquet, or of the table that it is a view of."""
        assert self.in_parquet, f"{self.qualified_name} is not in Parquet"
        return self.in_parquet

    @property
    def shards(self) -> tuple[str, ...]:
        """The names of the other servers that hold some of its rows."""
        partitions = storage.remote_partitions if (storage := self.in_postgres) else ()
        return tuple(dict.fromkeys(each.shard for each in partitions))

    @cached_property
    def _columns_by_name(self) -> dict[str, Column]:
        return {column.name: column for column in self.columns}
