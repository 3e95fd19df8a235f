"""Joins cells into lines of text. Ordinary numbers, which are most of the work, are printed many columns at a time."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tapservice.formats import packing
from tapservice.formats.overlap import map_ahead
from tapservice.formats.rows import Rows
from tapservice.formats.writers.cells import PRINTED_WITHOUT_EXPONENT, small_batches
from tapservice.metadata import Column

AsCells = Callable[[Column, pa.Array], pa.Array]

_THREADS = 2  # orjson holds the GIL, so a third would only wait
_VALUES_AT_ONCE = 1 << 16  # so that other requests wait only about 2 ms for the GIL
_FEWEST_ROWS = 64
_SMALLEST_ORDINARY = 1e-5  # below this, orjson and Arrow change to exponents at different sizes
_MOST_UNUSUAL = 0.05


def lines(
    rows: Rows, as_cells: AsCells, before: str, between: str, after: str, *, decimal_point: bool = True
) -> Iterator[bytes]:
    """Yield the rows, many at a time. A NULL cell is empty. `decimal_point` says how `as_cells` prints whole floats."""

    def encode(batch: pa.RecordBatch) -> bytes:
        if len(batch) < _FEWEST_ROWS:
            parts = list(map(as_cells, rows.columns, batch.columns))
        else:
            parts = list(_parts(rows.columns, batch, as_cells, between, decimal_point))
        text = pc.binary_join(packing.make_lists(_join(parts, between), np.array([len(batch)])), after + before)
        return b"".join((before.encode(), packing.cell_bytes(text), after.encode()))

    return map_ahead(encode, small_batches(rows), _THREADS)


def _join(parts: Sequence[pa.Array], between: str) -> pa.Array:
    return pc.binary_join_element_wise(*parts, between, null_handling="replace")


def _parts(
    columns: Sequence[Column], batch: pa.RecordBatch, as_cells: AsCells, between: str, decimal_point: bool
) -> Iterator[pa.Array]:
    """Yield the text of each run of numeric columns of one kind, and of each other column."""
    arrays = batch.columns
    unusual = [_unusual_cells(array, decimal_point) for array in arrays]

    def kind(index: int) -> str:
        if np.count_nonzero(unusual[index]) > _MOST_UNUSUAL * len(batch):
            return ""
        return "int64" if columns[index].type.is_integer else packing.NATIVE[columns[index].type].name

    for dtype, group in groupby(range(len(arrays)), kind):
        run = list(group)
        if not dtype:
            yield from (as_cells(columns[index], arrays[index]) for index in run)
            continue
        matrix = np.stack([packing.to_numpy(arrays[index], 0) for index in run], 1, dtype=dtype)
        step = 1 + _VALUES_AT_ONCE // len(run)
        text = pa.concat_arrays([_print_rows(matrix[row : row + step], between) for row in range(0, len(batch), step)])
        again = pa.array(np.logical_or.reduce([unusual[index] for index in run]))
        if again.true_count:
            cells = [as_cells(columns[index], arrays[index].filter(again)) for index in run]
            text = pc.replace_with_mask(text, again, _join(cells, between))
        yield text


def _unusual_cells(array: pa.Array, decimal_point: bool) -> np.ndarray:
    """Mark the cells that orjson might print otherwise than `to_text`."""
    if pa.types.is_integer(array.type):
        return packing.null_mask(array)
    if not pa.types.is_floating(array.type):
        return np.ones(len(array), bool)
    sizes = np.abs(packing.to_numpy(array, np.nan))
    with np.errstate(invalid="ignore"):
        ordinary = (sizes >= _SMALLEST_ORDINARY) & (sizes < PRINTED_WITHOUT_EXPONENT)
        return ~(ordinary | (sizes == 0) if decimal_point else ordinary & (sizes != np.trunc(sizes)))


def _print_rows(matrix: np.ndarray, between: str) -> pa.Array:
    """Cut the rows out of a JSON array. orjson gives the same digits as Arrow in a quarter of the time."""
    import orjson

    text = orjson.dumps(matrix, option=orjson.OPT_SERIALIZE_NUMPY)
    if between != ",":
        text = text.replace(b",", between.encode())
    ends = np.flatnonzero(np.frombuffer(text, np.uint8) == ord("]"))[:-1]
    starts = np.concatenate(([len("[[")], ends[:-1] + len(f"]{between}[")))
    return packing.cells_at(text, starts, ends - starts).cast(pa.binary()).view(pa.string())
