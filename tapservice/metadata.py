"""What is known about simulations, tables and columns: plain values that every layer shares.

The catalogue stores these as JSON, so a new field needs a default and an old one keeps its name.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property

ROLES = ("id", "descendant", "host", "mass", "snapshot", "x", "y", "z", "ra", "dec")
KEY_BITS = 10
CELL_COLUMNS = ("ix", "iy", "iz")
KEY_COLUMN = "phkey"
UPLOAD_SCHEMA = "TAP_UPLOAD"
TAP_SCHEMA = "TAP_SCHEMA"
USER_SCHEMA = "mydb"


class DataType(StrEnum):
    """The type of a value, under its PostgreSQL name."""

    BOOLEAN = "boolean"
    SMALLINT = "smallint"
    INTEGER = "integer"
    BIGINT = "bigint"
    REAL = "real"
    DOUBLE = "double precision"
    TEXT = "text"

    @property
    def is_integer(self) -> bool:
        return self in (DataType.SMALLINT, DataType.INTEGER, DataType.BIGINT)

    @property
    def is_float(self) -> bool:
        return self in (DataType.REAL, DataType.DOUBLE)


@dataclass(frozen=True)
class Distribution:
    """How the values of a numeric column are spread, found at load time."""

    minimum: int | float
    maximum: int | float
    nulls: int
    counts: tuple[int, ...]  # in equal bins from `low` to `high`
    low: float
    high: float
    logarithmic: bool = False  # the bins are equal in the logarithm, and hold the positive values


@dataclass(frozen=True)
class Column:
    name: str
    type: DataType
    unit: str = ""
    ucd: str = ""
    description: str = ""
    utype: str = ""
    xtype: str = ""  # DALI's: "timestamp" on ISO 8601 text; "point", "circle" or "polygon" on arrays of doubles
    arraysize: str = ""  # VOTable's, such as "3", "2x2" or "*", for a flat array of `type`; empty for text and scalars
    ascii: bool = False  # the text is known to be ASCII, so VOTable's `char` can hold it
    principal: bool = False
    sql_name: str = ""  # its name in PostgreSQL, which never needs quotes; set once the column is stored
    indexed: bool = False
    distribution: Distribution | None = None

    @property
    def sql_type(self) -> str:
        return f"{self.type}[]" if self.arraysize else str(self.type)

    @cached_property
    def unstored(self) -> "Column":
        """The column as a result has it."""
        return replace(self, sql_name="", indexed=False, distribution=None)


@dataclass(frozen=True)
class ForeignKey:
    """Columns that refer to those of a table in the same simulation."""

    columns: tuple[str, ...]
    target_table: str
    target_columns: tuple[str, ...]
    description: str = ""


@dataclass(frozen=True)
class Tree:
    """The columns that hold a table's depth-first ids."""

    kind: str = "merger"  # or "substructure"
    node: str = "treeNodeId"
    root: str = "treeRootId"
    descendant: str = "descendantId"
    first_progenitor: str = "firstProgId"
    next_progenitor: str = "nextProgId"
    main_leaf: str = "mainLeafId"
    last_progenitor: str = "lastProgId"


@dataclass(frozen=True)
class Leaf:
    """A PostgreSQL table that holds rows: all of a table's, or as a partition those of some snapshots."""

    relation: str
    row_count: int
    snapshots: tuple[int, ...] = ()
    shard: str = ""  # the server that has the rows, if it is not the primary


@dataclass(frozen=True)
class Table:
    """A table as users see it. Every field that names a column uses the published name."""

    schema: str  # a simulation's name, or one of the three schemas above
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
    provenance: Mapping[str, str] = field(default_factory=dict)  # a loader's own notes; never shown to users
    # The rest is set once the table is stored.
    relation: str = ""  # SQL that can follow FROM: a table's name, or a subquery in brackets
    version: int = 0
    row_count: int = 0
    snapshots: tuple[int, ...] = ()  # every value of the snapshot role, ascending
    sky_key: str = ""  # SQL name of the hidden, indexed column with the key of each (ra, dec) as a unit vector
    is_view: bool = False
    remote_leaves: tuple[Leaf, ...] = ()  # those of its partitions that lie on shards

    @property
    def qualified_name(self) -> str:
        return f"{self.schema}.{self.name}"

    def column(self, name: str) -> Column:
        """Return the column of exactly this name."""
        return self._columns_by_name[name]

    def role(self, role: str) -> Column | None:
        return self.column(self.roles[role]) if role in self.roles else None

    def relation_with(self, snapshots: Collection[int]) -> str:
        """Return a relation that has all rows of these snapshots: a shard's if one does, since it can then do more."""
        return next((each.relation for each in self.remote_leaves if {*snapshots} <= {*each.snapshots}), self.relation)

    @cached_property
    def _columns_by_name(self) -> dict[str, Column]:
        return {column.name: column for column in self.columns}


@dataclass(frozen=True)
class Snapshot:
    snapnum: int
    aexp: float | None = None
    zred: float | None = None


@dataclass(frozen=True)
class Example:
    name: str
    query: str
    description: str = ""
    tables: tuple[str, ...] = ()  # names within the simulation


@dataclass(frozen=True)
class Simulation:
    name: str
    title: str = ""
    description: str = ""
    authors: tuple[str, ...] = ()
    licence: str = ""
    citation: str = ""
    doi: str = ""
    synthetic: bool = False
    box_size: float | None = None
    length_unit: str = ""  # of `box_size`
    hubble: float | None = None  # h
    omega_matter: float | None = None
    omega_lambda: float | None = None
    omega_baryon: float | None = None
    sigma8: float | None = None
    spectral_index: float | None = None
    particle_mass: float | None = None  # in solMass/'littleh'
    snapshots: tuple[Snapshot, ...] = ()  # the catalogue shows these as the table `redshifts`
    examples: tuple[Example, ...] = ()  # shown in place of those made from the tables' roles
    region: tuple[float, ...] = ()  # an excerpt's x0, y0, z0, x1, y1, z1, in the unit of `box_size`


@dataclass(frozen=True, eq=False)
class Catalog:
    """All that one caller may see. Whatever is missing here does not exist for them."""

    simulations: tuple[Simulation, ...] = ()
    tables: tuple[Table, ...] = ()

    def simulation(self, name: str) -> Simulation | None:
        """Find a simulation by its name in any letter case."""
        return next((each for each in self.simulations if each.name.lower() == name.lower()), None)

    def tables_of(self, schema: str) -> tuple[Table, ...]:
        return self._tables_by_schema.get(schema.lower(), ())

    def table(self, schema: str, name: str) -> Table | None:
        """Find a table by its names in any letter case."""
        return next((each for each in self.tables_of(schema) if each.name.lower() == name.lower()), None)

    def with_tables(self, tables: tuple[Table, ...]) -> "Catalog":
        return Catalog(self.simulations, self.tables + tables) if tables else self

    @cached_property
    def _tables_by_schema(self) -> dict[str, tuple[Table, ...]]:
        grouped: dict[str, list[Table]] = {}
        for table in self.tables:
            grouped.setdefault(table.schema.lower(), []).append(table)
        return {schema: tuple(tables) for schema, tables in grouped.items()}


@dataclass(frozen=True)
class Param:
    """A constant that travels with a result, such as the simulation's h."""

    name: str
    value: float | str
    unit: str = ""
    ucd: str = ""
    description: str = ""
