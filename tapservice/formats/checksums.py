"""Computes the checksum of a set of rows. docs/checksums.md defines it, and published values forbid any change."""

from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from tapservice.formats import packing
from tapservice.formats.rows import arrow_type, sliced
from tapservice.metadata import Column

SCHEME = "rows1"
_WORD = np.dtype("<u8")
_MULTIPLIER, _SHIFT = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)
_START = np.uint64(0x243F6A8885A308D3), np.uint64(0x13198A2E03707344)
_NULL = np.uint64(0xA4093822299F31D0), np.uint64(0x082EFA98EC4E6C89)
_FINAL_ROUNDS = 4
_ROWS_AT_ONCE = 16_384  # few enough for the state to stay in the processor's cache
_MASKS = np.array([(1 << 8 * size) - 1 for size in range(9)], _WORD)

_Pairs = tuple[np.ndarray, np.ndarray | None]  # the two words of each value; None if every second word is 0


class RowChecksum:
    """Sums a hash of each row, so neither their order nor their batches matter. It finds accidents, not forgery."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self._types = [arrow_type(each) for each in columns]
        self._sums = np.zeros(2, _WORD)
        self.row_count = 0

    def add(self, batch: pa.RecordBatch) -> None:
        """Count these rows. Their columns are taken by position."""
        for rows in sliced([batch], _ROWS_AT_ONCE):
            typed = zip(rows.columns, self._types, strict=True)
            values = (_pairs(array if array.type == wanted else array.cast(wanted)) for array, wanted in typed)
            self._sums += np.array([each.sum() for each in _hashes(values, rows.num_rows)])
        self.row_count += batch.num_rows

    def hexdigest(self) -> str:
        return _written(self._sums)


def sum_of(*checksums: str) -> str:
    """Return the checksum of several sets of rows together, or nothing if that of one is not known."""
    parts = [each.partition(":") for each in checksums]
    if any(scheme != SCHEME for scheme, _, _ in parts):
        return ""
    words = np.array([[int(digits[:16], 16), int(digits[16:], 16)] for _, _, digits in parts], _WORD)
    return _written(words.sum(axis=0))


def _written(sums: np.ndarray) -> str:
    return f"{SCHEME}:{int(sums[0]):016x}{int(sums[1]):016x}"


def _hashes(columns: Iterable[_Pairs], count: int) -> tuple[np.ndarray, np.ndarray]:
    a, b = (np.full(count, each) for each in _START)
    shifted = np.empty_like(a)

    def mix() -> None:
        nonlocal a, b
        a *= _MULTIPLIER
        a ^= np.right_shift(a, _SHIFT, out=shifted)
        b += a
        a, b = b, a

    for first, second in columns:
        a += first
        if second is not None:
            b += second
        mix()
    for _ in range(_FINAL_ROUNDS):
        mix()
    return a, b


def _pairs(array: pa.Array) -> _Pairs:
    missing = packing.null_mask(array) if array.null_count else None
    second: np.ndarray | None = None
    if pa.types.is_floating(array.type):
        with np.errstate(invalid="ignore"):  # a signalling NaN
            doubles = (array.to_numpy(zero_copy_only=False) + 0.0).astype(np.float64, copy=False)  # -0 + 0 is 0
        first, missing = doubles.view(_WORD), np.isnan(doubles)
    elif pa.types.is_list(array.type):
        counts = packing.list_lengths(array)
        first, second = _sequences(_pairs(array.flatten()), counts, counts)
    elif pa.types.is_string(array.type):
        first, second = _texts(array)
    else:
        integers = packing.to_numpy(array, False if pa.types.is_boolean(array.type) else 0)
        first = integers.astype(np.int64, copy=False).view(_WORD)
    if missing is None or not missing.any():
        return first, second
    return np.where(missing, _NULL[0], first), np.where(missing, _NULL[1], np.uint64(0) if second is None else second)


def _texts(array: pa.Array) -> _Pairs:
    offsets = packing.offsets_of(array).astype(np.int64)
    sizes = np.diff(offsets)
    counts = (sizes + 7) // 8
    skipped = 8 * packing.ranks(counts)
    starts, left = np.repeat(offsets[:-1] - offsets[0], counts) + skipped, np.repeat(sizes, counts) - skipped
    words = packing.gather(b"".join([packing.cell_bytes(array), bytes(8)]), starts, _WORD)
    return _sequences((words & _MASKS[np.minimum(left, 8)], None), counts, sizes)


def _sequences(elements: _Pairs, counts: np.ndarray, lengths: np.ndarray) -> _Pairs:
    """Return the pair of each run of `counts` elements: the hash of its length, plus those of its numbered elements."""
    places, edges = packing.ranks(counts).view(_WORD), packing.offsets_from(counts)
    totals = _hashes([(lengths.astype(_WORD), None)], len(lengths))
    for total, hashes in zip(totals, _hashes([(places, None), elements], len(places)), strict=True):
        total += np.diff(np.concatenate([np.zeros(1, _WORD), hashes.cumsum()])[edges])
    return totals
