"""Writes JSON in the layout of ESA's archives, which astroquery's TapPlus reads: `metadata`, then `data` as rows."""

import json
from collections.abc import Iterator
from dataclasses import asdict

import pyarrow as pa
import pyarrow.compute as pc

from tapservice.formats.markup import votable_type
from tapservice.formats.params import ORIGIN_KEY
from tapservice.formats.rows import Result
from tapservice.formats.writers.cells import TextStyle, change_where, to_text
from tapservice.formats.writers.lines import lines
from tapservice.metadata import Column, DataType

# JSON has no word for infinity, but parsers round these numbers to it.
_STYLE = TextStyle(nan="null", infinity="1e999", minus_infinity="-1e999", null_element="null", brackets=True)


def write(result: Result) -> Iterator[bytes]:
    head = {
        "query": result.query,
        "warnings": result.warnings,
        "params": [asdict(param) for param in result.params],
        **({ORIGIN_KEY: result.origin.as_dict()} if result.origin else {}),
        "metadata": [_describe(column) for column in result.columns],
    }
    yield (json.dumps(head).removesuffix("}") + ',\n"data": [').encode()
    for number, rows in enumerate(lines(result, lambda *pair: _cells(*pair).fill_null("null"), ",\n[", ",", "]")):
        yield rows if number else rows.removeprefix(b",")
    yield f'\n],\n"overflow": {json.dumps(result.overflowed)}}}\n'.encode()


def _describe(column: Column) -> dict[str, str | None]:
    datatype, arraysize = votable_type(column)
    fields = {"name": column.name, "datatype": datatype, "arraysize": arraysize}
    fields |= {key: getattr(column, key) for key in ("xtype", "unit", "ucd", "utype", "description")}
    return {key: value or None for key, value in fields.items()}


def _cells(column: Column, array: pa.Array) -> pa.Array:
    if column.type is not DataType.TEXT:
        return to_text(column, array, _STYLE)
    escaped = change_where(array, pc.match_substring_regex(array, r'["\\\x00-\x1f]'), _escape)
    return pc.binary_join_element_wise('"', escaped, '"', "")


def _escape(text: pa.Array) -> pa.Array:
    for character in ("\\", '"', *map(chr, range(32))):
        text = pc.replace_substring(text, character, json.dumps(character)[1:-1])
    return text
