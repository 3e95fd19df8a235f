"""Pairs the rows of two small results, allowing for rounding in their computed columns."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

# Terms that cancel leave an error of their own size. So a value counts as at least this share of its column's median.
_LEAST_SHARE = 1e-3

# The rows that are alike in all but their finite computed values: the column of each such value, and those of each row.
Groups = dict[tuple[str, tuple[int, ...]], list[list[float]]]


def can_be_paired(cited: pa.Table, new: pa.Table, tolerances: Sequence[float]) -> bool:
    """Whether each row has a partner of its own, whose values are within the relative tolerances of their columns."""
    before, now = _groups(cited, tolerances), _groups(new, tolerances)
    if {key: len(rows) for key, rows in before.items()} != {key: len(rows) for key, rows in now.items()}:
        return False
    least, relative = _LEAST_SHARE * _medians(before, len(tolerances)), np.array(tolerances)
    for key, rows in before.items():
        columns, old, values = list(key[1]), np.array(sorted(rows)), np.array(sorted(now[key]))
        margins = relative[columns] * np.maximum(np.abs(old), least[columns])
        with np.errstate(over="ignore"):
            if not ((np.abs(old - values) <= margins).all() or _have_matching(old, values, margins)):
                return False
    return True


def _groups(table: pa.Table, tolerances: Sequence[float]) -> Groups:
    groups: Groups = defaultdict(list)
    for row in zip(*(column.to_pylist() for column in table.columns), strict=True):
        fixed: list[Any] = []
        columns, numbers = [], []
        for index, cell in enumerate(row):
            fixed.append(len(cell) if isinstance(cell, list) else "one")
            for value in cell if isinstance(cell, list) else [cell]:
                if tolerances[index] and value is not None and math.isfinite(value):
                    columns.append(index)
                    numbers.append(value)
                    fixed.append(...)
                else:
                    fixed.append(_as_in_checksum(value))
        groups[repr(fixed), tuple(columns)].append(numbers)
    return groups


def _as_in_checksum(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return None if math.isnan(value) else value + 0.0


def _medians(groups: Groups, count: int) -> np.ndarray:
    sizes: list[list[float]] = [[] for _ in range(count)]
    for (_, columns), rows in groups.items():
        for column, values in zip(columns, zip(*rows, strict=True), strict=True):
            sizes[column] += [abs(each) for each in values if each]
    return np.array([sorted(each)[(len(each) - 1) // 2] if each else 0.0 for each in sizes])


def _have_matching(old: np.ndarray, new: np.ndarray, margins: np.ndarray) -> bool:
    """Sorting pairs the wrong rows where rounding has swapped two that nearly tie."""
    from scipy.sparse import csr_array  # slow to import, and seldom needed
    from scipy.sparse.csgraph import maximum_bipartite_matching

    is_close = np.array([(np.abs(new - row) <= margin).all(axis=1) for row, margin in zip(old, margins, strict=True)])
    return bool((maximum_bipartite_matching(csr_array(is_close)) >= 0).all())
