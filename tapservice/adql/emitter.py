"""Writes a bound tree as PostgreSQL. Every name in the SQL is ours, and every constant is quoted here."""

from collections.abc import Sequence

from tapservice.adql import limits
from tapservice.adql.dialects.postgres.storage import table_sql
from tapservice.adql.tree import (
    REPEATED,
    Call,
    ColumnRef,
    Expr,
    Join,
    Literal,
    Query,
    Select,
    SetOperation,
    Source,
    Subquery,
)
from tapservice.errors import QueryError
from tapservice.metadata import DataType


def output_name(index: int) -> str:
    return f"c{index + 1}"


def emit(query: Query) -> str:
    return Emitter(limits.MAX_SQL_LENGTH).query(query, [output.meta.sql_type for output in query.outputs])


def _literal(literal: Literal) -> str:
    value = literal.value
    if value is None:
        return f"NULL::{literal.meta.sql_type}"
    if isinstance(value, str):
        # In an E string a backslash means the same under every server setting.
        return "E'" + value.replace("\\", "\\\\").replace("'", "''") + "'::text"
    if literal.type == DataType.INTEGER and value >= 0:
        return str(value)
    return f"'{value}'::{literal.type}"


class Emitter:
    def __init__(self, room: int) -> None:
        self.room = room  # characters; variables and repeated arguments can make the SQL far longer than the query

    def expression(self, expr: Expr) -> str:
        if isinstance(expr, Subquery):
            return f"({self.query(expr.query)})"
        if isinstance(expr, Call):
            args = self._all(expr.args)
            sql = expr.sql.format(*args)
            self.room += sum(map(len, args))
        elif isinstance(expr, ColumnRef):
            sql = f"{expr.source.alias}.{expr.sql_name}"
        else:
            assert isinstance(expr, Literal)
            sql = _literal(expr)
        self.room -= len(sql)
        if self.room < 0:
            raise QueryError(limits.TOO_COMPLEX)
        return sql

    def query(self, query: Query, types: Sequence[str] = ()) -> str:
        """Write a query, with its outputs cast to `types` if they are given."""
        parts = []
        if query.common_tables:
            definitions = [f"{each.alias} AS ({self.query(each.query)})" for each in query.common_tables]
            parts.append("WITH " + ", ".join(definitions))
        if isinstance(query, Select):
            parts += self._select(query, types)
        else:
            assert isinstance(query, SetOperation)
            types = types or [output.meta.sql_type for output in query.outputs]
            parts.append(f" {query.operator} ".join([f"({self.query(each, types)})" for each in query.operands]))
        if query.order_by:
            keys = [f"{self._key(each.by)} {each.direction}".rstrip() for each in query.order_by]
            parts.append("ORDER BY " + ", ".join(keys))
        if query.limit is not None:
            parts.append(f"LIMIT {query.limit}")
        if query.offset is not None:
            parts.append(f"OFFSET {query.offset}")
        return " ".join(parts)

    def _all(self, exprs: Sequence[Expr]) -> list[str]:
        return [self.expression(expr) for expr in exprs]

    def _key(self, key: Expr | int) -> str:
        """A bare integer is the position of an output, so a constant needs a cast."""
        if isinstance(key, int):
            return str(key + 1)
        return f"{self.expression(key)}::{key.meta.sql_type}" if isinstance(key, Literal) else self.expression(key)

    def _select(self, select: Select, types: Sequence[str]) -> list[str]:
        values = self._all([output.expr for output in select.outputs])
        if types:
            values = [f"{value}::{type}" for value, type in zip(values, types, strict=True)]
        outputs = ", ".join([f"{value} AS {output_name(index)}" for index, value in enumerate(values)])
        clauses = (
            ("FROM", ", ", [self._from_item(item) for item in select.from_items]),
            ("WHERE", " AND ", self._all(select.where)),
            ("GROUP BY", ", ", [self._key(expr) for expr in select.group_by]),
            ("HAVING", " AND ", self._all(select.having)),
        )
        head = f"SELECT DISTINCT {outputs}" if select.distinct else f"SELECT {outputs}"
        return [head, *(f"{keyword} {separator.join(items)}" for keyword, separator, items in clauses if items)]

    def _from_item(self, item: Source | Join) -> str:
        if isinstance(item, Join):
            condition = " AND ".join(self._all(item.on)) or "TRUE"
            return f"({self._from_item(item.left)} {item.kind} JOIN {self._from_item(item.right)} ON {condition})"
        if item.replacement:
            relation = self.expression(item.replacement)
        elif item.table:
            relation = table_sql(item.table)
        elif item.common:
            relation = item.common.alias
        else:
            assert item.query is not None
            relation = f"{'LATERAL ' * item.lateral}({self.query(item.query)})"
        if item.probe:  # OFFSET 0 keeps the planner from making a plain join of it
            conditions = " AND ".join(self._all(item.probe))
            relation = f"LATERAL (SELECT * FROM {relation} AS {item.alias} WHERE {conditions} OFFSET 0)"
        if item.repeat:  # without it, a planner that expects few rows joins each array to the whole of the other side
            elements = f"unnest({self.expression(item.repeat.array)}) AS {REPEATED}"
            conditions = " AND ".join(self._all(item.repeat.conditions)) or "TRUE"
            relation = f"(SELECT * FROM {relation} AS {item.alias}, {elements} WHERE {conditions} OFFSET 0)"
        return f"{relation} AS {item.alias}"
