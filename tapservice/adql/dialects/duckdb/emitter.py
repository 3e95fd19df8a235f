"""Writes a bound tree as DuckDB's SQL: its constants, types and sort orders."""

from tapservice.adql.dialects.duckdb.operations import OPERATIONS
from tapservice.adql.dialects.duckdb.scanning import ScanningEmitter
from tapservice.adql.dialects.duckdb.spatial_operations import SPATIAL_OPERATIONS
from tapservice.adql.tree import Literal, SortOrder
from tapservice.metadata import Column


class DuckDBEmitter(ScanningEmitter):
    operations = OPERATIONS | SPATIAL_OPERATIONS

    def literal(self, literal: Literal) -> str:
        if literal.value is None:
            return self.cast("NULL", literal.meta)
        return self.cast("'" + str(literal.value).replace("'", "''") + "'", literal.meta)

    def cast(self, sql: str, type: Column) -> str:
        return f"{sql}::{type.sql_type}"

    def sort_key(self, sql: str, order: SortOrder) -> str:
        return f"{sql} {'DESC' if order.descending else 'ASC'} NULLS {'FIRST' if order.nulls_first else 'LAST'}"
