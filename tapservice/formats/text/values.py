"""Parses records into typed values, and collects the statistics that decide each column's final type."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from tapservice.formats.text.files import COPY_AGAIN
from tapservice.formats.text.options import TextOptions
from tapservice.formats.text.patterns import ANY_NUMBER, INTEGER, NULLS, NUMERIC_NULLS, grouped_pattern, number_pattern
from tapservice.formats.text.records import Records
from tapservice.metadata import DataType

_ID_NAME = re.compile(r"id$", re.IGNORECASE)
_MASS_NAME = re.compile(r"mass|(^|_)m_?(vir|tot|bound|halo|star|gas|peak|acc|crit|mean|\d{3,4}[bcm]?)(_|$)", re.I)
# As float32, a right ascension would move by up to 0.05 arcseconds.
_SKY_NAME = re.compile(r"_?(ra|dec?)_?(j2000|icrs|deg)?", re.IGNORECASE)
_INTEGER_BITS = {DataType.SMALLINT: 15, DataType.INTEGER: 31, DataType.BIGINT: 63}
_POWERS_OF_TEN = np.array([float(f"1e{-exponent}") for exponent in range(-64, 64)])


def usual_type(name: str) -> DataType | None:
    """Return the narrowest type for a name: ids outgrow 32 bits, and masses are floats however they are written."""
    if _ID_NAME.search(name):
        return DataType.BIGINT
    if _SKY_NAME.fullmatch(name):
        return DataType.DOUBLE
    return DataType.REAL if _MASS_NAME.search(name) else None


def fits_real(values: np.ndarray) -> bool:
    """Tell whether each double survives being stored as a float32 and printed with its original number of digits."""
    with np.errstate(all="ignore"):
        error = np.abs(values.astype(np.float32) - values)
        inexact = error > 0  # false for NaN and infinity
        if not inexact.all():
            values, error = values[inexact], error[inexact]
        # The finest decimal place that survives so large an error must be no finer than the value's last digit.
        # A tie may have been printed either way, so the double's own rounding must not tip it.
        sizes = np.abs(values)
        exponent = np.ceil(np.log10(2 * error - sizes * 2.2205e-16))
        if len(exponent) and not (exponent.min() >= -64 and exponent.max() < 64):
            return False
        digits = sizes * _POWERS_OF_TEN.take(exponent.astype(np.intp) + 64)
        return bool(digits.max(initial=0) < 1e15 and (np.abs(digits - np.rint(digits)) <= digits * 5e-16).all())


@dataclass
class ColumnStats:
    """Statistics of one column's values, over one block or over all blocks so far."""

    numbers: int = 0
    words: int = 0
    first_word: tuple[str, str] | None = None  # its file and line, and the word
    largest: float = 0
    floats: bool = False  # some number was not written as an integer
    fractions: bool = False  # some number is no exact integer
    needs_double: bool = False
    too_long: bool = False  # no numeric type holds some integer
    only_booleans: bool = True
    only_ascii: bool = True

    def add(self, other: "ColumnStats") -> None:
        self.numbers += other.numbers
        self.words += other.words
        self.first_word = self.first_word or other.first_word
        self.largest = max(self.largest, other.largest)
        self.floats |= other.floats
        self.fractions |= other.fractions
        self.needs_double |= other.needs_double
        self.too_long |= other.too_long
        self.only_booleans &= other.only_booleans
        self.only_ascii &= other.only_ascii


class ColumnParser:
    """Parses one column, block by block. Threads share `parse_as`, which affects only how fast a block is read."""

    def __init__(self, name: str, least: DataType | None, options: TextOptions) -> None:
        self.name = name
        self.least = least
        self.options = options
        self.stats = ColumnStats()
        self._wants_float = least is not None and least.is_float
        self._wants_integer = least is not None and least.is_integer
        self.parse_as = pa.string() if least is DataType.TEXT else pa.float64() if self._wants_float else pa.int64()

    @property
    def final_type(self) -> DataType:
        stats = self.stats
        if self.least is DataType.TEXT or stats.too_long:
            return DataType.TEXT
        if stats.words:
            return DataType.BOOLEAN if stats.only_booleans and not stats.numbers else DataType.TEXT
        if self._wants_float or (stats.fractions if self._wants_integer else stats.floats):
            return DataType.DOUBLE if stats.needs_double or self.least is DataType.DOUBLE else DataType.REAL
        if self.least is None and not stats.numbers:
            return DataType.DOUBLE
        least = _INTEGER_BITS[self.least or DataType.INTEGER]
        fitting = (kind for kind, bits in _INTEGER_BITS.items() if bits >= least and stats.largest < 2**bits)
        return next(fitting, DataType.BIGINT)

    def parse(self, values: pa.Array, records: Records) -> tuple[pa.Array, ColumnStats]:
        stats = ColumnStats()
        if pa.types.is_string(values.type):
            values = self._from_text(values, records, stats)
        if pa.types.is_string(values.type):
            stats.only_ascii = pc.all(pc.string_is_ascii(values), min_count=0).as_py()
            return values, stats
        numbers = values.drop_null().to_numpy()
        if pa.types.is_floating(values.type):
            if np.isnan(numbers).any():
                return self.parse(pc.if_else(pc.is_nan(values), None, values), records)
            stats.floats = len(numbers) > 0
            if self._wants_integer:
                stats.fractions = not ((numbers == np.rint(numbers)) & (np.abs(numbers) < 2**53)).all()
        if len(numbers):
            stats.numbers = len(numbers)
            stats.largest = max(-float(numbers.min()), float(numbers.max()))
            if not self.stats.needs_double and (stats.floats or stats.largest > 2**24):
                stats.needs_double = not fits_real(numbers.astype(np.float64, copy=False))
        return values, stats

    def _from_text(self, text: pa.Array, records: Records, stats: ColumnStats) -> pa.Array:
        """Return numbers if every value is one, else the text."""
        trimmed = pc.utf8_trim_whitespace(text)
        text = trimmed if records.layout.padded else text
        if self.least is DataType.TEXT:
            return self._null_if_in(NULLS, text, trimmed)
        plain = self._null_if_in(NUMERIC_NULLS, trimmed, trimmed)
        decimal = records.layout.decimal
        if not records.has_hexadecimal and (numbers := self._cast_plain(plain, decimal)) is not None:
            return numbers

        self.parse_as = pa.string()
        plain = pc.replace_substring(plain, "−", "-")
        if self.options.decimal:
            ungrouped = pc.replace_substring_regex(plain, f"[^0-9{decimal}+-]", "")
            plain = pc.if_else(_matches(plain, grouped_pattern(decimal)), ungrouped, plain)
        is_word = pc.invert(_matches(plain, number_pattern(decimal)))
        if decimal == "," and pc.any(is_word).as_py():
            # A point is harmless where it cannot mark thousands, as in 1.5e12.
            is_clear = pc.and_not(_matches(plain, number_pattern(".")), _matches(plain, grouped_pattern(",")))
            is_word = pc.and_not(is_word, is_clear)
        if pc.any(is_word).as_py():
            row = pc.index(is_word, True).as_py()
            stats.first_word = (f"{records.layout.file.label}, line {records.lines[row]}", trimmed[row].as_py())
            # Numbers in another notation count as numbers too, so that a column of them is not taken for text.
            stats.numbers = pc.sum(_matches(plain, rf"{ANY_NUMBER}|\([0-9.,]+\)|[0-9.,]+-")).as_py()
            stats.words = pc.sum(is_word).as_py()
            stats.only_booleans = pc.all(_matches(plain, "(?i:true|false)")).as_py()
            return self._null_if_in(NULLS, text, trimmed)
        numbers = self._cast_unusual(pc.utf8_ltrim(pc.replace_substring(plain, decimal, "."), "+"))
        stats.too_long = numbers is None
        return self._null_if_in(NULLS, text, trimmed) if numbers is None else numbers

    def _null_if_in(self, nulls: Sequence[str], text: pa.Array, trimmed: pa.Array) -> pa.Array:
        return pc.if_else(pc.is_in(trimmed, pa.array([*nulls, *self.options.null_values])), None, text)

    def _cast_plain(self, text: pa.Array, decimal: str) -> pa.Array | None:
        """Cast numbers that Arrow's parser can read as they are, and let it parse later blocks directly."""
        if decimal == ",":
            if pc.any(pc.match_substring(text, ".")).as_py():
                return None
            text = pc.replace_substring(text, ",", ".")
        numbers = None if self._wants_float else _cast(text, pa.int64())
        # Integers that did not parse, and ids written as 12.0, need a closer look to stay exact.
        if numbers is None and (
            self._wants_float or not (self._wants_integer or pc.all(_matches(text, INTEGER)).as_py())
        ):
            numbers = _cast(text, pa.float64())
        if numbers is not None and numbers.null_count < len(numbers) and self.parse_as != pa.float64():
            self.parse_as = numbers.type
        return numbers

    def _cast_unusual(self, text: pa.Array) -> pa.Array | None:
        """Cast valid numbers in any notation. Return None for integers that would lose digits."""
        if self._wants_integer:
            text = pc.replace_substring_regex(text, r"^(-?\d+)\.0*$", r"\1")
        if not self._wants_float and pc.all(_matches(text, INTEGER), min_count=0).as_py():
            if (integers := _cast(text, pa.int64())) is not None:
                return integers
            if self._wants_integer or not pc.all(_matches(text, r"-?\d{1,15}0*")).as_py():
                return None
        text = pc.replace_substring(pc.ascii_lower(text), "d", "e")
        floats = _cast(text, pa.float64())
        if floats is None:
            floats = pc.replace_substring_regex(text, r"(\d)([+-])", r"\1e\2").cast(pa.float64())
        return floats


def parse_records(records: Records, parsers: Sequence[ColumnParser]) -> list[tuple[pa.Array, ColumnStats]]:
    as_text = [pa.string()] * len(parsers)
    # Arrow would read 0x10 as 16.
    types = as_text if records.has_hexadecimal else [parser.parse_as for parser in parsers]
    options = parsers[0].options
    table = _read(records, types, options)
    if table is None and records.trim_trailing_delimiters():
        table = _read(records, types, options)
    if table is None:
        table = _read(records, as_text, options)
    if table is None or table.num_rows != len(records.lines):
        raise records.layout.file.error(
            records.lines[0], f"the quotation marks in or below this line do not pair up. Mend them. {COPY_AGAIN}"
        )
    return [
        parser.parse(column.combine_chunks(), records) for parser, column in zip(parsers, table.columns, strict=True)
    ]


def _read(records: Records, types: Sequence[pa.DataType], options: TextOptions) -> pa.Table | None:
    layout = records.layout
    names = [str(index) for index in range(len(types))]
    try:
        return csv.read_csv(
            pa.BufferReader(pa.py_buffer(records.text)),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(records.text) + 1),
            csv.ParseOptions(
                delimiter=layout.delimiter, quote_char=False if layout.only_numbers else '"', newlines_in_values=True
            ),
            csv.ConvertOptions(
                column_types=dict(zip(names, types, strict=True)),
                null_values=[*NUMERIC_NULLS, *options.null_values],
                decimal_point=layout.decimal,
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None


def _matches(text: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(text, f"^(?:{pattern})$")


def _cast(text: pa.Array, to: pa.DataType) -> pa.Array | None:
    try:
        # Arrow formats a message for every value that fails, so a few are tried first.
        text.slice(0, 20).cast(to)
        return text.cast(to)
    except pa.ArrowInvalid:
        return None
