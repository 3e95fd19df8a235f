"""TAP_SCHEMA, made from the catalogue that one caller sees, so that it can show nothing else.

Its rows are written into the SQL as JSON. Each simulation's part of that text is made once, and so is each column's.
"""

import json
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from tapservice.catalog.keeping import kept
from tapservice.catalog.listing import ColumnList, ListedColumn, ListedSchema, listed_schema
from tapservice.metadata import TAP_SCHEMA, Column, DataType, ForeignKey, Schema, Table


def _text(name: str, description: str) -> Column:
    return Column(name, DataType.TEXT, description=description, principal=True)


def _integer(name: str, description: str) -> Column:
    return Column(name, DataType.INTEGER, description=description, principal=True)


def _key(column: str, table: str, target: str) -> ForeignKey:
    return ForeignKey((column,), table, (target,))


_UTYPE = _text("utype", "Its place in a data model")
_DESCRIPTION = _text("description", "What it holds")
_DEFINITIONS = (
    Table(
        TAP_SCHEMA,
        "schemas",
        (
            _text("schema_name", "Name of the schema, which is a simulation's"),
            _UTYPE,
            _DESCRIPTION,
            _integer("schema_index", "Order in which to show the schemas"),
        ),
        description="The schemas of this service.",
    ),
    Table(
        TAP_SCHEMA,
        "tables",
        (
            _text("schema_name", "Schema that holds the table"),
            _text("table_name", "Name of the table, as written in a query"),
            _text("table_type", "Either table or view"),
            _UTYPE,
            _DESCRIPTION,
            _integer("table_index", "Order in which to show the tables"),
        ),
        description="The tables of this service.",
        foreign_keys=(_key("schema_name", "schemas", "schema_name"),),
    ),
    Table(
        TAP_SCHEMA,
        "columns",
        (
            _text("table_name", "Table that holds the column"),
            _text("column_name", "Name of the column, as written in a query"),
            _text("datatype", "VOTable datatype"),
            _text("arraysize", "VOTable arraysize"),
            _text("xtype", "VOTable xtype"),
            _integer("size", "Length of a fixed array, for clients of TAP 1.0"),
            _DESCRIPTION,
            _UTYPE,
            _text("unit", "Unit, in VOUnits"),
            _text("ucd", "Unified content descriptor"),
            _integer("indexed", "1 if the column is indexed"),
            _integer("principal", "1 if the column is a main one of its table"),
            _integer("std", "1 if a standard defines the column"),
            _integer("column_index", "Order in which to show the columns"),
        ),
        description="The columns of every table.",
        foreign_keys=(_key("table_name", "tables", "table_name"),),
    ),
    Table(
        TAP_SCHEMA,
        "keys",
        (
            _text("key_id", "Name of the foreign key"),
            _text("from_table", "Table that refers"),
            _text("target_table", "Table referred to"),
            _DESCRIPTION,
            _UTYPE,
        ),
        description="The foreign keys between tables.",
        foreign_keys=(_key("from_table", "tables", "table_name"), _key("target_table", "tables", "table_name")),
    ),
    Table(
        TAP_SCHEMA,
        "key_columns",
        (
            _text("key_id", "Name of the foreign key"),
            _text("from_column", "Column that refers"),
            _text("target_column", "Column referred to"),
        ),
        description="The columns of each foreign key.",
        foreign_keys=(_key("key_id", "keys", "key_id"),),
    ),
)
EMPTY_TAP_SCHEMA = Schema(TAP_SCHEMA, _DEFINITIONS)  # for those who need no rows, which take the whole catalogue
# A stored name may hold any letter, but these never do, and `char` is what the standard asks for.
_ASCII = frozenset({"table_type", "datatype", "arraysize"})
# These are `char` while all that they hold is ASCII. Descriptions are always left free.
_TABLE_NAMES = frozenset({"schema_name", "table_name", "from_table", "target_table", "key_id"})
_COLUMN_NAMES = frozenset({"column_name", "from_column", "target_column"})
_COLUMN_TERMS = frozenset({"unit", "ucd", "utype", "xtype"})


def tap_schema(schemas: Sequence[Schema], identities: tuple[int, ...]) -> Schema:
    """Describe these schemas and TAP_SCHEMA itself. `identities` are those of the tables that not everyone may see."""
    listed = [listed_schema(schema) for schema in schemas]
    own = _definitions((_ASCII | _TABLE_NAMES | _COLUMN_NAMES | _COLUMN_TERMS).difference(*map(_beyond_ascii, listed)))
    listed.append(listed_schema(own))
    tables = (
        _columns_table(table, listed) if table.name == "columns" else _plain_table(table, listed)
        for table in own.tables
    )
    return Schema(TAP_SCHEMA, tuple(replace(table, identities=identities) for table in tables))


@cache
def _definitions(in_ascii: frozenset[str]) -> Schema:
    def columns(table: Table) -> tuple[Column, ...]:
        return tuple(replace(c, ascii=c.name in in_ascii, sql_name=f"c{n}") for n, c in enumerate(table.columns))

    return Schema(TAP_SCHEMA, tuple(replace(table, columns=columns(table)) for table in _DEFINITIONS))


@kept
def _beyond_ascii(schema: ListedSchema) -> frozenset[str]:
    columns = [listed.column for table in schema.tables for listed in table.column_list.columns]
    texts = {
        _TABLE_NAMES: (table.name for table in schema.tables),
        _COLUMN_NAMES: (column.name for column in columns),
        _COLUMN_TERMS: (c.unit + c.ucd + c.utype + c.xtype for c in columns),
    }
    return frozenset(name for names, values in texts.items() if not all(map(str.isascii, values)) for name in names)


def _plain_table(table: Table, schemas: list[ListedSchema]) -> Table:
    rows = [row for schema in schemas for row in _rows(schema)[table.name]]
    values = ["n" if column.name.endswith("_index") else f"r->>{n}" for n, column in enumerate(table.columns)]
    return _filled(table, values, _numbered(rows), len(rows))


def _columns_table(table: Table, schemas: list[ListedSchema]) -> Table:
    """Each table names a list, and each list its columns, so the SQL holds what is equal only once."""
    lists: dict[ColumnList, int] = {}
    columns: dict[ListedColumn, int] = {}
    owners = [each for schema in schemas for each in schema.tables]
    names = [name for schema in schemas for name in _rows(schema)["names"]]
    list_numbers = [lists.setdefault(each.column_list, len(lists)) for each in owners]
    members = [[columns.setdefault(column, len(columns)) for column in each.columns] for each in lists]
    # A condition on the table's name is then tested before any of its columns is looked at.
    source = (
        f"(SELECT r#>>'{{}}' AS name, ('{_json(list_numbers)}'::jsonb->n)::int AS list FROM {_numbered(names)}) AS t, "
        f"jsonb_array_elements('{_json(members)}'::jsonb->list) WITH ORDINALITY AS m (number, place), "
        f"LATERAL (SELECT {_array(map(_column_row, columns))}->number::int AS r OFFSET 0) AS c"
    )
    values = ["name", *(f"r->>{n}" for n in range(len(table.columns) - 2)), "place - 1"]
    return _filled(table, values, source, sum(len(each.column_list.columns) for each in owners))


def _filled(table: Table, values: list[str], source: str, row_count: int) -> Table:
    outputs = (f"({value})::{c.sql_type} AS {c.sql_name}" for value, c in zip(values, table.columns, strict=True))
    return replace(table, relation=f"(SELECT {', '.join(outputs)} FROM {source})", row_count=row_count)


def _numbered(rows: list[str]) -> str:
    """Give each row as `r`, and its number as `n`. The series tells the planner how many there are."""
    return f"(SELECT n, {_array(rows)}->n AS r FROM generate_series(0, {len(rows) - 1}) AS n OFFSET 0) AS numbered"


def _array(items: Iterable[str]) -> str:
    return f"'[{','.join(items)}]'::jsonb"


def _json(value: Any) -> str:
    # Pure ASCII, in which only the quote is special: queries run with standard_conforming_strings.
    return json.dumps(value, separators=(",", ":")).replace("'", "''")


@kept
def _rows(schema: ListedSchema) -> dict[str, list[str]]:
    """Return the schema's part of each table but `columns`, without the indexes, and the names of its tables."""
    keys = [key for table in schema.tables for key in table.keys]
    rows: dict[str, list[Any]] = {
        "schemas": [(schema.name, None, schema.description or None)],
        "tables": [
            (schema.name, t.name, "view" if t.table.is_view else "table", None, t.table.description or None)
            for t in schema.tables
        ],
        "keys": [(key.id, key.from_table, key.target_table, key.description or None, None) for key in keys],
        "key_columns": [(key.id, *pair) for key in keys for pair in key.columns],
        "names": [table.name for table in schema.tables],
    }
    return {name: list(map(_json, values)) for name, values in rows.items()}


@kept
def _column_row(listed: ListedColumn) -> str:
    """Give a row of `columns` without the first value and the last, which depend on the table."""
    column = listed.column
    row = (
        listed.name,
        listed.datatype,
        listed.arraysize or None,
        column.xtype or None,
        int(listed.arraysize) if listed.arraysize.isdigit() else None,
        column.description or None,
        column.utype or None,
        column.unit or None,
        column.ucd or None,
        int(column.indexed),
        int(column.principal),
        int(listed.is_standard),
    )
    return _json(row)
