"""Decides a table's SQL names, row order and indexes, in any store, and checks its definition."""

import re
from dataclasses import replace
from typing import Protocol

from tapservice.errors import InputError
from tapservice.metadata import KEY_COLUMN, Column, DataType, Table
from tapservice.utils.names import unique_name

# Users never see this column, and no file or query can give its name to another.
SKY_KEY = Column("\0sky key", DataType.BIGINT, sql_name="sky_key")
# Rebuilding a smaller table takes seconds, so it gains nothing from partitions.
PARTITION_FROM_ROWS = 2_000_000
ROW_GROUP_ROWS = 32_768  # in Parquet files
GUESSED_BYTES = 24  # of a text or an array that has not been read yet

_WIDTHS = {
    DataType.BOOLEAN: 1,
    DataType.SMALLINT: 2,
    DataType.INTEGER: 4,
    DataType.REAL: 4,
    DataType.BIGINT: 8,
    DataType.DOUBLE: 8,
}


class StoreLimits(Protocol):
    """The part of a store that is asked while rows are read, before any is written."""

    def check_table(self, table: Table) -> None:
        """Raise InputError if the table's definition exceeds a limit of this store."""

    def estimate_bytes(self, table: Table, row_count: int, varying_bytes: int | None) -> int:
        """Estimate a table's size with its indexes. `varying_bytes` is the total of its texts and arrays, if known."""


def fixed_width(column: Column) -> int:
    """Return the bytes of one value, or 0 for text and arrays."""
    return 0 if column.arraysize else _WIDTHS.get(column.type, 0)


def is_number(column: Column) -> bool:
    return not column.arraysize and (column.type.is_integer or column.type.is_float)


def has_sky(table: Table) -> bool:
    return "ra" in table.roles and "dec" in table.roles


def with_sql_names(table: Table) -> Table:
    """Name each column in SQL. The prefix keeps the names clear of keywords and of system columns such as xmin."""
    taken: set[str] = set()
    columns = []
    for column in table.columns:
        stem = "c_" + re.sub(r"[^a-z0-9]+", "_", column.name.lower())[:50]
        name = unique_name(stem, taken)
        taken.add(name)
        columns.append(replace(column, sql_name=name))
    return replace(table, columns=tuple(columns), sky_key=SKY_KEY.sql_name if has_sky(table) else "")


def _spatial_order(table: Table) -> tuple[str, ...]:
    snapshot = (table.roles["snapshot"],) if "snapshot" in table.roles else ()
    return (*snapshot, KEY_COLUMN) if table.curve else snapshot


def natural_order(table: Table) -> tuple[str, ...]:
    """Return the order in which a subtree or a region is a few consecutive pages."""
    if table.tree:
        return (table.tree.node,)
    return (*_spatial_order(table), SKY_KEY.name) if has_sky(table) and not table.curve else _spatial_order(table)


def planned_indexes(table: Table) -> list[tuple[str, ...]]:
    """Return the columns of each index, the primary key's first. One that is a prefix of another is left out."""
    wanted = [table.primary_key, *table.indexes]
    if table.tree:
        wanted.append((table.tree.node,))
    if table.curve or len(table.snapshots) > 1:
        wanted.append(_spatial_order(table))
    if has_sky(table):
        wanted.append((SKY_KEY.name,))
    distinct = [index for index in dict.fromkeys(map(tuple, wanted)) if index]
    return [
        index
        for index in distinct
        if index == table.primary_key or not any(other != index == other[: len(index)] for other in distinct)
    ]


def with_index_flags(table: Table) -> Table:
    indexed = {name for index in planned_indexes(table) for name in index}
    return replace(table, columns=tuple(replace(each, indexed=each.name in indexed) for each in table.columns))


def check_definition(table: Table, store: StoreLimits, order: tuple[str, ...] = ()) -> None:
    """Refuse a table that cannot be stored as it is described."""
    title = table.qualified_name
    columns = {column.name: column for column in table.columns}
    if not columns:
        raise InputError(f"{title} has no columns, so there is nothing to store.")
    if len(columns) < len(table.columns):
        repeated = next(each.name for each in table.columns if columns[each.name] is not each)
        raise InputError(f"{title} has more than one column called {repeated}. Rename one of them.")
    store.check_table(table)

    uses = [("primary key", name) for name in table.primary_key]
    uses += [("index", name) for index in table.indexes for name in index]
    uses += [("foreign key", name) for key in table.foreign_keys for name in key.columns]
    uses += [(f"role {role}", name) for role, name in table.roles.items()]
    uses += [("order", name) for name in order if name != SKY_KEY.name]
    numeric = {"order", "role snapshot", *(f"role {axis}" for axis in "xyz" if table.curve)}
    numeric |= {"role ra", "role dec"} if has_sky(table) else set()
    for use, name in uses:
        if name not in columns:
            raise InputError(f"{title} has no column {name} for its {use}. Its columns are {', '.join(columns)}.")
        if use in numeric and not is_number(columns[name]):
            raise InputError(f"{title}: the {use} needs numbers, but {name} holds {columns[name].sql_type}.")
    if (snapshot := table.role("snapshot")) and not snapshot.type.is_integer:
        raise InputError(
            f"{title}: snapshots are numbered by integers, but {snapshot.name} holds {snapshot.type}. "
            "Give the role snapshot to another column."
        )
