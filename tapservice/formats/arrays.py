"""Handles columns whose cells are arrays."""

import math

import numpy as np
import pyarrow as pa

from tapservice.errors import CosmotapError
from tapservice.formats import packing
from tapservice.metadata import Column, DataType


def is_variable(column: Column) -> bool:
    return column.arraysize.endswith("*")


def cell_shape(column: Column) -> tuple[int, ...]:
    """Return numpy's shape for a cell of fixed size. VOTable lists the same axes from fastest to slowest."""
    return tuple(int(size) for size in reversed(column.arraysize.split("x"))) if column.arraysize else ()


def fixed_count(column: Column) -> int:
    """Return how many values even a NULL cell takes up in a file."""
    return 0 if is_variable(column) else math.prod(cell_shape(column))


def arraysize_of(shape: tuple[int, ...]) -> str:
    return "x".join(map(str, reversed(shape)))


def elements_of(column: Column, array: pa.Array) -> pa.Array:
    """Return all values in one flat array. A NULL in place of an array of fixed size gives that many NULLs."""
    if not column.arraysize:
        return array
    if is_variable(column):
        return array.flatten()
    size = fixed_count(column)
    if (packing.list_lengths(array.drop_null()) != size).any():
        raise CosmotapError(f"Not every array in the column {column.name} has {size} values. Select other columns.")
    elements = array.flatten()
    if not array.null_count:
        return elements
    missing = np.repeat(packing.null_mask(array), size)
    return elements.take(pa.array(np.cumsum(~missing) - 1, mask=missing))


def number_values(kind: DataType, elements: pa.Array, null: int = 0) -> np.ndarray:
    """Return plain values: a NULL is NaN among floats, false among booleans and `null` among integers."""
    return packing.to_numpy(elements, np.nan if kind.is_float else False if kind is DataType.BOOLEAN else null)


def logical_bytes(elements: pa.Array, null: bytes) -> np.ndarray:
    """Encode booleans as the letters T and F, as VOTable and FITS do."""
    letters = np.where(packing.to_numpy(elements, False), ord("T"), ord("F")).astype(np.uint8)
    letters[packing.null_mask(elements)] = ord(null)
    return letters
