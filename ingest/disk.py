"""Arrays in files, and a sort for those that are larger than memory."""

import mmap
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Columns = dict[str, NDArray]

_SAMPLES_PER_BATCH = 256


@dataclass(frozen=True)
class DiskArray:
    """Rows of one type in a file. Nothing stays mapped between calls, so only what was read takes up memory."""

    path: Path
    dtype: DTypeLike
    row_shape: tuple[int, ...] = ()

    def __len__(self) -> int:
        return self.path.stat().st_size // self._row.itemsize

    def __getitem__(self, rows: slice | NDArray[np.integer]) -> NDArray:
        if isinstance(rows, slice):
            start, stop, _ = rows.indices(len(self))
            return np.fromfile(self.path, self._row, max(stop - start, 0), offset=start * self._row.itemsize)
        return self.mapped().take(rows, axis=0)

    def pieces(self, rows: int) -> Iterator[NDArray]:
        return (self[start : start + rows] for start in range(0, len(self), rows))

    def mapped(self) -> NDArray:
        if not len(self):
            return np.empty(0, self._row)
        with self.path.open("rb") as file:
            return np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), self._row)

    def append(self, values: NDArray) -> None:
        with self.path.open("ab") as file:
            file.write(np.ascontiguousarray(values, self.dtype).data)

    def write(self, start: int, values: NDArray) -> None:
        """Write from row `start` on. Threads may write different rows at once."""
        self.path.touch()
        with self.path.open("r+b") as file:
            file.seek(start * self._row.itemsize)
            file.write(np.ascontiguousarray(values, self.dtype).data)

    @property
    def _row(self) -> np.dtype[Any]:
        return np.dtype((self.dtype, self.row_shape))


def stable_order(keys: NDArray[np.integer]) -> NDArray[np.int64]:
    """Return the indices that sort `keys`, with equal keys in their present order."""
    index_bits = len(keys).bit_length()
    if not len(keys) or keys.min() < 0 or int(keys.max()).bit_length() + index_bits > 63:
        return np.argsort(keys, kind="stable")
    # Sorting values that carry their index is ten times as fast as a stable argsort.
    packed = keys.astype(np.int64)
    packed <<= index_bits
    packed |= np.arange(len(keys))
    packed.sort()
    packed &= (1 << index_bits) - 1
    return packed


def sort_on_disk(batches: Iterable[Columns], key: str, scratch: Path, batch_rows: int) -> Iterator[Columns]:
    """Yield the rows in stable order of the integer column `key`, about `batch_rows` at a time.

    Rows with equal keys come in one batch. Each batch that comes in is sorted and spilled as a run, and each that goes
    out gathers one range of keys from every run.
    """
    stride = max(batch_rows // _SAMPLES_PER_BATCH, 1)
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        spilled: dict[str, DiskArray] = {}
        samples, ends = [], [0]
        for batch in batches:
            order = stable_order(batch[key])
            for name, values in batch.items():
                file = spilled.setdefault(name, DiskArray(Path(folder, name), values.dtype, values.shape[1:]))
                file.append(values.take(order, axis=0))
            samples.append(batch[key][order[::stride]])
            ends.append(ends[-1] + len(order))
        if not ends[-1]:
            return
        splitters = np.unique(np.sort(np.concatenate(samples))[batch_rows // stride :: batch_rows // stride])
        cuts = [
            [start, *(start + spilled[key].mapped()[start:stop].searchsorted(splitters)), stop]
            for start, stop in pairwise(ends)
        ]
        for starts, stops in pairwise(zip(*cuts, strict=True)):
            if starts != stops:
                yield _merge(spilled, key, list(map(slice, starts, stops)))


def _merge(spilled: dict[str, DiskArray], key: str, runs: list[slice]) -> Columns:
    merged = {name: np.concatenate([file[run] for run in runs]) for name, file in spilled.items()}
    order = stable_order(merged[key])
    return {name: merged.pop(name).take(order, axis=0) for name in spilled}
