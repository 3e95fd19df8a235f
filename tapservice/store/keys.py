"""Computes columns from positions: grid cells, their Peano-Hilbert key, and the sky key."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa

from tapservice.errors import InputError
from tapservice.metadata import CELL_COLUMNS, KEY_BITS, KEY_COLUMN, Column, DataType, Table
from tapservice.space import curves, sky
from tapservice.store.layout import is_number
from tapservice.utils.names import unique_name

COMPUTED = (*CELL_COLUMNS, KEY_COLUMN)
KEPT_SUFFIX = "_orig"


def as_doubles(array: pa.Array) -> np.ndarray:
    """Return the values with NaN for NULL."""
    return np.asarray(array.to_numpy(zero_copy_only=False), dtype=np.float64)


class CellColumns:
    """Computes a table's cells and key, and finds out whether the source's columns of those names are the same."""

    def __init__(self, table: Table, given: Collection[str]) -> None:
        """`given` names the columns that the batches hold. A computed column that they lack only sets the order."""
        self._source = table
        self._same_named = [each for each in table.columns if table.curve and each.name.lower() in COMPUTED]
        taken = {each.name.lower() for each in table.columns}
        self.kept_names: dict[str, str] = {}  # a source column's new name, in case its values differ
        for each in self._same_named:
            if each.name in given:
                self.kept_names[each.name] = unique_name(each.name + KEPT_SUFFIX, taken)
                taken.add(self.kept_names[each.name].lower())
        self._differences = dict.fromkeys(self.kept_names, 0)
        if table.curve:
            _check_box(table)

    def compute(self, arrays: Mapping[str, pa.Array]) -> dict[str, pa.Array]:
        """Return the computed columns for one batch of the source's."""
        table = self._source
        if not table.curve or not table.box_size:
            return {}
        (ix, iy, iz), unknown = self._cells([arrays[table.roles[axis]] for axis in "xyz"])
        key = curves.keys(ix, iy, iz, table.curve, KEY_BITS).astype(np.int32)
        mask = unknown if unknown.any() else None
        computed = {name: pa.array(each, mask=mask) for name, each in zip(COMPUTED, (ix, iy, iz, key), strict=True)}
        for name in self._differences:
            if is_number(table.column(name)):
                theirs, ours = as_doubles(arrays[name]), as_doubles(computed[name.lower()])
                self._differences[name] += int(((theirs != ours) & ~(np.isnan(theirs) & unknown)).sum())
            else:
                self._differences[name] += len(key)
        return computed

    def with_cells(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """Compute the cells again, which is quicker than to take them through a sort."""
        names = (self._source.roles[axis] for axis in "xyz")
        cells, unknown = self._cells([batch.column(self.kept_names.get(name, name)) for name in names])
        arrays = [pa.array(each, mask=unknown if unknown.any() else None) for each in cells]
        return pa.record_batch([*batch.columns, *arrays], [*batch.schema.names, *CELL_COLUMNS])

    def _cells(self, position: list[pa.Array]) -> tuple[list[np.ndarray], np.ndarray]:
        """Return the cells along each axis, and which rows have none."""
        assert self._source.box_size
        x, y, z = (each.to_numpy(zero_copy_only=False) for each in position)
        cells = [curves.cells(each, self._source.box_size, KEY_BITS) for each in (x, y, z)]
        return cells, ~(np.isfinite(x) & np.isfinite(y) & np.isfinite(z))

    def table(self) -> Table:
        """Return the table with its computed columns, and the source's of those names that have differed so far."""
        source = self._source
        if not source.curve:
            return source
        pending = _describe(source.curve)
        kept = {name: self.kept_names[name] for name, count in self._differences.items() if count}
        columns = []
        for each in source.columns:
            if each.name in kept:
                columns.append(replace(each, name=kept[each.name]))
            elif each not in self._same_named:
                columns.append(each)
            elif each.name.lower() in pending:
                columns.append(pending.pop(each.name.lower()))
        computed = {each.name: each.name.lower() for each in self._same_named}
        names = computed | kept

        def renamed(old: tuple[str, ...], new: Mapping[str, str] = names) -> tuple[str, ...]:
            return tuple(new.get(name, name) for name in old)

        return replace(
            source,
            columns=(*columns, *pending.values()),
            roles={role: names.get(name, name) for role, name in source.roles.items()},
            primary_key=renamed(source.primary_key),
            indexes=tuple(renamed(index, computed) for index in source.indexes),
            foreign_keys=tuple(replace(key, columns=renamed(key.columns)) for key in source.foreign_keys),
        )

    def notes(self, row_count: int) -> list[str]:
        differing = {name: count for name, count in self._differences.items() if count}
        notes = [
            f"The source's {name} differs from the computed {name.lower()} in {count:,} of {row_count:,} rows, "
            f"and is kept as {self.kept_names[name]}."
            for name, count in differing.items()
        ]
        if [name.lower() for name, count in differing.items() if count > row_count / 2] == [KEY_COLUMN]:
            other = next(each for each in curves.CURVES if each != self._source.curve)
            notes.append(f"If the source's keys follow the other curve, load it with --curve {other}.")
        return notes


def _check_box(table: Table) -> None:
    title = table.qualified_name
    if table.curve not in curves.CURVES:
        raise InputError(f"{title}: there is no curve {table.curve}. Choose {' or '.join(curves.CURVES)}.")
    if table.box_size is None or not 0 < table.box_size < math.inf:
        raise InputError(f"{title}: keys need the side of the box, a positive number, but it is {table.box_size}.")
    if missing := [axis for axis in "xyz" if axis not in table.roles]:
        raise InputError(f"{title}: keys need three coordinates, but no column has the role {missing[0]}.")


def _describe(curve: str) -> dict[str, Column]:
    side = 1 << KEY_BITS
    columns = [
        Column(
            name,
            DataType.INTEGER,
            ucd=f"meta.id;pos.cartesian.{axis}",
            description=f"Cell along {axis}, from 0, on a grid of {side} cells a side",
        )
        for name, axis in zip(CELL_COLUMNS, "xyz", strict=True)
    ]
    description = f"Peano-Hilbert key of the cell ({', '.join(CELL_COLUMNS)}), on the {curve} curve"
    columns.append(Column(KEY_COLUMN, DataType.INTEGER, ucd="meta.id;pos", description=description))
    return {column.name: column for column in columns}


def sky_keys(table: Table, arrays: Mapping[str, pa.Array], locate: Callable[[int], str]) -> pa.Array:
    ra, dec = (as_doubles(arrays[table.roles[role]]) for role in ("ra", "dec"))
    if (outside := np.flatnonzero(np.abs(dec) > 90)).size:
        row = int(outside[0])
        raise InputError(
            f"{locate(row)}: {table.roles['dec']} is {dec[row]:g}, but a declination lies between -90 and 90 degrees. "
            "Check its unit, and that the two coordinates are not swapped."
        )
    keys = sky.sky_keys(ra, dec)
    return pa.array(keys, mask=keys == sky.NO_KEY)
