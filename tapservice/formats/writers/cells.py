"""Formats values as text, a column at a time, for all the text formats."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tapservice.errors import CosmotapError
from tapservice.formats import packing
from tapservice.formats.arrays import cell_shape, fixed_count, is_variable
from tapservice.formats.rows import Rows, sliced
from tapservice.metadata import Column, DataType

OVERFLOW_NOTE = "A row limit cut this result short."
_VALUES_AT_ONCE = 1 << 18
PRINTED_WITHOUT_EXPONENT = 1e10


@dataclass(frozen=True)
class TextStyle:
    true: str = "true"
    false: str = "false"
    nan: str = "NaN"
    infinity: str = "Inf"
    minus_infinity: str = "-Inf"
    null_element: str = "NaN"
    decimal_point: bool = True  # write 3.0, not 3, for readers that guess types
    brackets: bool = False  # write arrays as JSON does, not with spaces


def small_batches(rows: Rows) -> Iterator[pa.RecordBatch]:
    """Yield batches that are neither empty nor so large that a copy of them would matter."""
    row_values = len(rows.columns) + sum(fixed_count(each) for each in rows.columns if each.arraysize)
    return sliced(rows.batches, 1 + _VALUES_AT_ONCE // row_values)


def public_message(error: Exception) -> str:
    if isinstance(error, CosmotapError):
        return str(error)
    return "The service failed while it was sending the result, which is incomplete. Try again, or tell its operator."


def to_text(column: Column, array: pa.Array, style: TextStyle) -> pa.Array:
    """Return the values as text. NULLs stay NULL, and floats get the fewest digits that read back exactly."""
    if not column.arraysize:
        return _scalars_to_text(column.type, array, style)
    cells = _scalars_to_text(column.type, array.flatten(), style).fill_null(style.null_element)
    counts, missing = packing.list_lengths(array), packing.null_mask(array)
    if not style.brackets:
        return pc.binary_join(packing.make_lists(cells, counts, missing), " ")
    for size in () if is_variable(column) else reversed(cell_shape(column)[1:]):
        cells = _bracket(packing.make_lists(cells, np.full(len(cells) // size, size)))
        counts = counts // size
    return _bracket(packing.make_lists(cells, counts, missing))


def _bracket(lists: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise("[", pc.binary_join(lists, ","), "]", "")


def _scalars_to_text(kind: DataType, array: pa.Array, style: TextStyle) -> pa.Array:
    if kind is DataType.BOOLEAN:
        return pc.if_else(array, style.true, style.false)
    text = array.cast(pa.string())
    if not kind.is_float:
        return text
    values = packing.to_numpy(array, 0.5)
    if not np.isfinite(values).all():
        text = pc.if_else(np.isnan(values), style.nan, text)
        text = pc.if_else(values == np.inf, style.infinity, text)
        text = pc.if_else(values == -np.inf, style.minus_infinity, text)
    if style.decimal_point:
        with np.errstate(invalid="ignore"):
            whole = (values == np.trunc(values)) & (np.abs(values) < PRINTED_WITHOUT_EXPONENT)
        if whole.any():
            text = change_where(text, whole, lambda cells: pc.binary_join_element_wise(cells, ".0", ""))
    return text


def change_where(text: pa.Array, chosen: pa.Array | np.ndarray, change: Callable[[pa.Array], pa.Array]) -> pa.Array:
    """Apply `change` to the chosen cells, which costs little if they are few."""
    mask = pa.array(chosen) if isinstance(chosen, np.ndarray) else chosen.fill_null(False)
    return pc.replace_with_mask(text, mask, change(text.filter(mask))) if mask.true_count else text
