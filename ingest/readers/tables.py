"""Reads any table in a general format: FITS, VOTable, ECSV, Parquet, Arrow or HDF5."""

import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import accumulate, chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ingest.batches import SelectiveBatches, padded_batch, split_columns
from ingest.readers.arrays import differing_files
from ingest.readers.base import Header, InputFile, Reader, Request, register
from ingest.readers.glossary import describe_plain, plain_type, with_identifiers
from ingest.readers.hdf5 import files_behind
from ingest.readers.sources import row_locator, with_snapnum
from ingest.source import Source
from tapservice.errors import InputError
from tapservice.formats.arrays import fixed_count, is_variable
from tapservice.formats.readers import read_table, recognise
from tapservice.formats.readers.table import FileTable
from tapservice.formats.rows import Rows, arrow_schema
from tapservice.formats.text.table import NO_ROOM_FOR_ROWS
from tapservice.metadata import Column, DataType
from tapservice.units import to_vounit
from tapservice.utils.pipelines import read_ahead
from tapservice.utils.spill import SpillFile

_BY_SIZE = (DataType.SMALLINT, DataType.INTEGER, DataType.BIGINT, DataType.REAL, DataType.DOUBLE)
_READ_AHEAD_FROM_ROWS = 200_000


class GeneralTable(Reader):
    generic = True
    lists_parts = False

    def recognises(self, file: InputFile) -> bool:
        return recognise(file.path, str(file.path)) == self.name

    def header(self, file: InputFile) -> Header:
        if self.name != "hdf5" or file.hdf5 is None:
            return Header(file.path, self.name)
        return Header(file.path, self.name, companions=files_behind(file.hdf5))

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        tables = []
        spill = SpillFile(NO_ROOM_FOR_ROWS, request.spill_folder, (request.memory_mb << 20) // 4)
        request.cleanup.callback(spill.close)
        for header in headers:
            path, part = header.path, request.part
            table = read_table(path, label=str(path), format=self.name, part=part, spill=spill, trusted=True)
            tables.append(request.cleanup.enter_context(closing(table)))
        shared = [_restore_integers(column, tables) for column in _shared_columns(headers, tables)]
        widths = [_width(column, tables) for column in shared]
        scalars = [
            replace(column, name=f"{column.name}_{index}", arraysize="", xtype="") if column.arraysize else column
            for column, width in zip(map(_with_valid_unit, shared), widths, strict=True)
            for index in range(width)
        ]
        columns = with_identifiers(describe_plain(scalars))
        schema = arrow_schema(columns)

        starts = accumulate(widths, initial=0)
        spans = {column.name: range(at, at + width) for column, width, at in zip(shared, widths, starts, strict=False)}

        def batches(unneeded: Collection[int]) -> Iterator[pa.RecordBatch]:
            names = [name for name, span in spans.items() if any(n not in unneeded for n in span)] or [shared[0].name]
            fields = list(schema)
            for header, table in zip(headers, tables, strict=True):
                for cells in _read_columns(table, names):
                    split = (
                        zip(spans[name], _split(each, len(spans[name])), strict=True)
                        for name, each in zip(names, cells, strict=True)
                    )
                    yield padded_batch({n: _cast(array, fields[n], header) for n, array in chain(*split)}, schema)

        rows = [table.row_count for table in tables]
        notes = tuple(note for table in tables for note in table.notes)

        def prefetched(unneeded: Collection[int]) -> Iterator[pa.RecordBatch]:
            with read_ahead(batches(unneeded), depth=2) as decoded:
                yield from decoded

        # Only Parquet is read through handles of its own, which no other thread can close.
        reading = prefetched if self.name == "parquet" and sum(rows) >= _READ_AHEAD_FROM_ROWS else batches
        source = Source(
            self.name, columns, SelectiveBatches(reading), sum(rows), row_locator(headers, rows), notes=notes
        )
        return with_snapnum(source, headers, rows)


for _name in ("fits", "votable", "ecsv", "parquet", "arrow", "hdf5"):
    register(type(_name, (GeneralTable,), {"name": _name}))


def _read_columns(table: Rows, names: Sequence[str]) -> Iterator[list[pa.Array]]:
    assert isinstance(table, FileTable)
    places = {column.name: place for place, column in enumerate(table.columns)}
    return table.read_columns([places[name] for name in names])


def _shared_columns(headers: Sequence[Header], tables: Sequence[Rows]) -> list[Column]:
    """Match the files' columns by name, and give each a type that holds the values of all."""
    columns = {column.name: column for column in tables[0].columns}
    for header, table in zip(headers[1:], tables[1:], strict=True):
        kinds = ({_kind(column) for column in each} for each in (columns.values(), table.columns))
        if differing := set.symmetric_difference(*kinds):
            raise differing_files(headers[0], header, min(differing)[0])
        for column in table.columns:
            known = columns[column.name]
            if column.type is not known.type:
                widest = max(column.type, known.type, key=_BY_SIZE.index)
                known = replace(known, type=widest if widest.is_integer else DataType.DOUBLE)
            unsigned = known.unsigned and column.unsigned
            columns[column.name] = replace(known, ascii=known.ascii and column.ascii, unsigned=unsigned)
    for header, table in zip(headers, tables, strict=True):
        for name in (each.name for each in table.columns if each.unsigned and not columns[each.name].unsigned):
            if any((pc.min(_elements(cells)).as_py() or 0) < -1 for (cells,) in _read_columns(table, [name])):
                raise InputError(
                    f"{header.path}: {name} holds integers of 2^63 and more, but is signed in another file. "
                    "Save it with one type in all the files."
                )
    return list(columns.values())


def _elements(cells: pa.Array) -> pa.Array:
    return cells.flatten() if pa.types.is_list(cells.type) else cells


def _restore_integers(column: Column, tables: Sequence[Rows]) -> Column:
    """Restore ids and counts that were saved as floats, as pandas saves them if one is missing."""
    expected = plain_type(column.name)
    if column.arraysize or not (column.type.is_float and expected and expected.is_integer):
        return column
    for (cells,) in (each for table in tables for each in _read_columns(table, [column.name])):
        values = cells.drop_null().to_numpy()
        if values.dtype.kind == "f" and not ((values == np.rint(values)) & (np.spacing(np.abs(values)) <= 1)).all():
            return column
    return replace(column, type=DataType.BIGINT)


def _cast(values: pa.Array, field: pa.Field, header: Header) -> pa.Array:
    try:
        return values if values.type == field.type else values.cast(field.type)
    except pa.ArrowInvalid:
        raise InputError(
            f"{header.path}: {field.name} holds integers that would lose digits beside the floats of another file. "
            "Save it with one type in all the files."
        ) from None


def _kind(column: Column) -> tuple[str, str, str, str]:
    return column.name, column.unit, column.arraysize, "number" if column.type in _BY_SIZE else column.type


def _with_valid_unit(column: Column) -> Column:
    if to_vounit(column.unit) is not None:
        return column
    from astropy.units import Unit

    try:
        with warnings.catch_warnings(action="error"):
            Unit(column.unit, format="vounit")
    except (ValueError, Warning):
        return replace(column, unit="", description=f"{column.description} [{column.unit}]".strip())
    return column


def _width(column: Column, tables: Sequence[Rows]) -> int:
    """Count the columns that an array becomes. Where lengths vary, the shorter ones end in NULLs."""
    if not is_variable(column):
        return fixed_count(column)
    lengths = (
        cells.value_lengths().fill_null(0) for table in tables for (cells,) in _read_columns(table, [column.name])
    )
    width = max((int(np.max(each, initial=1)) for each in lengths), default=1)
    if width > 1000:
        raise InputError(f"{column.name} has arrays of up to {width:,} values, too many for a column each. Remove it.")
    return width


def _split(values: pa.Array, width: int) -> list[pa.Array]:
    if not pa.types.is_list(values.type):
        return [values]
    # No cell is longer than `width`, so this many values fill them all.
    if len(flat := values.flatten()) == len(values) * width and not (flat.null_count or pa.types.is_boolean(flat.type)):
        numbers = flat.to_numpy()
        return split_columns(numbers.reshape(-1, width), numbers.dtype)
    starts, lengths = values.offsets.to_numpy()[:-1], values.value_lengths().fill_null(0).to_numpy()
    return [values.values.take(pa.array(starts + index, mask=index >= lengths)) for index in range(width)]
