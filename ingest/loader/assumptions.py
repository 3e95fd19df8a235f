"""Says which units are only assumed, in the columns' descriptions and in the summary of a load."""

from collections import defaultdict
from dataclasses import replace

from tapservice.metadata import Column, Table
from tapservice.units import as_typed

_REMARK = "(unit assumed, as the files state none)"
_NAMES_SHOWN = 3


def with_unit_remark(column: Column) -> Column:
    """Make the description agree with `unit_assumed`."""
    words = column.description.removesuffix(_REMARK).rstrip()
    if column.unit_assumed:
        return replace(column, description=f"{words} {_REMARK}".strip())
    return replace(column, description=words) if column.description.endswith(_REMARK) else column


def describe_assumed_units(table: Table) -> str:
    by_unit = defaultdict(list)
    for column in sorted(table.columns, key=lambda each: each.name not in table.roles.values()):
        if column.unit_assumed:
            by_unit[as_typed(column.unit)].append(column.name)
    listed = [
        f"{unit} for {', '.join(names[:_NAMES_SHOWN])}" + (f" and {more} more" if more > 0 else "")
        for unit, names in by_unit.items()
        for more in [len(names) - _NAMES_SHOWN]
    ]
    return f"assumed, as the files state none: {'; '.join(listed)}; see --unit" if listed else ""
