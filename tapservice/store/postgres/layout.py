"""Decides how a table lies in PostgreSQL: the order of its columns, its partitions and its size."""

from collections.abc import Mapping

from tapservice.metadata import CELL_COLUMNS, KEY_COLUMN, Column, DataType, Partition, Table
from tapservice.store.layout import GUESSED_BYTES, SKY_KEY, fixed_width, has_sky, planned_indexes

# Planning a look-up by id costs time for each partition, so the snapshots of one load share at most this many.
MAX_PARTITIONS = 16
_ROW_HEADER_BYTES = 28  # with its pointer in the page
_ENTRY_HEADER_BYTES = 12  # likewise, in an index


def physical_columns(table: Table) -> list[Column]:
    """Return what is stored, in order. PostgreSQL unpacks a row only as far as the last column that a query uses,
    so those with a role and the key come first. Among the rest, putting the widest first avoids padding.
    """
    columns = [*table.columns, SKY_KEY] if has_sky(table) else table.columns
    most_used = {*table.roles.values(), *table.primary_key, KEY_COLUMN}
    return sorted(columns, key=lambda each: (not (each.name in most_used and fixed_width(each)), -fixed_width(each)))


def plan_partitions(counts: Mapping[int, int], relation: str) -> list[Partition]:
    """Given the rows in each snapshot, divide the snapshots among partitions, consecutive ones together."""
    total = sum(counts.values())
    groups: dict[int, list[int]] = {}
    before = 0
    for snapshot in sorted(counts):
        groups.setdefault((before + counts[snapshot] // 2) * MAX_PARTITIONS // total, []).append(snapshot)
        before += counts[snapshot]
    return [
        Partition(f"{relation}_p{number}", sum(counts[snapshot] for snapshot in group), tuple(group))
        for number, group in enumerate(groups.values())
    ]


def estimate_bytes(table: Table, row_count: int, varying_bytes: int | None) -> int:
    columns = {each.name: each for each in physical_columns(table)}
    if table.curve:
        columns |= {name: Column(name, DataType.INTEGER) for name in (*CELL_COLUMNS, KEY_COLUMN)}
    widths = {name: fixed_width(column) for name, column in columns.items()}
    if varying_bytes is None:
        varying_bytes = row_count * GUESSED_BYTES * list(widths.values()).count(0)
    row = _ROW_HEADER_BYTES + _aligned(sum(widths.values()))
    for index in planned_indexes(table):
        row += _ENTRY_HEADER_BYTES + _aligned(sum(widths.get(name) or GUESSED_BYTES for name in index))
    return row_count * row + varying_bytes


def _aligned(size: int) -> int:
    return -(-size // 8) * 8
