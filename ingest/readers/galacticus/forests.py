"""Reads the index that divides a Galacticus file's nodes into forests, and gives ids that differ between forests."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ingest.readers.arrays import ArrayField, FileArrays, Slice
from ingest.readers.base import Header, damaged, variant

_LARGEST_ID = 2**63 - 1
_MOST_SORTED = 1 << 22


@dataclass(frozen=True)
class Forests:
    """The forests that have nodes, in the order of their rows."""

    starts: np.ndarray
    columns: dict[str, np.ndarray]  # a value for each forest

    def spread(self, values: np.ndarray, start: int, count: int) -> np.ndarray:
        """Repeat each forest's value for its nodes among `count` rows from `start`."""
        first, last = np.searchsorted(self.starts, [start, start + count - 1], side="right") - 1
        sizes = np.diff(self.starts[first + 1 : last + 1], prepend=start, append=start + count)
        return np.repeat(values[first : last + 1], sizes)


def read_forests(
    header: Header, index: Any, bounds: tuple[str, str], columns: Mapping[str, str], nodes: str, rows: int
) -> Forests:
    """`bounds` names the datasets with each forest's first row and size, and `columns` those to publish, if present."""
    datasets = {name: stored for name, stored in columns.items() if stored in index}
    shapes = {index[name].shape for name in (*bounds, *datasets.values())}
    # Even well compressed, a forest takes more than a byte.
    if len(shapes) > 1 or index[bounds[0]].size > header.path.stat().st_size:
        raise damaged(header.path, header.format, "the arrays of its index of forests differ in length")
    starts, counts = (index[name][()].astype(np.int64) for name in bounds)
    order = np.flatnonzero(counts)
    order = order[np.argsort(starts[order], kind="stable")]
    starts, counts = starts[order], counts[order]
    if counts.sum() > rows or (counts < 0).any():
        raise damaged(header.path, header.format, f"its index counts {counts.sum():,} nodes, but it holds {rows:,}")
    if counts.sum() < rows or (starts != np.cumsum(counts) - counts).any():
        raise variant(
            header.path,
            header.format,
            f"its index does not put each of its {rows:,} nodes in exactly one forest",
            f"To load all nodes as a plain table, add --format hdf5 --part {nodes}.",
        )
    return Forests(starts, {name: index[stored][()][order] for name, stored in datasets.items()})


def with_forest_columns(arrays: FileArrays, forests: Forests) -> FileArrays:
    own = {field.name for field in arrays.fields}
    columns = {name: values for name, values in forests.columns.items() if name not in own}
    if not columns:
        return arrays
    return arrays.with_computed(
        [ArrayField(name, values.dtype) for name, values in columns.items()],
        lambda start, values: [forests.spread(each, start, len(values["nodeIndex"])) for each in columns.values()],
    )


def id_step(files: Iterable[tuple[Forests, Iterable[np.ndarray]]]) -> int:
    """Return a power of ten above all ids if they recur between forests, and else 0.

    Ids that recur count from the same start in each forest, so they outnumber their range or repeat early on.
    """
    count, lowest, highest, forest_count = 0, _LARGEST_ID, 0, 0
    early = [np.empty(0, np.int64)]
    for forests, slices in files:
        forest_count += len(forests.starts)
        for ids in slices:
            if count < _MOST_SORTED:
                early.append(ids.astype(np.int64))
            count, lowest, highest = count + len(ids), min(lowest, int(ids.min())), max(highest, int(ids.max()))
    recur = forest_count > 1 and (count > highest - lowest + 1 or not np.diff(np.sort(np.concatenate(early))).all())
    step = 10 ** len(str(highest))
    return step if recur and step * (forest_count + 1) <= _LARGEST_ID else 0


def with_distinct_ids(arrays: FileArrays, forests: Forests, first: int, step: int, links: Sequence[str]) -> FileArrays:
    """Add nodeId, descendantId and hostId. `first` counts the forests of earlier files."""
    offsets = (first + np.arange(len(forests.starts))) * step

    def ids(start: int, values: Slice) -> list[np.ndarray]:
        offset = forests.spread(offsets, start, len(values["nodeIndex"]))
        return [np.where(values[name] < 0, -1, values[name] + offset) for name in links]

    names = ("nodeId", "descendantId", "hostId")[: len(links)]
    return arrays.with_computed([ArrayField(name, np.dtype(np.int64)) for name in names], ids)
