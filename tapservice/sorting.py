"""A stable sort of any number of rows in bounded memory.

Rows that outgrow the memory are written as sorted runs, cut into small blocks. Reading all blocks in the order of
their first keys merges the runs, one range of keys at a time. The ranges follow the data, so clustered or equal keys
do no harm.
"""

import os
import tempfile
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa

from tapservice.errors import LimitError, when_disk_is_full
from tapservice.formats.packing import null_mask, to_numpy

_FAN_IN = 64  # runs that are merged at once; each holds back one block
_SCRATCH_BYTES = 40  # per row, to find the order
_BATCH_BYTES = 4 * 2**20
_POSITION = "\0position"  # of a row in the input; it breaks ties between runs


@dataclass(frozen=True)
class _Block:
    first_key: tuple
    offset: int
    size: int


class _SpillFile:
    """Blocks of rows in a file without a name, which the system removes however the process ends."""

    def __init__(self, folder: Path, schema: pa.Schema, keys: Sequence[str]) -> None:
        self._folder, self._schema, self._keys = folder, schema, keys
        self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        self.runs: list[list[_Block]] = []

    def write_run(self, batches: Iterable[pa.RecordBatch]) -> None:
        self.runs.append([self._write(batch) for batch in batches])

    def _write(self, batch: pa.RecordBatch) -> _Block:
        data = memoryview(batch.serialize())
        block = _Block(_key_at(_key_arrays(batch.slice(0, 1), self._keys), 0), self._file.tell(), len(data))
        no_room = LimitError(
            f"The disk that holds {self._folder} has no room for the rows that are being sorted. "
            "Free some space, or raise COSMOTAP_MEMORY_MB so that they fit in memory."
        )
        with when_disk_is_full(no_room):
            while data:
                data = data[self._file.write(data) :]
        return block

    def read(self, block: _Block) -> pa.RecordBatch:
        data = os.pread(self._file.fileno(), block.size, block.offset)
        return pa.ipc.read_record_batch(pa.py_buffer(data), self._schema)

    def close(self) -> None:
        self._file.close()


def _run_bytes(memory_bytes: int) -> int:
    # Sorting holds a run twice, and the reader needs its share. Arrow's text columns end at 2 GB.
    return min(memory_bytes // 4, 2**30)


def copies_on_disk(size: int, memory_bytes: int) -> int:
    """Return how often a sort of so many bytes has its rows on disk at once: twice while runs are merged into runs."""
    runs = size / _run_bytes(memory_bytes)
    return 0 if runs <= 1 else 1 if runs <= _FAN_IN else 2


class Sorter:
    """Collects batches, then gives their rows back by `keys`, NULLs last. Without keys they keep their order."""

    def __init__(self, keys: Sequence[str], memory_bytes: int, folder: Path) -> None:
        self._keys = tuple(keys)
        self._folder = folder
        self._run_bytes = _run_bytes(memory_bytes)
        self._block_bytes = min(self._run_bytes // (2 * _FAN_IN), _BATCH_BYTES)
        self._held: list[pa.RecordBatch] = []
        self._held_bytes = 0
        self._spilled_rows = 0
        self._spill: _SpillFile | None = None

    def add(self, batch: pa.RecordBatch) -> None:
        for part in _slices(batch, self._run_bytes // 4):
            if self._held_bytes >= self._run_bytes:
                (self._spill_held if self._keys else self._spill_as_they_are)()
            self._held.append(part)
            self._held_bytes += _weight(part)

    def batches(self) -> Iterator[pa.RecordBatch]:
        """Yield the rows in order, once."""
        batch_bytes = min(self._run_bytes // 8, _BATCH_BYTES)
        if not self._keys:
            spilled = (self._spill.read(block) for run in self._spill.runs for block in run) if self._spill else ()
            for batch in chain(spilled, self._held):
                yield from _slices(batch, batch_bytes)
        elif self._spill:
            self._spill_held()
            while len(self._spill.runs) > _FAN_IN:
                self._merge_level(self._spill)
            for batch in self._merge(self._spill, self._spill.runs, batch_bytes):
                yield batch.drop_columns([_POSITION])
        elif self._held:
            rows = _concatenate(self._held)
            yield from _pieces(rows, _order(_key_arrays(rows, self._keys), rows.num_rows), batch_bytes)
        self.close()

    def close(self) -> None:
        self._held.clear()
        if self._spill:
            self._spill.close()

    def _spill_as_they_are(self) -> None:
        self._spill = self._spill or _SpillFile(self._folder, self._held[0].schema, ())
        self._spill.write_run(self._held)
        self._held, self._held_bytes = [], 0

    def _spill_held(self) -> None:
        rows = _concatenate(self._held)
        order = _order(_key_arrays(rows, self._keys), rows.num_rows)
        rows = rows.append_column(_POSITION, pa.array(self._spilled_rows + np.arange(rows.num_rows)))
        self._schema = rows.schema
        self._spill = self._spill or self._new_spill()
        self._spill.write_run(_pieces(rows, order, self._block_bytes))
        self._spilled_rows += rows.num_rows
        self._held_bytes = 0

    def _new_spill(self) -> _SpillFile:
        return _SpillFile(self._folder, self._schema, (*self._keys, _POSITION))

    def _merge_level(self, source: _SpillFile) -> None:
        """Make fewer and longer runs."""
        self._spill = self._new_spill()
        try:
            for start in range(0, len(source.runs), _FAN_IN):
                self._spill.write_run(self._merge(source, source.runs[start : start + _FAN_IN], self._block_bytes))
        finally:
            source.close()

    def _merge(self, spill: _SpillFile, runs: list[list[_Block]], piece_bytes: int) -> Iterator[pa.RecordBatch]:
        blocks = sorted((block for run in runs for block in run), key=lambda block: block.first_key)
        pool: list[pa.RecordBatch] = []
        fresh_bytes = 0
        for block, following in zip(blocks, [*blocks[1:], None], strict=True):
            pool.append(spill.read(block))
            fresh_bytes += _weight(pool[-1])
            if following is None or fresh_bytes >= self._run_bytes // 2:
                yield from self._drain(pool, following, piece_bytes)
                fresh_bytes = 0

    def _drain(self, pool: list[pa.RecordBatch], unread: _Block | None, piece_bytes: int) -> Iterator[pa.RecordBatch]:
        """Take from the pool the rows that come before every unread one."""
        rows = _concatenate(pool)
        keys = _key_arrays(rows, (*self._keys, _POSITION))
        order = _order(keys, rows.num_rows)
        ready = bisect_left(order, unread.first_key, key=lambda row: _key_at(keys, row)) if unread else len(order)
        yield from _pieces(rows, order[:ready], piece_bytes)
        pool.append(rows.take(order[ready:]))


def _weight(batch: pa.RecordBatch) -> int:
    return batch.nbytes + batch.num_rows * _SCRATCH_BYTES


def _slices(batch: pa.RecordBatch, slice_bytes: int) -> Iterator[pa.RecordBatch]:
    step = max(1, batch.num_rows * slice_bytes // max(_weight(batch), 1))
    return (batch.slice(start, step) for start in range(0, batch.num_rows, step))


def _concatenate(batches: list[pa.RecordBatch]) -> pa.RecordBatch:
    """Empty the list into one batch, a column at a time so that the parts can be freed on the way."""
    schema = batches[0].schema
    columns = [[batch.column(index) for batch in batches] for index in range(len(schema))]
    batches.clear()
    return pa.RecordBatch.from_arrays([pa.concat_arrays(columns.pop(0)) for _ in schema], schema=schema)


def _key_arrays(batch: pa.RecordBatch, keys: Sequence[str]) -> list[np.ndarray]:
    """Return two arrays for each key: whether it is NULL, and its value."""
    return [each for name in keys for each in (null_mask(batch.column(name)), to_numpy(batch.column(name), 0))]


def _key_at(keys: list[np.ndarray], row: int) -> tuple:
    return tuple(key[row].item() for key in keys)


def _order(keys: list[np.ndarray], count: int) -> np.ndarray:
    """Return the rows' numbers in the stable order of the keys."""
    keys = [key for key in keys if key.min() != key.max()]
    packed, bits = np.arange(count), count.bit_length()
    # Integers that fit in one word with the row's number are sorted several times faster.
    for key in reversed(keys):
        if key.dtype.kind == "f" or bits + (width := (int(key.max()) - int(key.min())).bit_length()) > 63:
            return np.lexsort(keys[::-1])
        packed |= (key.astype(np.int64) - int(key.min())) << bits
        bits += width
    packed.sort()
    return packed & (1 << count.bit_length()) - 1


def _pieces(rows: pa.RecordBatch, order: np.ndarray, piece_bytes: int) -> Iterator[pa.RecordBatch]:
    step = max(1, rows.num_rows * piece_bytes // _weight(rows))
    for start in range(0, len(order), step):
        yield rows.take(order[start : start + step])
