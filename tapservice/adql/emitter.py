"""Writes a bound tree as PostgreSQL. Every name in the SQL is ours, and every constant is quoted here."""

import math
from collections.abc import Sequence

from tapservice.adql.limits import MAX_SQL_LENGTH
from tapservice.adql.tree import Call, ColumnRef, Expr, Join, Literal, Query, Select, SetOperation, Source, Subquery
from tapservice.errors import QueryError
from tapservice.metadata import DataType


def output_name(index: int) -> str:
    return f"c{index + 1}"


def emit(query: Query) -> str:
    return _query(query, [output.meta.sql_type for output in query.outputs])


def expression(expr: Expr) -> str:
    if isinstance(expr, ColumnRef):
        return f"{expr.source.alias}.{expr.sql_name}"
    if isinstance(expr, Literal):
        return _literal(expr)
    if isinstance(expr, Subquery):
        return f"({_query(expr.query)})"
    assert isinstance(expr, Call)
    return _bounded(expr.sql.format(*_all(expr.args)))


def _all(exprs: Sequence[Expr]) -> list[str]:
    written, length = [], 0
    for expr in exprs:
        written.append(expression(expr))
        length += len(written[-1])
        if length > MAX_SQL_LENGTH:
            _bounded("".join(written))
    return written


def _bounded(sql: str) -> str:
    if len(sql) > MAX_SQL_LENGTH:
        raise QueryError("The query is too complex. Compute the parts that it repeats once, in a subquery.")
    return sql


def _literal(literal: Literal) -> str:
    value = literal.value
    if value is None:
        return f"NULL::{literal.meta.sql_type}"
    if isinstance(value, str):
        # In an E string a backslash means the same under every server setting.
        return "E'" + value.replace("\\", "\\\\").replace("'", "''") + "'::text"
    if literal.type == DataType.INTEGER and value >= 0:
        return str(value)
    spelt = repr(value) if math.isfinite(value) else str(value).replace("inf", "Infinity")
    return f"'{spelt}'::{literal.type}"


def _query(query: Query, types: Sequence[str] = ()) -> str:
    """Write a query, with its outputs cast to `types` if they are given."""
    parts = []
    if query.common_tables:
        parts.append("WITH " + ", ".join(f"{each.alias} AS ({_query(each.query)})" for each in query.common_tables))
    if isinstance(query, Select):
        parts += _select(query, types)
    else:
        assert isinstance(query, SetOperation)
        types = types or [output.meta.sql_type for output in query.outputs]
        parts.append(f" {query.operator} ".join([f"({_query(operand, types)})" for operand in query.operands]))
    if query.order_by:
        keys = (
            f"{each.by + 1 if isinstance(each.by, int) else _key(each.by)}{each.direction}" for each in query.order_by
        )
        parts.append("ORDER BY " + ", ".join(keys))
    if query.limit is not None:
        parts.append(f"LIMIT {query.limit}")
    if query.offset is not None:
        parts.append(f"OFFSET {query.offset}")
    return _bounded(" ".join(parts))


def _key(expr: Expr) -> str:
    """A bare integer would be read as the position of an output."""
    return f"{expression(expr)}::{expr.meta.sql_type}" if isinstance(expr, Literal) else expression(expr)


def _select(select: Select, types: Sequence[str]) -> list[str]:
    values = _all([output.expr for output in select.outputs])
    if types:
        values = [f"{value}::{type}" for value, type in zip(values, types, strict=True)]
    outputs = ", ".join([f"{value} AS {output_name(index)}" for index, value in enumerate(values)])
    clauses = (
        ("FROM", ", ", [_from_item(item) for item in select.from_items]),
        ("WHERE", " AND ", _all(select.where)),
        ("GROUP BY", ", ", [_key(expr) for expr in select.group_by]),
        ("HAVING", " AND ", _all(select.having)),
    )
    head = f"SELECT DISTINCT {outputs}" if select.distinct else f"SELECT {outputs}"
    return [head, *(f"{keyword} {separator.join(items)}" for keyword, separator, items in clauses if items)]


def _from_item(item: Source | Join) -> str:
    if isinstance(item, Join):
        condition = " AND ".join(_all(item.on)) or "TRUE"
        return f"({_from_item(item.left)} {item.kind} JOIN {_from_item(item.right)} ON {condition})"
    if item.replacement:
        relation = expression(item.replacement)
    elif item.table:
        relation = item.table.relation
    elif item.common:
        relation = item.common.alias
    else:
        assert item.query is not None
        relation = f"{'LATERAL ' * item.lateral}({_query(item.query)})"
    return f"{relation} AS {item.alias}"
