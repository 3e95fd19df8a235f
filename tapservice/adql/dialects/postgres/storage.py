"""Spells a table's storage as something that can follow FROM."""

import json
import sys
from collections.abc import Callable, Iterable
from typing import Any

from tapservice.metadata import Column, DataType, InlineRows, PostgresStorage, RowBlock, SnapshotView, Table
from tapservice.utils.caching import cached_on_instance


def table_sql(table: Table, wrap: Callable[[str], str] = str) -> str:
    """Return a relation's name, or a subquery in brackets. Its columns have their `sql_name`.

    `wrap` is applied to the relation, inside any restriction to snapshots.
    """
    match table.storage, table.in_postgres:
        case SnapshotView(snapnum=snapnum), PostgresStorage() as base:
            column = table.column(table.roles["snapshot"]).sql_name
            return f"(SELECT * FROM {wrap(base.relation_with([snapnum]))} AS whole WHERE {column} = {snapnum})"
        case _, PostgresStorage(relation, _, numbers) if numbers:
            column, listed = table.column(table.roles["snapshot"]).sql_name, ", ".join(map(str, numbers))
            return f"(SELECT * FROM {wrap(relation)} AS whole WHERE {column} IN ({listed}))"
        case _, PostgresStorage(relation):
            return wrap(relation)
        case InlineRows() as rows, _:
            return wrap(_inline(rows, table.columns))
    raise ValueError(f"{table.qualified_name} is not stored.")


@cached_on_instance
def _inline(rows: InlineRows, columns: tuple[Column, ...]) -> str:
    if not any(block.rows for block in rows.blocks):
        return f"(SELECT {', '.join(f'NULL::{each.sql_type} AS {each.sql_name}' for each in columns)} WHERE FALSE)"
    if not (rows.keys or rows.numbered or any(column.type is DataType.TEXT for column in columns)):
        return _values(rows, columns)
    stated = [f"r->>{n}" for n in range(len(columns) - bool(rows.keys) - rows.numbered)]
    if rows.keys:
        source, values = _keyed(rows), ["name", *stated, "place - 1"]
    else:
        texts = [row for block in rows.blocks for row in _json_rows(block)]
        source, values = _numbered(_array(texts), len(texts)), [*stated, "n"]
    outputs = (f"({value})::{c.sql_type} AS {c.sql_name}" for value, c in zip(values, columns, strict=False))
    return f"(SELECT {', '.join(outputs)} FROM {source})"


def _values(inline: InlineRows, columns: tuple[Column, ...]) -> str:
    """Unlike JSON, VALUES tells the planner all about a few numbers, which matters in joins with large tables."""

    def number(value: object, column: Column) -> str:
        text = (
            "NULL"
            if value is None
            else f"'{value!r}'"
            if isinstance(value, float) or str(value)[0] == "-"
            else str(value)
        )
        return f"{text}::{column.type}"

    rows = ", ".join(f"({', '.join(map(number, row, columns))})" for block in inline.blocks for row in block.rows)
    return f"(SELECT * FROM (VALUES {rows}) AS snapshots ({', '.join(each.sql_name for each in columns)}))"


def _keyed(inline: InlineRows) -> str:
    """Each key names a block, and each block its rows, so the SQL holds what is equal only once."""
    blocks: dict[RowBlock, int] = {}
    rows: dict[str, int] = {}
    block_numbers = [blocks.setdefault(block, len(blocks)) for block in inline.blocks]
    members = [[rows.setdefault(row, len(rows)) for row in _json_rows(block)] for block in blocks]
    keys = _numbered(f"'{_json(inline.keys)}'::jsonb", len(inline.keys))
    # A condition on the key is then tested before any of its rows is looked at.
    return (
        f"(SELECT r#>>'{{}}' AS name, ('{_json(block_numbers)}'::jsonb->n)::int AS list FROM {keys}) AS t, "
        f"jsonb_array_elements('{_json(members)}'::jsonb->list) WITH ORDINALITY AS m (number, place), "
        f"LATERAL (SELECT {_array(rows)}->number::int AS r OFFSET 0) AS c"
    )


def _numbered(array: str, count: int) -> str:
    """Give each row as `r`, and its number as `n`. The series tells the planner how many there are."""
    return f"(SELECT n, {array}->n AS r FROM generate_series(0, {count - 1}) AS n OFFSET 0) AS numbered"


def _array(items: Iterable[str]) -> str:
    return f"'[{','.join(items)}]'::jsonb"


@cached_on_instance
def _json_rows(block: RowBlock) -> list[str]:
    return [sys.intern(_json(row)) for row in block.rows]  # many blocks have rows in common


def _json(value: Any) -> str:
    # Pure ASCII, in which only the quote is special: queries run with standard_conforming_strings.
    return json.dumps(value, separators=(",", ":")).replace("'", "''")
