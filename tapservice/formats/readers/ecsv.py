"""Reads ECSV: delimited text whose YAML header declares each column's type."""

import csv
import itertools
import json
import re
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pyarrow as pa

from tapservice.errors import InputError
from tapservice.formats.astropy_header import MAX_CHARACTERS, YamlHeader
from tapservice.formats.limits import SizeLimits
from tapservice.formats.readers import values
from tapservice.formats.readers.table import RawTable
from tapservice.formats.rows import arrow_type
from tapservice.formats.sniffing import START_BYTES, encoding_of
from tapservice.formats.text.files import MAX_LINE_BYTES
from tapservice.metadata import Column, DataType

_CELLS_AT_ONCE = 200_000
csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))


def open_table(path: Path, part: str | None, limits: SizeLimits) -> RawTable:
    with _open(path) as file:
        comments = itertools.takewhile(lambda line: line.startswith("#"), filter(str.strip, file))
        stripped = (line.rstrip()[1:].removeprefix(" ") for line in comments if not line.startswith("##"))
        lines = list(itertools.islice(stripped, MAX_CHARACTERS + 3))  # enough to exceed the header's size limit
    if not lines or not lines[0].startswith("%ECSV"):
        raise InputError("it does not begin with '# %ECSV', so it is not ECSV.")
    header = YamlHeader(lines[1:])
    columns = [header.describe(_column(entry)) for entry in header.entries]
    return RawTable(
        columns,
        lambda: _batches(path, columns, header.delimiter, limits),
        parsed=True,
        masks=header.masks,
        params=header.params,
    )


def _open(path: Path) -> TextIO:
    with path.open("rb") as file:
        return path.open(encoding=encoding_of(file.read(START_BYTES)), newline="")


def _column(entry: dict[str, Any]) -> Column:
    name = str(entry["name"])
    if array := re.fullmatch(r"(\w+)(\[.*\])", entry.get("subtype", "")):
        shape = json.loads(array[2])
        dtype = np.dtype("U" if array[1] == "string" else array[1])
        column = values.numpy_column(name, dtype, tuple(size or 1 for size in shape))
        return replace(column, arraysize="*") if None in shape else column
    return values.numpy_column(name, np.dtype("U" if entry["datatype"] == "string" else entry["datatype"]))


def _records(path: Path, delimiter: str, width: int, limits: SizeLimits) -> Iterator[list[str]]:
    number = 0

    def data_lines() -> Iterator[str]:
        nonlocal number
        quoted = False
        with _open(path) as file:
            while line := file.readline(int(min(limits.row_bytes + 1, sys.maxsize))):
                number += 1
                if len(line) > limits.row_bytes:
                    raise limits.row_too_long(f"line {number}")
                if not line.endswith(("\n", "\r")):
                    raise ValueError(f"its last line, {number}, has no end")
                if quoted or (line.strip() and not line.lstrip().startswith("#")):
                    quoted ^= line.count('"') % 2 == 1
                    yield line if quoted else line.rstrip()

    for record in csv.reader(data_lines(), delimiter=delimiter, skipinitialspace=True, strict=True):
        if len(record) != width:
            raise InputError(f"line {number} has {len(record)} values, but there are {width} columns. Mend the line.")
        yield record


def _batches(path: Path, columns: list[Column], delimiter: str, limits: SizeLimits) -> Iterator[list[pa.Array]]:
    records = _records(path, delimiter, len(columns), limits)
    if next(records, None) is None:
        raise ValueError("the line of column names is missing")
    count = 0
    while chunk := list(itertools.islice(records, _CELLS_AT_ONCE // len(columns) + 1)):
        rows = range(count, count + len(chunk))
        yield [_cells(column, cells, rows) for column, cells in zip(columns, zip(*chunk, strict=True), strict=True)]
        count += len(chunk)


def _cells(column: Column, cells: tuple[str, ...], rows: range) -> pa.Array:
    if column.arraysize:
        lists = [np.array(json.loads(cell), object).ravel().tolist() if cell else None for cell in cells]
        return pa.array(lists, pa.list_(pa.uint64()) if column.unsigned else arrow_type(column))
    text = pa.array(cells, pa.string())
    return values.null_if(text, "") if column.type is DataType.TEXT else values.parse(column, text, rows)
