"""Checks in bounded memory that no two rows have the same primary key."""

from collections.abc import Sequence
from contextlib import closing

import numpy as np
import pyarrow as pa

from tapservice.config import get_config
from tapservice.errors import InputError
from tapservice.metadata import Table
from tapservice.sorting import IntegerSorter, repeated_values
from tapservice.store.draft import DuplicateKeyError
from tapservice.store.layout import is_number
from tapservice.store.parquet.decoding import GroupList
from tapservice.store.parquet.manifest import Manifest

_MULTIPLIER = np.int64(0x5851F42D4C957F2D)  # odd, so multiplying by it loses nothing
_SUSPECTS = 10_000  # whose rows are compared in one pass


def check_primary_key(table: Table, parts: Sequence[Manifest]) -> None:
    """Sort the keys' hashes, and compare the keys themselves only where those are equal."""
    config, groups = get_config(), GroupList([(each, each.rows) for each in parts])
    names = [table.column(name).sql_name for name in table.primary_key]
    with closing(IntegerSorter(config.memory_mb * 2**20, config.folder("spill"))) as sorter:
        for batch in groups.read(names):
            if empty := [
                name for name, array in zip(table.primary_key, batch.columns, strict=True) if array.null_count
            ]:
                raise InputError(
                    f"{table.qualified_name} has rows with no {empty[0]}, which therefore cannot be part of its "
                    "primary key. Choose another column as the id."
                )
            sorter.add(_hashes(batch))
        for repeated in map(np.unique, repeated_values(sorter.arrays())):
            for start in range(0, len(repeated), _SUSPECTS):
                if key := min(_repeated_keys(groups, names, repeated[start : start + _SUSPECTS]), default=None):
                    raise DuplicateKeyError(table, tuple(list(each) if type(each) is tuple else each for each in key))


def may_share_keys(table: Table, one: Manifest, other: Manifest) -> bool:
    """Ids usually rise with the snapshot, and then the ranges of two parts settle it."""
    for column in filter(is_number, map(table.column, table.primary_key)):
        ours, theirs = (GroupList([(each, each.rows)]).bounds(column.sql_name) for each in (one, other))
        if not (len(ours.lows) and len(theirs.lows)):
            return False
        if ours.lows.min() > theirs.highs.max() or theirs.lows.min() > ours.highs.max():
            return False
    return True


def _repeated_keys(groups: GroupList, names: list[str], hashes: np.ndarray) -> set[tuple]:
    seen: set[tuple] = set()
    repeated: set[tuple] = set()
    for batch in groups.read(names):
        suspects = batch.filter(np.isin(_hashes(batch), hashes))
        for key in zip(*map(_hashable, suspects.columns), strict=True):
            (repeated if key in seen else seen).add(key)
    return repeated


def _hashes(batch: pa.RecordBatch) -> np.ndarray:
    """Hash each row. A lone integer is its own hash, so the least repeated one is found first."""
    hashes = np.zeros(batch.num_rows, np.int64)
    for array in batch.columns:
        if pa.types.is_integer(array.type):
            values = array.to_numpy()
        elif pa.types.is_floating(array.type):
            values = (array.to_numpy().astype(np.float64) + 0.0).view(np.int64)  # the sum makes -0.0 into 0.0
        else:
            values = np.fromiter(map(hash, _hashable(array)), np.int64, len(array))
        hashes = (hashes ^ hashes >> 32) * _MULTIPLIER + values
    return hashes


def _hashable(array: pa.Array) -> list:
    return [*map(tuple, array.to_pylist())] if pa.types.is_list(array.type) else array.to_pylist()
