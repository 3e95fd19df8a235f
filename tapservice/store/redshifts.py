"""Reads the times of the snapshots from a table that was loaded under the name `redshifts`."""

import math

import pyarrow as pa

from tapservice.errors import InputError
from tapservice.metadata import Column, Snapshot, Table
from tapservice.store.appending import widened
from tapservice.store.layout import is_number
from tapservice.store.stores import read_rows

_NUMBERS = ("snapnum", "snapshot", "snap", "snap_num")
_SCALE_FACTORS = ("aexp", "a", "scale", "scale_factor", "scalefactor")
_REDSHIFTS = ("zred", "redshift", "z")
_MAX_ROWS = 100_000


def snapshots_in(table: Table) -> tuple[Snapshot, ...]:
    number = table.role("snapshot") or _find(table, _NUMBERS)
    aexp, zred = _find(table, _SCALE_FACTORS), _find(table, _REDSHIFTS)
    if not (number and number.type.is_integer and (aexp or zred)) or table.row_count > _MAX_ROWS:
        raise _unusable(table)
    times = {field: column.name for field, column in (("aexp", aexp), ("zred", zred)) if column}
    snapshots = {}
    for batch in read_rows(table, [number.name, *times.values()]).batches:
        values = [widened(batch.column(name), pa.float64()).to_pylist() for name in times.values()]
        for snapnum, *row in zip(batch.column(number.name).to_pylist(), *values, strict=True):
            known = {field: v for field, v in zip(times, row, strict=True) if v is not None and math.isfinite(v)}
            if snapnum in snapshots:
                raise _unusable(table)
            if snapnum is not None:
                snapshots[snapnum] = Snapshot(snapnum, **known)
    return tuple(snapshots[snapnum] for snapnum in sorted(snapshots))


def _unusable(table: Table) -> InputError:
    return InputError(
        f"{table.qualified_name} stands for the times of the snapshots, so it needs one row for each, with an "
        "integer snapnum, and aexp or zred. Rename its columns, or load it under another name."
    )


def _find(table: Table, names: tuple[str, ...]) -> Column | None:
    return next(
        (each for name in names for each in table.columns if each.name.lower() == name and is_number(each)), None
    )
