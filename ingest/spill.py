"""Provides scratch space for a load that outgrows the memory. Its files have no names, so a kill leaves none."""

import ctypes
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike

from tapservice.config import get_config
from tapservice.errors import LimitError, when_disk_is_full
from tapservice.sorting import IntegerSorter
from tapservice.utils.spill import SpillFile

# The share of the working memory that one buffer or array may hold before it goes to disk.
BUFFER_SHARE = 32


def splitmix64(values: np.ndarray) -> np.ndarray:
    """Map integers to evenly spread uint64, one to one, by SplitMix64's mixing function."""
    bits = values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def records(**fields: np.ndarray) -> np.ndarray:
    """Return arrays of one length as one structured array."""
    packed = np.empty(len(next(iter(fields.values()))), [(name, values.dtype) for name, values in fields.items()])
    for name, values in fields.items():
        packed[name] = values
    return packed


def release_memory() -> None:
    """Return freed memory to the system, since the next step may use malloc where this used Arrow, or the reverse."""
    pa.default_memory_pool().release_unused()
    with suppress(AttributeError):  # only glibc has it
        ctypes.CDLL(None).malloc_trim(0)


class ScratchSpace(ExitStack):
    """Creates temporary files and arrays, which last until its `with` block ends."""

    def __init__(self, sources: int = 1) -> None:
        super().__init__()
        self.memory = get_config().memory_mb * 2**20
        # Each of the sources stays open, with rows in memory, while the other steps do their work.
        self.reading_mb = max(get_config().memory_mb // (4 * sources), 8)
        self._folder = get_config().folder("spill")
        full = LimitError(
            f"The disk that holds {self._folder} has no room for the working files of this load. "
            "Free some space, or raise COSMOTAP_MEMORY_MB so that more of them stay in memory."
        )
        self.enter_context(when_disk_is_full(full))

    def file(self) -> SpillFile:
        return self.enter_context(closing(SpillFile(None, self._folder)))

    def integer_sorter(self) -> IntegerSorter:
        return self.enter_context(closing(IntegerSorter(self.memory, self._folder, no_room=None)))

    def array(self, length: int, dtype: DTypeLike) -> np.ndarray:
        """Return an uninitialised array. A long one is mapped from a file, so that the system can page it out."""
        if (size := length * np.dtype(dtype).itemsize) <= self.memory // BUFFER_SHARE:
            return np.empty(length, dtype)
        with tempfile.TemporaryFile(dir=self._folder) as file:
            os.posix_fallocate(file.fileno(), 0, size)  # a full disk fails here, and not later with SIGBUS
            return np.memmap(file, dtype, "w+", shape=length).view(np.ndarray)

    def bucket_count(self, rows: int, bytes_per_row: int) -> int:
        """Return into how many parts work must be split to take a quarter of the memory."""
        return 4 * rows * bytes_per_row // self.memory + 1


class Buckets:
    """Partitions records into numbered buckets. Each is read back once, whole, in the order of its records' arrival."""

    def __init__(self, scratch: ScratchSpace, count: int) -> None:
        self.count = count
        self._buffer_bytes = scratch.memory // BUFFER_SHARE
        self._held: list[tuple[np.ndarray, np.ndarray]] = []
        self._held_bytes = 0
        self._file = scratch.file()
        self._dtype: np.dtype | None = None
        self._bounds: list[np.ndarray] = []  # for each flush, where its buckets start and end in the file

    def add(self, items: np.ndarray, numbers: np.ndarray) -> None:
        self._dtype = items.dtype
        self._held.append((items, numbers.astype(np.min_scalar_type(self.count))))
        self._held_bytes += items.nbytes
        if self.count > 1 and self._held_bytes > self._buffer_bytes:
            self._flush()

    def scatter(self, items: np.ndarray, keys: np.ndarray) -> None:
        """Add records so that those with equal keys share a bucket."""
        self.add(items, splitmix64(keys) % np.uint64(self.count) if self.count > 1 else np.zeros(len(keys), np.uint8))

    def __iter__(self) -> Iterator[np.ndarray]:
        """Yield the buckets, or nothing if `add` was never called."""
        if self._dtype is None:
            return
        if self.count == 1:
            yield self._take_held()[0]
            return
        self._flush()
        for number in range(self.count):
            data = bytearray()
            for bounds in self._bounds:
                data += self._file.read(bounds[number], bounds[number + 1] - bounds[number])
            yield np.frombuffer(data, self._dtype)
        self._file.close()

    def _take_held(self) -> tuple[np.ndarray, np.ndarray]:
        held, self._held, self._held_bytes = self._held, [], 0
        joined = np.concatenate([items.view(np.uint8) for items, _ in held])  # records would be copied field by field
        return joined.view(held[0][0].dtype), np.concatenate([numbers for _, numbers in held])

    def _flush(self) -> None:
        if not self._held:
            return
        items, numbers = self._take_held()
        offset = self._file.write(items.take(np.argsort(numbers, kind="stable")).view(np.uint8).data)
        self._bounds.append(offset + np.cumsum([0, *np.bincount(numbers, minlength=self.count)]) * items.itemsize)
