"""Synthetic files for the benchmark `array_reading`. A format joins by a module here that lists its `TRIALS`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Trial:
    name: str
    write: Callable[[Path, int], Sequence[Path]]  # fills a folder with about this many rows, and names the files
    floor: Callable[[Sequence[Path]], object]  # reads the same columns with h5py or numpy, each into its own array
    part: str | None = None
