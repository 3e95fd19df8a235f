"""Describes simulations, tables and columns by plain values that every layer shares.

The catalogue stores these as JSON, so a new field comes last, with a default, and an old one keeps its name.
"""

# ruff: noqa: F401 - the kinds of storage are internal, so `__all__` leaves them out
from tapservice.metadata.catalogs import Catalog, Schema
from tapservice.metadata.columns import Column, DataType, Distribution
from tapservice.metadata.meaning import Completeness, MassDefinition, NoHost, TableKind
from tapservice.metadata.params import Param
from tapservice.metadata.simulations import Example, Release, Simulation, Snapshot
from tapservice.metadata.storage import (
    ArrowFile,
    DualStorage,
    InlineRows,
    ParquetStorage,
    Partition,
    PostgresStorage,
    RowBlock,
    SnapshotView,
    Storage,
)
from tapservice.metadata.tables import (
    CELL_COLUMNS,
    KEY_BITS,
    KEY_COLUMN,
    ROLES,
    TAP_SCHEMA,
    UPLOAD_SCHEMA,
    USER_SCHEMA,
    ForeignKey,
    Table,
)
from tapservice.metadata.trees import Tree

Leaf = Partition  # its former name

__all__ = [
    "CELL_COLUMNS",
    "KEY_BITS",
    "KEY_COLUMN",
    "ROLES",
    "TAP_SCHEMA",
    "UPLOAD_SCHEMA",
    "USER_SCHEMA",
    "ArrowFile",
    "Catalog",
    "Column",
    "Completeness",
    "DataType",
    "Distribution",
    "Example",
    "ForeignKey",
    "Leaf",
    "MassDefinition",
    "NoHost",
    "Param",
    "Schema",
    "Simulation",
    "Snapshot",
    "Table",
    "TableKind",
    "Tree",
]
