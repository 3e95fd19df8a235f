"""Puts the DuckDB dialect together: its emitter, its rewrites and its macros."""

from tapservice.adql.dialects import Dialect
from tapservice.adql.dialects.duckdb import operations
from tapservice.adql.dialects.duckdb.emitter import DuckDBEmitter
from tapservice.adql.dialects.duckdb.rewrites.cell_joins import join_by_cells
from tapservice.adql.dialects.duckdb.rewrites.common_tables import copy_plain_common_tables
from tapservice.adql.dialects.duckdb.rewrites.guarded_subqueries import guard_subqueries
from tapservice.adql.dialects.duckdb.rewrites.last_snapshots import look_up_last_snapshots
from tapservice.adql.dialects.duckdb.rewrites.random_draws import draw_once_per_row
from tapservice.adql.dialects.duckdb.rewrites.tree_joins import plan_tree_joins

DUCKDB = Dialect(
    DuckDBEmitter,
    query_rewrites=[
        draw_once_per_row,
        look_up_last_snapshots,
        copy_plain_common_tables,
        join_by_cells,
        plan_tree_joins,  # its access paths name sources, which must then stay where they are
        guard_subqueries,
    ],
    helpers="\n".join(operations.MACROS),
)
