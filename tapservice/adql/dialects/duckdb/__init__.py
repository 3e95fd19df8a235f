"""Puts the DuckDB dialect together: its emitter, its rewrites and its macros."""

from tapservice.adql.dialects import Dialect
from tapservice.adql.dialects.duckdb import operations
from tapservice.adql.dialects.duckdb.emitter import DuckDBEmitter
from tapservice.adql.dialects.duckdb.rewrites.cell_joins import join_by_cells
from tapservice.adql.dialects.duckdb.rewrites.random_draws import draw_once_per_row

DUCKDB = Dialect(
    DuckDBEmitter,
    query_rewrites=[draw_once_per_row, join_by_cells],
    helpers="\n".join(operations.MACROS),
)
