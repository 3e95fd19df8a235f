"""Keeps numpy arrays in named files, which finders read by row and an interrupted analysis finds again."""

import mmap
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray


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
        if not len(self):  # an empty file cannot be mapped
            return np.empty(0, self._row).take(rows, axis=0)
        with self.path.open("rb") as file:
            return np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), self._row).take(rows, axis=0)

    def pieces(self, rows: int) -> Iterator[NDArray]:
        return (self[start : start + rows] for start in range(0, len(self), rows))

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
