"""Lists the stores, and passes each request about a table to the stores that have its rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from tapservice.metadata import DualStorage, ParquetStorage, Simulation, Table
from tapservice.metadata.row_filters import EVERY_ROW, RowFilter
from tapservice.store.parquet.store import ParquetStore
from tapservice.store.postgres.store import PostgresStore
from tapservice.store.protocol import RowSelection, Store

if TYPE_CHECKING:
    from tapservice.formats.rows import Rows

# It shares the catalogue's database, so its writers also hold the locks on tables' names.
PRIMARY = PostgresStore()
STORES: dict[str, Store] = {"postgres": PRIMARY, "parquet": ParquetStore()}
# The stores of each kind of storage. The first checks the rows of a load, and the last is read.
SIDES = {"postgres": ("postgres",), "parquet": ("parquet",), "both": ("postgres", "parquet")}
PLACES = {"postgres": "PostgreSQL", "parquet": "Parquet files", "both": "PostgreSQL and Parquet files"}


def kind_of(table: Table) -> str:
    """A table with inline rows, or none yet, belongs to the primary."""
    return table.stored_rows.kind if table.stored_rows else "postgres"


def sides_of(table: Table) -> dict[str, Table]:
    """Return a stored table as each of its stores knows it, by their names."""
    if isinstance(rows := table.storage, DualStorage):
        return {each.kind: replace(table, storage=each) for each in (rows.postgres, rows.parquet)}
    return {kind_of(table): table}


def superseded(old: Table, new: Table | None) -> dict[str, Table]:
    """Return what each store has of a table, and its successor does not keep."""
    sides = sides_of(old)
    if new and new.in_postgres and old.in_postgres and new.in_postgres.relation == old.in_postgres.relation:
        del sides["postgres"]
    if new and new.in_parquet and old.in_parquet:
        del sides["parquet"]
        parts = zip(old.parquet.parts, old.parquet.checksums, strict=True)
        if left := {name: checksum for name, checksum in parts if name not in new.parquet.parts}:
            sides["parquet"] = replace(old, storage=ParquetStorage(tuple(left), tuple(left.values())))
    return sides


def store_for(table: Table) -> Store:
    """Return the store that a table's rows are read from."""
    return STORES[SIDES[kind_of(table)][-1]]


def read_rows(table: Table, columns: Sequence[str] | None = None, needed: RowFilter = EVERY_ROW) -> "Rows":
    """Stream all or the named columns in the stored order, once. Rows that are not `needed` may be left out."""
    from tapservice.formats.rows import Rows  # imports Arrow, which `cosmotap tables` can do without

    chosen = table.columns if columns is None else tuple(map(table.column, columns))
    if needed is not EVERY_ROW and table.in_parquet and not table.is_view:
        from tapservice.store.parquet.selection import read_matching

        return Rows(chosen, read_matching(table, chosen, needed))
    return Rows(chosen, store_for(table).read(table, chosen))


def open_selection(simulation: Simulation, tables: Sequence[Table]) -> RowSelection:
    """Begin an empty selection of rows from these tables of the simulation."""
    if all(table.in_postgres for table in tables):
        return PRIMARY.open_selection(simulation)
    from tapservice.store.parquet.selection import ParquetSelection

    return ParquetSelection(simulation, PRIMARY.read)
