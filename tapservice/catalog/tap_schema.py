"""TAP_SCHEMA, made from the catalogue that one caller sees, so that it can show nothing else."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from tapservice.adql.names import as_listed
from tapservice.catalog.derived import literal_table
from tapservice.catalog.listing import listed_columns, listed_keys, listed_name, listed_schemas
from tapservice.metadata import TAP_SCHEMA, Catalog, Column, DataType, ForeignKey, Table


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
# A stored name may hold any letter, but these never do, and `char` is what the standard asks for.
_ASCII = {"table_type", "datatype", "arraysize"}


def tap_schema_tables(catalog: Catalog) -> tuple[Table, ...]:
    definitions = tuple(_with_ascii(table, _ASCII | _ascii_columns(catalog)) for table in _DEFINITIONS)
    rows = _rows(catalog.with_tables(definitions))
    return tuple(literal_table(table, rows[table.name]) for table in definitions)


def _ascii_columns(catalog: Catalog) -> set[str]:
    """Name the columns of TAP_SCHEMA that hold only ASCII today. Descriptions are always left free."""
    columns = [column for table in catalog.tables for column in table.columns]
    texts = {
        ("schema_name", "table_name", "from_table", "target_table", "key_id"): map(listed_name, catalog.tables),
        ("column_name", "from_column", "target_column"): (column.name for column in columns),
        ("unit", "ucd", "utype", "xtype"): (c.unit + c.ucd + c.utype + c.xtype for c in columns),
    }
    return {name for names, values in texts.items() if all(map(str.isascii, values)) for name in names}


def _with_ascii(table: Table, names: set[str]) -> Table:
    return replace(table, columns=tuple(replace(column, ascii=column.name in names) for column in table.columns))


def _rows(catalog: Catalog) -> dict[str, list[tuple[Any, ...]]]:
    keys = [key for table in catalog.tables for key in listed_keys(catalog, table)]
    return {
        "schemas": [
            (schema.name, None, schema.description or None, index)
            for index, schema in enumerate(listed_schemas(catalog))
        ],
        "tables": [
            (as_listed(t.schema), listed_name(t), "view" if t.is_view else "table", None, t.description or None, index)
            for index, t in enumerate(catalog.tables)
        ],
        "columns": [row for table in catalog.tables for row in _column_rows(table)],
        "keys": [(key.id, key.from_table, key.target_table, key.description or None, None) for key in keys],
        "key_columns": [(key.id, *pair) for key in keys for pair in key.columns],
    }


def _column_rows(table: Table) -> Iterator[tuple[Any, ...]]:
    for index, listed in enumerate(listed_columns(table)):
        column = listed.column
        yield (
            listed_name(table),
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
            int(table.schema == TAP_SCHEMA),
            index,
        )
