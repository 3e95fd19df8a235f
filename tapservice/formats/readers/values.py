"""Converts a file's values to our few types, without loss."""

import math
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tapservice.errors import InputError
from tapservice.formats import packing
from tapservice.formats.arrays import arraysize_of, cell_shape, fixed_count, is_variable
from tapservice.formats.rows import ARROW_TYPES
from tapservice.metadata import Column, DataType

UNDECLARED_SIZE = "?*"  # lists that count as arrays of fixed size if they prove to be equally long
_TYPES = {
    DataType.BOOLEAN: (pa.bool_(),),
    DataType.SMALLINT: (pa.int8(), pa.uint8(), pa.int16()),
    DataType.INTEGER: (pa.uint16(), pa.int32()),
    DataType.BIGINT: (pa.uint32(), pa.int64(), pa.uint64()),
    DataType.REAL: (pa.float16(), pa.float32()),
    DataType.DOUBLE: (pa.float64(),),
    DataType.TEXT: (pa.null(), pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary()),
}
_NO_VALUE = pa.array(["", "nan", "null", "?"])
_TRUTHS, _FALSEHOODS = pa.array(["t", "true", "1"]), pa.array(["f", "false", "0"])
_BIGINT_DIGITS, _DOUBLE_DIGITS = 18, 15


def unsupported(name: str, what: object) -> InputError:
    return InputError(
        f"the column {name} holds {what}, but a table can hold only numbers, booleans, arrays of those, and text. "
        "Convert the column or leave it out."
    )


def arrow_column(name: str, stored: pa.DataType) -> Column:
    """Return the column that can hold every value of an Arrow type."""
    if pa.types.is_dictionary(stored) and not _is_list(stored.value_type):
        return arrow_column(name, stored.value_type)
    if _is_list(stored):
        inner = arrow_column(name, stored.value_type)
        if inner.type is DataType.TEXT:
            raise unsupported(name, "arrays of text")
        fixed = pa.types.is_fixed_size_list(stored) and not is_variable(inner)
        size = arraysize_of((stored.list_size, *cell_shape(inner))) if fixed else UNDECLARED_SIZE
        return replace(inner, arraysize=size)
    if pa.types.is_timestamp(stored) or pa.types.is_date(stored):
        return Column(name, DataType.TEXT, xtype="timestamp")
    if pa.types.is_decimal(stored):
        if not stored.scale and stored.precision <= _BIGINT_DIGITS:
            return Column(name, DataType.BIGINT)
        return Column(name, DataType.DOUBLE if stored.precision <= _DOUBLE_DIGITS else DataType.TEXT)
    if pa.types.is_time(stored) or pa.types.is_fixed_size_binary(stored):
        return Column(name, DataType.TEXT)
    for kind, members in _TYPES.items():
        if stored in members:
            return Column(name, kind, unsigned=stored == pa.uint64())
    raise unsupported(name, f"values of the type {stored}")


def numpy_column(name: str, dtype: np.dtype, shape: tuple[int, ...] = ()) -> Column:
    if dtype.kind in "SU" and not shape:
        return Column(name, DataType.TEXT)
    if dtype.kind not in "biuf" or dtype.itemsize > 8 or 0 in shape:
        raise unsupported(name, f"{'arrays' if shape else 'values'} of the type {dtype}")
    return replace(arrow_column(name, pa.from_numpy_dtype(dtype.newbyteorder("="))), arraysize=arraysize_of(shape))


def flat_array(values: np.ndarray, missing: np.ndarray | None = None) -> pa.Array:
    native = np.ascontiguousarray(values, values.dtype.newbyteorder("=")).reshape(-1)
    return pa.array(native, mask=None if missing is None else missing.reshape(-1))


def group_cells(elements: pa.Array, column: Column, counts: np.ndarray | None = None) -> pa.Array:
    """Group flat values into the column's cells."""
    if not column.arraysize:
        return elements
    if counts is None:
        return pa.FixedSizeListArray.from_arrays(elements, fixed_count(column))
    return packing.make_lists(elements, counts)


def logical_values(letters: np.ndarray, name: str) -> pa.Array:
    """Read booleans that are stored as letters."""
    true, false, null = (np.isin(letters, list(each)) for each in (b"Tt1", b"Ff0", b"\0 ?"))
    if not (true | false | null).all():
        raise ValueError(f"the column {name} holds a byte that is no boolean")
    return flat_array(true, null)


def decode_text(cells: pa.Array) -> pa.Array:
    """Read bytes up to their first zero: as UTF-8 if they are that, else as Latin-1."""
    cells = cells.cast(pa.large_binary())
    if b"\0" in bytes(packing.cell_bytes(cells)):
        cells = pc.replace_substring_regex(cells, r"(?s)\x00.*", "")
    try:
        return cells.cast(pa.string())
    except pa.ArrowInvalid:
        return pa.array([cell and _decode(cell) for cell in cells.to_pylist()], pa.string())


def _decode(cell: bytes) -> str:
    """Cells are decoded one by one: a fixed width may have cut a character in one, and the others must not suffer."""
    try:
        return cell.decode()
    except UnicodeDecodeError:
        return cell.decode("latin-1")


def null_if(array: pa.Array, null: object) -> pa.Array:
    """Replace the value `null` with NULL."""
    return pc.if_else(pc.equal(array, null), pa.scalar(None, array.type), array)


def parse(column: Column, text: pa.Array, rows: range | np.ndarray) -> pa.Array:
    """Read numbers or booleans of the column's type. `rows` gives each value's row, from 0."""
    words = pc.ascii_lower(pc.ascii_trim_whitespace(text))
    words = pc.if_else(pc.is_in(words, _NO_VALUE), pa.scalar(None, pa.string()), words)
    try:
        return _parse_words(column, words)
    except pa.ArrowInvalid:
        pass
    good, bad = 0, len(words)
    while bad - good > 1:
        middle = (good + bad) // 2
        try:
            _parse_words(column, words[good:middle])
            good = middle
        except pa.ArrowInvalid:
            bad = middle
    raise InputError(
        f"row {rows[good] + 1} has {text[good].as_py()[:60]!r} in the column {column.name}, which is not a value of "
        f"the type {column.type}. Mend the value, or the column's type."
    )


def _parse_words(column: Column, words: pa.Array) -> pa.Array:
    kind = column.type
    if kind is DataType.BOOLEAN:
        true = pc.is_in(words, _TRUTHS)
        if true.true_count + pc.is_in(words, _FALSEHOODS).true_count + words.null_count != len(words):
            raise pa.ArrowInvalid("not a boolean")
        return packing.with_nulls(true, packing.null_mask(words))
    values = pc.ascii_ltrim(words, "+").cast(pa.uint64() if column.unsigned else ARROW_TYPES[kind])
    if (
        kind.is_float
        and pc.is_inf(values).true_count
        and pc.match_substring(words, "inf").true_count != pc.is_inf(values).true_count
    ):
        raise pa.ArrowInvalid("too large")
    return values


def apply_mask(array: pa.Array, mask: pa.Array) -> pa.Array:
    """Apply one of astropy's mask columns, which marks whole cells or each of their elements."""
    if _is_list(mask.type):
        return packing.make_lists(apply_mask(array.flatten(), mask.flatten()), packing.list_lengths(array))
    return packing.with_nulls(array, packing.to_numpy(mask, False))


def cast_to_column(column: Column, array: pa.Array) -> pa.Array:
    """Cast to the column's Arrow type, with NULL for NaN."""
    if not column.arraysize:
        return _conform_scalars(column, array)
    is_regular = pa.types.is_fixed_size_list(array.type) and not (array.null_count or _is_list(array.type.value_type))
    if is_regular and not is_variable(column) and (size := fixed_count(column)) == array.type.list_size:
        offsets = np.arange(0, (len(array) + 1) * size, size, dtype=np.int32)
        return pa.ListArray.from_arrays(offsets, _conform_scalars(column, array.flatten()))
    counts, elements = packing.list_lengths(array), array.flatten()
    while _is_list(elements.type):
        counts = np.diff(packing.offsets_from(packing.list_lengths(elements))[packing.offsets_from(counts)])
        elements = elements.flatten()
    missing = packing.null_mask(array)
    if not is_variable(column) and (wrong := counts[~missing] != fixed_count(column)).any():
        raise InputError(
            f"the column {column.name} is declared as arrays of size {column.arraysize}, but one has "
            f"{counts[~missing][wrong][0]} values. Mend the row, or the declaration."
        )
    return packing.make_lists(_conform_scalars(column, elements), counts, missing)


def _conform_scalars(column: Column, array: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(array.type):
        # Polars writes dictionaries of views, which Arrow cannot expand.
        is_view = array.type.value_type == pa.string_view()
        array = (array.dictionary.cast(pa.string()) if is_view else array.dictionary).take(array.indices)
    if pa.types.is_timestamp(array.type):
        return pc.replace_substring(array.cast(pa.timestamp(array.type.unit)).cast(pa.string()), " ", "T")
    if array.type == pa.uint64() and column.unsigned:
        return array.view(pa.int64())
    if array.type == pa.uint64() and (largest := pc.max(array).as_py() or 0) >= 1 << 63:
        raise InputError(
            f"the column {column.name} holds {largest}, more than the largest integer that can be stored, "
            f"{(1 << 63) - 1}. Save the column as text, or as signed integers."
        )
    if pa.types.is_decimal(array.type) and column.type.is_float:
        array = array.cast(pa.string())  # the direct cast can miss the nearest double
    try:
        array = array if array.type == ARROW_TYPES[column.type] else array.cast(ARROW_TYPES[column.type])
    except pa.ArrowInvalid:
        raise unsupported(column.name, "bytes that are not text") from None
    if column.type.is_float and math.isnan((numbers := packing.to_numpy(array, 0)).min(initial=0)):
        return packing.with_nulls(array, np.isnan(numbers))
    return array


def _is_list(stored: pa.DataType) -> bool:
    return pa.types.is_list(stored) or pa.types.is_large_list(stored) or pa.types.is_fixed_size_list(stored)
