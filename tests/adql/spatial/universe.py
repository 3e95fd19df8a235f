"""Synthetic tables for the spatial tests, kept in memory too for the oracles."""

import numpy as np
import pyarrow as pa

from tapservice.metadata import Column, DataType, Simulation, Table
from tests.space import oracles

BOX = 250.0
LENGTH = "Mpc/'littleh'"
_TYPES = {"int64": DataType.BIGINT, "float32": DataType.REAL, "float64": DataType.DOUBLE}
_UNITS = {"x": LENGTH, "y": LENGTH, "z": LENGTH, "r": LENGTH, "Rvir": "kpc/'littleh'", "Rphys": "kpc"}
_UNITS |= {"ra": "deg", "dec": "deg", "error": "arcsec"}
_ROLES = {"id": "id", "snapshot": "snapnum", **{name: name for name in ("x", "y", "z", "ra", "dec")}}


def publish(simulation, name, values, curve=None, box_size=BOX):
    """Store arrays as a table, with ids from 0 and NULL for NaN or a mask. An array of pairs is a column of points."""
    from tapservice.store import Draft, Staging

    values = {"id": np.arange(len(next(iter(values.values())))), **values}
    columns, arrays = [], {}
    for key, array in values.items():
        shape = {"xtype": "point", "arraysize": "2"} if array.ndim == 2 else {}
        columns.append(Column(key, _TYPES[array.dtype.name], _UNITS.get(key, ""), **shape))
        arrays[key] = (
            pa.array(array.tolist(), pa.list_(pa.from_numpy_dtype(array.dtype)))
            if shape
            else pa.array(array, from_pandas=True)
        )
    roles = {role: column for role, column in _ROLES.items() if column in values}
    box_size = box_size if curve else None
    table = Table(simulation, name, tuple(columns), roles=roles, primary_key=("id",), box_size=box_size, curve=curve)
    with Staging() as staging:
        stored = staging.load(Draft(table, [pa.record_batch(arrays)], storage="both"))
        staging.publish(Simulation(simulation, synthetic=True), [stored], replace=True)
    return values


def xyz(positions):
    return dict(zip("xyz", positions.T, strict=True))


def positions(table):
    return np.stack([table[axis] for axis in "xyz"], axis=1).astype(np.float64)


def awkward_positions(rng, count):
    """Return positions at faces, on the edges of cells and outside the box, a few with a coordinate missing."""
    found = oracles.scattered(rng, count, BOX)
    found[rng.integers(0, count, 30), rng.integers(0, 3, 30)] = np.nan
    return found


def numbers(values):
    return ", ".join(repr(float(value)) for value in values)


def rows(result):
    """Return a result's rows in order, with -1 for NULL."""
    columns = [[-1 if value is None else value for value in column.to_pylist()] for column in result.columns]
    return sorted(zip(*columns, strict=True))


def ids(result):
    return sorted(result.column(0).to_pylist())


def where(mask):
    return np.flatnonzero(mask).tolist()
