"""Applies the keys of a description that need no new load: texts, units, UCDs, meaning, foreign keys and indexes."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ingest.loader.assumptions import with_unit_remark
from ingest.loader.expressions import parse_expression
from ingest.loader.meaning import refresh_meaning
from ingest.loader.provenance import read_provenance, with_provenance
from ingest.loader.roles import find_column
from ingest.publication.description import ForeignKeySection, TableSection
from tapservice.catalog.derived import REDSHIFTS
from tapservice.errors import InputError
from tapservice.metadata import ForeignKey, Table
from tapservice.store.keys import COMPUTED, CellColumns


def annotated(table: Table, section: TableSection, tables: Mapping[str, Table]) -> Table:
    """Undo any earlier section and apply this one. `tables` are those that foreign keys may name."""
    table = _without_annotations(table)
    columns = {each.name: each for each in table.columns}
    overridden: dict[str, dict[str, Any]] = {}
    # Computed columns come last, as their a_exponent depends on the others.
    for name, stated in sorted(section.columns.items(), key=lambda item: item[1].expression is not None):
        if table.curve and name.lower() in COMPUTED:
            raise InputError(f"columns.{name}: the service computes and describes this column. Leave it out.")
        column = find_column(name, table.columns, f"columns.{name}")
        changes = stated.values_for(type(column))
        if stated.expression is not None and stated.a_exponent is None:
            with suppress(InputError):  # a column of the expression was not kept, so the exponent from the load stays
                changes["a_exponent"] = parse_expression(stated.expression, list(columns.values())).a_exponent
        if column.unit_assumed:
            revised = with_unit_remark(replace(column, **changes, unit_assumed="unit" not in changes))
            changes |= {"description": revised.description, "unit_assumed": revised.unit_assumed}
        overridden[column.name] = {key: getattr(column, key) for key in changes}
        columns[column.name] = replace(column, **changes)
    indexes = [each for names in section.indexes if (each := _columns(table, names, "indexes")) not in table.indexes]
    keys = [_foreign_key(table, each, tables) for each in section.foreign_keys]
    undo = {"description": table.description, "columns": overridden, "indexes": indexes, "foreign_keys": len(keys)}
    table = replace(
        with_provenance(table, undo=undo),
        description=table.description if section.description is None else section.description,
        columns=tuple(columns.values()),
        indexes=(*table.indexes, *indexes),
        foreign_keys=(*keys, *table.foreign_keys),
    )
    return refresh_meaning(table, section.stated())


def _without_annotations(table: Table) -> Table:
    """Return the table as its files alone describe it."""
    if not (undo := read_provenance(table, "undo")):
        return table
    return replace(
        table,
        description=undo["description"],
        columns=tuple(replace(each, **undo["columns"].get(each.name, {})) for each in table.columns),
        indexes=tuple(index for index in table.indexes if list(index) not in undo["indexes"]),
        foreign_keys=table.foreign_keys[undo["foreign_keys"] :],
    )


def _columns(table: Table, names: list[str], key: str) -> tuple[str, ...]:
    with_cells = CellColumns(table, ()).table().columns
    return tuple(find_column(name, with_cells, key).name for name in names)


def _foreign_key(table: Table, section: ForeignKeySection, tables: Mapping[str, Table]) -> ForeignKey:
    columns = _columns(table, section.columns, "foreign_keys")
    if target := tables.get(section.table.lower()):
        name = target.name
        targets = _columns(target, section.target_columns or [], "foreign_keys") or target.primary_key
    elif section.table.lower() == REDSHIFTS and section.target_columns in (None, ["snapnum"]):
        name, targets = REDSHIFTS, ("snapnum",)
    else:
        choices = ", ".join([*(each.name for each in tables.values()), f"{REDSHIFTS} (its snapnum)"])
        raise InputError(f"foreign_keys: there is no table {section.table} to refer to. The choices are {choices}.")
    if len(columns) != len(targets):
        raise InputError(
            f"foreign_keys: ({', '.join(columns)}) cannot refer to ({', '.join(targets)}) of {name}. "
            "Name as many target_columns as columns."
        )
    return ForeignKey(columns, name, targets, section.description)
