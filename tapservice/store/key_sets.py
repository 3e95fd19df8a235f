"""Looks up rows among the keys of others, by SQL's rules: numbers compare across types, and NULL equals nothing."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from tapservice.config import get_config
from tapservice.metadata import Column
from tapservice.metadata.row_filters import AllOf, InRanges, RowFilter
from tapservice.store.layout import is_number

_MEMORY_SHARE = 4  # the rest is for the sort that takes the selected rows
_BYTES_PER_VALUE = 64  # with the copies that finding the distinct ones takes
_BYTES_PER_OBJECT = 256  # likewise, for a text or an array


class KeySet:
    """Distinct keys, numbered from 0, for looking up the columns `targets`. `counts` says how often each was given."""

    def __init__(self, keys: pa.Table, sources: Sequence[Column], targets: Sequence[Column]) -> None:
        self._targets = targets
        self._types = [_common_type(*pair) for pair in zip(sources, targets, strict=True)]
        keys = keys.drop_null()
        # For each column: its distinct values, and the distinct combinations of those with the columns before it.
        self._levels: list[tuple[Any, np.ndarray | None]] = []
        numbers = np.zeros(keys.num_rows, np.int64)
        for column, common in zip(keys.columns, self._types, strict=True):
            values, places = np.unique(_comparable(column, common), return_inverse=True)
            combined = None
            if self._levels:
                combined, places = np.unique(numbers * len(values) + places, return_inverse=True)
            numbers = places
            self._levels.append((values, combined))
        self.counts = np.bincount(numbers)

    def row_filter(self) -> RowFilter:
        """Return a filter that every row with one of the keys passes."""
        columns = zip(self._targets, self._types, self._levels, strict=True)
        return AllOf(
            tuple(InRanges(each.sql_name, values, values) for each, common, (values, _) in columns if common == "int64")
        )

    def find(self, batch: pa.RecordBatch) -> np.ndarray:
        """Return the number of each row's key, or -1."""
        is_complete = [column.is_valid().to_numpy(zero_copy_only=False) for column in batch.columns]
        rows = np.flatnonzero(np.logical_and.reduce(is_complete))
        numbers = np.zeros(len(rows), np.int64)
        for column, common, (values, combined) in zip(batch.columns, self._types, self._levels, strict=True):
            places, is_found = _search(values, _comparable(column.take(rows), common))
            if combined is not None:
                places, is_combined = _search(combined, numbers * len(values) + places)
                is_found &= is_combined
            rows, numbers = rows[is_found], places[is_found]
        found = np.full(batch.num_rows, -1)
        found[rows] = numbers
        return found


def key_sets(
    batches: Iterable[pa.RecordBatch], sources: Sequence[Column], targets: Sequence[Column]
) -> Iterator[KeySet]:
    """Divide the rows of `batches`, which have the columns `sources`, into sets that fit in memory."""
    row_bytes = sum(_BYTES_PER_VALUE if is_number(each) else _BYTES_PER_OBJECT for each in sources)
    held: list[pa.RecordBatch] = []
    size = 0
    for batch in batches:
        held.append(batch)
        size += batch.num_rows * row_bytes + 2 * batch.nbytes
        if size * _MEMORY_SHARE > get_config().memory_mb * 2**20:
            yield KeySet(pa.Table.from_batches(held), sources, targets)
            held, size = [], 0
    if held:
        yield KeySet(pa.Table.from_batches(held), sources, targets)


def _common_type(one: Column, other: Column) -> str:
    if not is_number(one):
        return "object"
    return "int64" if one.type.is_integer and other.type.is_integer else "float64"


def _comparable(array: pa.Array | pa.ChunkedArray, common: str) -> np.ndarray:
    if pa.types.is_list(array.type):
        return np.array([repr(each) for each in array.to_pylist()], object)
    return np.asarray(array.to_numpy(zero_copy_only=False), common)


def _search(ordered: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each value is among the ordered ones, and whether it is there."""
    if not len(ordered):
        return np.zeros(len(values), np.int64), np.zeros(len(values), bool)
    places = np.searchsorted(ordered, values).clip(max=len(ordered) - 1)
    return places, ordered[places] == values
