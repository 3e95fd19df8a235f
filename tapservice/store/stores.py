"""Lists the stores, and passes each request about a table to the store that has its rows."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from tapservice.metadata import Simulation, SnapshotView, Table
from tapservice.store.parquet.store import ParquetStore
from tapservice.store.postgres.store import PostgresStore
from tapservice.store.protocol import RowSelection, Store

if TYPE_CHECKING:
    from tapservice.formats.rows import Rows

# It shares the catalogue's database, so its writers also hold the locks on tables' names.
PRIMARY = PostgresStore()
# By the `kind` of a table's storage. A store must be able to select rows from the tables of those before it.
STORES: dict[str, Store] = {"postgres": PRIMARY, "parquet": ParquetStore()}  # type: ignore[dict-item]


def store_for(table: Table) -> Store:
    """Return the store that has a table's rows. A table with inline rows, or none yet, belongs to the primary."""
    storage = table.storage.base if isinstance(table.storage, SnapshotView) else table.storage
    return STORES.get(getattr(storage, "kind", ""), PRIMARY)


def read_rows(table: Table, columns: Sequence[str] | None = None) -> "Rows":
    """Stream all or the named columns in the stored order. The batches can be read once."""
    from tapservice.formats.rows import Rows  # imports Arrow, which `cosmotap tables` can do without

    chosen = table.columns if columns is None else tuple(map(table.column, columns))
    return Rows(chosen, store_for(table).read(table, chosen))


def open_selection(simulation: Simulation, tables: Sequence[Table]) -> RowSelection:
    return max(map(store_for, tables), key=[*STORES.values()].index).open_selection(simulation)


def estimate_bytes(table: Table, row_count: int, varying_bytes: int | None = None) -> int:
    return store_for(table).estimate_bytes(table, row_count, varying_bytes)
