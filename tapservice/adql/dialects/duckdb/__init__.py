"""Puts the DuckDB dialect together: its emitter, its rewrites and its macros."""

from tapservice.adql.dialects import Dialect
from tapservice.adql.dialects.duckdb import operations, spatial_operations
from tapservice.adql.dialects.duckdb.emitter import DuckDBEmitter

DUCKDB = Dialect(DuckDBEmitter, helpers="\n".join([*operations.MACROS, *spatial_operations.MACROS]))
