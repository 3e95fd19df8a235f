"""Notes the stored tables that a query reads while its SQL is written, and the columns that it uses of each."""

from abc import ABC

from tapservice.adql.dialects.emitter import Emitter
from tapservice.adql.scans import Narrowing, ReadingPlan, Scan
from tapservice.adql.tree import ColumnRef, Expr, TableRef
from tapservice.metadata import Column, DataType, SnapshotView, Table
from tapservice.metadata.row_filters import EVERY_ROW, InRanges


class ScanningEmitter(Emitter, ABC):
    """Writes SQL that reads each use of a table from a stream of its own."""

    def __init__(self) -> None:
        super().__init__()
        self._names: dict[TableRef, str] = {}
        self._used: dict[TableRef, set[str]] = {}

    def table(self, table: Table) -> str:
        raise NotImplementedError("A table is read through a reference to it.")

    def relation(self, source: TableRef) -> str:
        if not (table := source.table):
            return super().relation(source)
        name = self._names.setdefault(source, f"scan{len(self._names) + 1}")
        if not isinstance(table.storage, SnapshotView):
            return name
        snapshot = table.column(table.roles["snapshot"]).sql_name
        self._used.setdefault(source, set()).add(snapshot)
        return f"(SELECT * FROM {name} WHERE {snapshot} = {table.storage.snapnum})"

    def expression(self, expr: Expr) -> str:
        if isinstance(expr, ColumnRef) and expr.source.table:
            self._used.setdefault(expr.source, set()).add(expr.sql_name)
        return super().expression(expr)

    def scans(self) -> tuple[Scan, ...]:
        return tuple(self._scan(source, name) for source, name in self._names.items())

    def reading_plan(self) -> ReadingPlan:
        return ReadingPlan({scan.name: Narrowing(scan.row_filter) for scan in self.scans()})

    def _scan(self, source: TableRef, name: str) -> Scan:
        table, used = source.table, self._used.get(source, set())
        assert table
        stored = [*table.columns, Column("sky key", DataType.BIGINT, sql_name=table.sky_key)]
        columns = tuple(each for each in stored if each.sql_name in used) or table.columns[:1]
        if isinstance(table.storage, SnapshotView):
            ends = [table.storage.snapnum]
            return Scan(
                name, table, columns, InRanges(table.column(table.roles["snapshot"]).sql_name, ends, ends), source.alias
            )
        return Scan(name, table, columns, EVERY_ROW, source.alias)
