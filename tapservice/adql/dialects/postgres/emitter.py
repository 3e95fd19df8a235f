"""Writes a bound tree as PostgreSQL: its constants, types, sort orders and access paths."""

from tapservice.adql.dialects.emitter import Emitter
from tapservice.adql.dialects.postgres import access_paths
from tapservice.adql.dialects.postgres.operations import OPERATIONS, value_of_pair
from tapservice.adql.dialects.postgres.science_operations import SCIENCE_OPERATIONS
from tapservice.adql.dialects.postgres.spatial_operations import SPATIAL_OPERATIONS, snapshot_array
from tapservice.adql.dialects.postgres.storage import table_sql
from tapservice.adql.tree import Call, Literal, SortOrder, TableRef
from tapservice.metadata import Column, DataType, Table


class PostgresEmitter(Emitter):
    operations = OPERATIONS | SPATIAL_OPERATIONS | SCIENCE_OPERATIONS

    def literal(self, literal: Literal) -> str:
        value = literal.value
        if value is None:
            return self.cast("NULL", literal.meta)
        if isinstance(value, str):
            # In an E string a backslash means the same under every server setting.
            return "E'" + value.replace("\\", "\\\\").replace("'", "''") + "'::text"
        if literal.type == DataType.INTEGER and value >= 0:
            return str(value)
        return f"'{value}'::{literal.type}"

    def cast(self, sql: str, type: Column) -> str:
        return f"{sql}::{type.sql_type}"

    def call(self, call: Call, args: list[str]) -> str:
        sql = super().call(call, args)
        return value_of_pair(call, sql) if call.name in ("max_by", "min_by") else sql

    def sort_key(self, sql: str, order: SortOrder) -> str:
        """Where there are no NULLs their place is left unsaid, and an index can then be read backwards."""
        nulls = " NULLS FIRST" if order.nulls_first else " NULLS LAST" * (order.descending and order.has_nulls)
        return sql + " DESC" * order.descending + nulls

    def table(self, table: Table) -> str:
        return table_sql(table)

    def relation(self, source: TableRef) -> str:
        """OFFSET 0 keeps the planner from merging a subquery into a plain join, which may scan the whole table."""
        access, alias = source.access, source.alias
        if isinstance(access, access_paths.KeyLookup):
            return self._key_lookup(access, alias)
        if isinstance(access, access_paths.ParallelProbe):
            return self._parallel_probe(access, source)
        rows = super().relation(source)
        match access:
            case access_paths.Probe(conditions):
                return f"LATERAL (SELECT * FROM {rows} AS {alias} WHERE {self.conjunction(conditions)} OFFSET 0)"
            case access_paths.Repeat(conditions, array):
                elements = f"unnest({self.expression(array)}) AS {access_paths.REPEATED}"
                return f"(SELECT * FROM {rows} AS {alias}, {elements} WHERE {self.conjunction(conditions)} OFFSET 0)"
            case access_paths.NoStatistics() if source.table:  # a WHERE in the union would make it carry every column
                return table_sql(source.table, lambda whole: _union_with_nothing(f"SELECT * FROM {whole} AS binned"))
        return rows

    def _key_lookup(self, lookup: access_paths.KeyLookup, alias: str) -> str:
        loops, tests = [f"{self.expression(lookup.ranges)} AS ranges (low, high)"], self.expressions(lookup.conditions)
        if snapshots := lookup.snapshots:
            loops.append(f"unnest({snapshot_array(snapshots.column, snapshots.values)}) AS snapshot")
            column = self.expression(snapshots.column)
            both_null = f" OR {column} IS NULL AND snapshot.snapshot IS NULL" * (None in snapshots.values)
            tests.append(f"({column} = snapshot.snapshot{both_null})")
        tests += [
            f"({self.expression(lookup.key)} BETWEEN ranges.low AND ranges.high)",
            *self.expressions(lookup.hints),
        ]
        where = f"({' AND '.join(tests)})" if tests[1:] else tests[0]
        rows = f"SELECT * FROM {self.relation(lookup.rows)} AS {alias} WHERE {where} OFFSET 0"
        return f"LATERAL (SELECT found.* FROM {', '.join(loops)}, LATERAL ({rows}) AS found)"

    def _parallel_probe(self, probe: access_paths.ParallelProbe, source: TableRef) -> str:
        """PostgreSQL merges a UNION ALL into the query, yet reads it for each row of the tables that it names.

        COALESCE keeps it from every other index.
        """
        table = source.table
        assert table
        names = {each.sql_name: each.indexed and each.name != probe.column for each in table.columns}
        names |= {table.sky_key: True} if table.sky_key else {}
        values = ", ".join(f"COALESCE({name}) AS {name}" if is_hidden else name for name, is_hidden in names.items())
        low, high = self.expressions([probe.low, probe.high])
        rows = _union_with_nothing(f"SELECT {values}, {low} AS low, {high} AS high FROM {table_sql(table)} AS nodes")
        return f"LATERAL (SELECT * FROM {rows} AS {source.alias} WHERE {self.conjunction(probe.conditions)})"


def _union_with_nothing(select: str) -> str:
    return f"({select} UNION ALL {select} WHERE false)"
