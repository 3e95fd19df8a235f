"""Sorts any number of rows stably, in bounded memory.

Rows that outgrow the memory are written as sorted runs, cut into small blocks. Reading all blocks in the order of
their first keys merges the runs, one range of keys at a time. The ranges follow the data, so clustered or equal keys
do no harm.
"""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tapservice.formats.packing import null_mask, to_numpy
from tapservice.utils.pipelines import Background, core_count, ordered_map
from tapservice.utils.spill import SpillFile

_FAN_IN = 64  # runs that are merged at once; each holds back one block
_SCRATCH_BYTES = 40  # per row, to find the order
_BATCH_BYTES = 4 * 2**20
# With this much memory, a run is sorted and written while the next is collected. With less, the process needs the rest.
_OVERLAP_FROM_BYTES = 512 * 2**20
_NO_ROOM = (
    "The disk that holds {folder} has no room for the rows that are being sorted. "
    "Free some space, or raise COSMOTAP_MEMORY_MB so that they fit in memory."
)

# A block's first key, and its index in the spill file. Runs are written in input order, so the index breaks ties.
_Block = tuple[tuple, int]


def stable_order(*keys: np.ndarray) -> np.ndarray:
    """Return the indices that sort by the first key, then by the next, with equal rows in their present order."""
    count = len(keys[0])
    varying = [(key, low, high) for key in reversed(keys) if count and (low := key.min()) != (high := key.max())]
    packed, bits = np.arange(count), count.bit_length()
    # Integers that fit in one word with the row's index are sorted up to ten times as fast.
    for key, low, high in varying:
        if key.dtype.kind == "f" or bits + (width := (int(high) - int(low)).bit_length()) > 63:
            return np.lexsort([key for key, _, _ in varying])
        packed |= np.subtract(key, low, dtype=np.int64) << bits
        bits += width
    packed.sort()
    packed &= (1 << count.bit_length()) - 1
    return packed


def _run_bytes(memory_bytes: int) -> int:
    # Sorting holds a run twice, and the reader needs its share. Arrow's text columns end at 2 GB.
    return min(memory_bytes // 4, 2**30)


def copies_on_disk(size: int, memory_bytes: int) -> int:
    """Return how many copies of its rows a sort of `size` bytes has on disk: two while runs are merged into runs."""
    runs = size / _run_bytes(memory_bytes)
    return 0 if runs <= 1 else 1 if runs <= _FAN_IN else 2


class Sorter:
    """Collects batches, then gives their rows back by `keys`, NULLs last. Without keys they keep their order."""

    def __init__(self, keys: Sequence[str], memory_bytes: int, folder: Path, no_room: str | None = _NO_ROOM) -> None:
        self._keys, self._folder, self._no_room = tuple(keys), folder, no_room
        self._run_bytes = _run_bytes(memory_bytes)
        self._block_bytes = min(self._run_bytes // (2 * _FAN_IN), _BATCH_BYTES)
        self._held: list[pa.RecordBatch] = []
        self._held_bytes = 0
        self._spill = SpillFile(no_room, folder)
        self._runs: list[list[_Block]] = []
        self._background = Background(memory_bytes >= _OVERLAP_FROM_BYTES)

    def add(self, batch: pa.RecordBatch) -> None:
        for part in _slices(batch, self._run_bytes // 4):
            if self._held_bytes >= self._run_bytes:
                self._background.start(self._write_run, self._sort_held(self._block_bytes))
            self._held.append(part)
            self._held_bytes += _working_bytes(part)

    def unsorted(self) -> Iterator[pa.RecordBatch]:
        """Yield the rows in any order, and keep them."""
        self._background.wait()
        return chain(self._spill, self._held)

    def batches(self) -> Iterator[pa.RecordBatch]:
        """Yield the rows in order, once."""
        batch_bytes = min(self._run_bytes // 8, _BATCH_BYTES)
        self._background.wait()
        if not self._keys:
            for batch in chain(self._spill, self._held):
                yield from _slices(batch, batch_bytes)
        elif self._runs:
            self._write_run(self._sort_held(self._block_bytes))
            while len(self._runs) > _FAN_IN:
                self._merge_into_longer_runs()
            yield from self._merge(self._spill, self._runs, batch_bytes)
        elif self._held:
            yield from self._sort_held(batch_bytes)
        self.close()

    def close(self) -> None:
        self._background.close()
        self._held.clear()
        self._spill.close()

    def _sort_held(self, batch_bytes: int) -> Iterable[pa.RecordBatch]:
        """Remove the rows that are held in memory. They are sorted when the first is asked for."""
        held, self._held, self._held_bytes = self._held, [], 0
        return _sorted(held, self._keys, batch_bytes) if self._keys else held

    def _write_run(self, blocks: Iterable[pa.RecordBatch]) -> None:
        self._runs.append([])
        for block in blocks:
            self._runs[-1].append((_first_key(block, self._keys), len(self._spill)))
            self._spill.append(block)

    def _merge_into_longer_runs(self) -> None:
        runs, self._runs = self._runs, []
        with closing(self._spill) as source:
            self._spill = SpillFile(self._no_room, self._folder)
            for start in range(0, len(runs), _FAN_IN):
                self._write_run(self._merge(source, runs[start : start + _FAN_IN], self._block_bytes))

    def _merge(self, spill: SpillFile, runs: list[list[_Block]], batch_bytes: int) -> Iterator[pa.RecordBatch]:
        blocks = sorted(chain.from_iterable(runs))
        pending: dict[int, pa.RecordBatch] = {}  # rows that are read but not yet yielded, by their block's index
        fresh_bytes = 0
        for (_, index), unread in zip(blocks, [*blocks[1:], None], strict=True):
            pending[index] = spill[index]
            fresh_bytes += _working_bytes(pending[index])
            if unread is None or fresh_bytes >= self._run_bytes // 2:
                yield from self._drain(pending, unread, batch_bytes)
                fresh_bytes = 0

    def _drain(self, pending: dict[int, pa.RecordBatch], unread: _Block | None, size: int) -> Iterator[pa.RecordBatch]:
        """Remove and yield the pending rows that come before the first unread block, in batches of `size` bytes."""
        indices = sorted(pending)
        block_of = np.repeat(indices, [pending[index].num_rows for index in indices])
        rows = _concatenate([pending.pop(index) for index in indices])
        keys = _key_arrays(rows, self._keys)
        order = stable_order(*keys)
        ready = bisect_left(order, unread, key=lambda at: (_key_at(keys, at), block_of[at])) if unread else len(order)
        yield from _take(rows, order[:ready], size)
        waiting = np.sort(order[ready:])
        rows = rows.take(waiting)
        groups = np.unique(block_of[waiting], return_index=True, return_counts=True)
        for index, start, count in zip(*groups, strict=True):
            pending[int(index)] = rows.slice(start, count)


class IntegerSorter:
    """Sorts bare 64-bit integers in the same way, several times as fast."""

    def __init__(self, memory_bytes: int, folder: Path, no_room: str | None = _NO_ROOM) -> None:
        self._run_length = _run_bytes(memory_bytes) // 16
        self._block_length = max(self._run_length // 512, 512)
        self._held: list[np.ndarray] = []
        self._held_length, self._has_spilled = 0, False
        self._spill = SpillFile(no_room, folder)
        self._blocks: list[np.ndarray] = []  # for each run, a row for each block: first value, offset, size
        self._background = Background(memory_bytes >= _OVERLAP_FROM_BYTES)

    def add(self, values: np.ndarray) -> None:
        if self._held_length >= self._run_length:
            self._background.start(self._write_run, self._take_held())
            self._has_spilled = True
        self._held.append(values)
        self._held_length += len(values)

    def arrays(self) -> Iterator[np.ndarray]:
        """Yield the values in order, once. No array is empty."""
        if self._has_spilled:
            self._background.start(self._write_run, self._take_held())
            self._background.wait()
            yield from filter(len, self._merge())
        elif len(values := self._take_held()):
            values.sort()
            yield values
        self.close()

    def close(self) -> None:
        self._background.close()
        self._held.clear()
        self._spill.close()

    def _take_held(self) -> np.ndarray:
        held, self._held, self._held_length = self._held, [], 0
        return np.concatenate([np.empty(0, np.int64), *held])

    def _write_run(self, values: np.ndarray) -> None:
        values.sort()
        if len(values):
            starts = np.arange(0, len(values), self._block_length)
            offsets = self._spill.write(values.view(np.uint8).data) + 8 * starts
            self._blocks.append(np.column_stack([values[starts], offsets, 8 * np.diff(starts, append=len(values))]))

    def _merge(self) -> Iterator[np.ndarray]:
        blocks = np.concatenate(self._blocks)
        blocks = blocks[np.argsort(blocks[:, 0])]
        step = max(64, 4 * len(self._blocks))  # each run may hold back a block, which is then sorted again
        starts = range(0, len(blocks), step)

        def in_order(start: int) -> np.ndarray:
            read = (self._spill.read(offset, size) for _, offset, size in blocks[start : start + step].tolist())
            (values := np.concatenate([np.frombuffer(each, np.int64) for each in read])).sort()
            return values

        waiting = np.empty(0, np.int64)
        with closing(ordered_map(in_order, starts, core_count(limit=2), ahead=0)) as pieces:
            for start, fresh in zip(starts, pieces, strict=True):
                (values := np.concatenate([waiting, fresh])).sort(kind="stable")  # which only merges the two
                is_last = start + step >= len(blocks)
                ready = len(values) if is_last else np.searchsorted(values, blocks[start + step, 0], "right")
                waiting = values[ready:]
                yield values[:ready]


def repeated_values(arrays: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield those of some sorted values that equal the one before, in arrays that are not empty."""
    last = None
    for values in arrays:
        if len(repeated := values[np.append(values[0] == last, values[1:] == values[:-1])]):
            yield repeated
        last = values[-1]


def _working_bytes(batch: pa.RecordBatch) -> int:
    return batch.nbytes + batch.num_rows * _SCRATCH_BYTES


def _slices(batch: pa.RecordBatch, slice_bytes: int) -> Iterator[pa.RecordBatch]:
    step = max(1, batch.num_rows * slice_bytes // max(_working_bytes(batch), 1))
    return (batch.slice(start, step) for start in range(0, batch.num_rows, step))


def _sorted(batches: list[pa.RecordBatch], keys: Sequence[str], batch_bytes: int) -> Iterator[pa.RecordBatch]:
    order = stable_order(*_key_arrays(_concatenate([each.select([*{*keys}]) for each in batches]), keys))
    yield from _slices(_concatenate(batches, order), batch_bytes)


def _take(rows: pa.RecordBatch, order: np.ndarray, batch_bytes: int) -> Iterator[pa.RecordBatch]:
    step = max(1, rows.num_rows * batch_bytes // _working_bytes(rows))
    return (pc.take(rows, order[start : start + step], boundscheck=False) for start in range(0, len(order), step))


def _concatenate(batches: list[pa.RecordBatch], order: np.ndarray | None = None) -> pa.RecordBatch:
    """Empty the list into one batch, a column at a time: that frees the parts on the way, and stays in the cache."""
    schema = batches[0].schema
    columns = [[batch.column(index) for batch in batches] for index in range(len(schema))]
    batches.clear()
    whole = (pa.concat_arrays(columns.pop(0)) for _ in schema)
    arrays = whole if order is None else (pc.take(each, order, boundscheck=False) for each in whole)
    return pa.RecordBatch.from_arrays(list(arrays), schema=schema)


def _key_arrays(batch: pa.RecordBatch, keys: Sequence[str]) -> list[np.ndarray]:
    """Return two arrays for each key: whether it is NULL, and its value."""
    return [each for name in keys for each in (null_mask(batch.column(name)), to_numpy(batch.column(name), 0))]


def _first_key(batch: pa.RecordBatch, keys: Sequence[str]) -> tuple:
    """Return what `_key_at` would for the first row, without the cost of making the arrays."""
    values = (batch.column(name)[0].as_py() for name in keys)
    return tuple(each for value in values for each in (value is None, value or 0))


def _key_at(keys: list[np.ndarray], row: int) -> tuple:
    return tuple(key[row].item() for key in keys)
