"""Writes HDF5 as astropy does: one compound dataset, `result`, and a dataset that describes its columns."""

import json
import tempfile
from collections.abc import Iterator
from typing import IO

import numpy as np
import pyarrow as pa

from tapservice.errors import LimitError, when_disk_is_full
from tapservice.formats import packing
from tapservice.formats.arrays import cell_shape, elements_of, is_variable, number_values
from tapservice.formats.markup import writable
from tapservice.formats.params import origin_notes
from tapservice.formats.rows import Result
from tapservice.formats.writers.buffering import CHUNK_BYTES, NO_ROOM, BufferedRows, buffered, padded
from tapservice.metadata import Column, DataType
from tapservice.utils.names import unique_name

_DATASET = "result"


def write(result: Result) -> Iterator[bytes]:
    with when_disk_is_full(LimitError(NO_ROOM)), tempfile.SpooledTemporaryFile(CHUNK_BYTES) as file:
        with buffered(result) as rows:
            _build(file, result, rows)
        file.seek(0)
        while chunk := file.read(CHUNK_BYTES):
            yield chunk


def _build(file: IO[bytes], result: Result, rows: BufferedRows) -> None:
    import h5py

    from tapservice.formats import astropy_header

    taken = {column.name for column in result.columns}
    fields, masks = [], {}
    for index, column in enumerate(result.columns):
        shape = () if is_variable(column) else cell_shape(column)
        if column.type is DataType.TEXT:
            dtype = h5py.string_dtype("utf-8", max(rows.longest[index], 1))
        else:
            dtype = h5py.vlen_dtype(packing.NATIVE[column.type]) if is_variable(column) else packing.NATIVE[column.type]
        fields.append((column.name, dtype, shape))
        if rows.null_cells[index] if is_variable(column) else rows.null_values[index] and not column.type.is_float:
            masks[column.name] = unique_name(f"{column.name}.mask", taken, ignore_case=False)
            fields.append((masks[column.name], np.dtype(bool), shape))
    record = np.dtype(fields)
    result.on_buffered(rows.count * record.itemsize)  # one long text makes every row as wide
    with h5py.File(file, "w", libver=("v108", "v110")) as root:
        try:
            dataset = root.create_dataset(_DATASET, (rows.count,), record)
        except (ValueError, OSError):
            raise LimitError(
                "These columns are too many for one HDF5 table. Select fewer, or ask for Parquet."
            ) from None
        start = 0
        for batch in rows.batches(record.itemsize):
            dataset[start : start + batch.num_rows] = _records(result.columns, batch, record, masks)
            start += batch.num_rows
        dataset.attrs.update({param.name: param.value for param in result.params})
        dataset.attrs["query"] = writable(result.query)
        dataset.attrs.update(origin_notes(result.origin))
        dataset.attrs["overflow"] = result.overflowed
        dataset.attrs["units"] = json.dumps({column.name: column.unit for column in result.columns if column.unit})
        header = astropy_header.write_header(result, masks=masks)
        root[_DATASET + astropy_header.HDF5_SUFFIX] = np.array(header, "S")


def _records(columns: tuple[Column, ...], batch: pa.RecordBatch, record: np.dtype, masks: dict[str, str]) -> np.ndarray:
    records = np.zeros(batch.num_rows, record)
    for column, array in zip(columns, batch.columns, strict=True):
        target, elements = records[column.name], elements_of(column, array)
        if column.type is DataType.TEXT:
            target[:] = padded(array, target.itemsize).view(f"S{target.itemsize}")[:, 0]
        elif is_variable(column):
            if elements.null_count and not column.type.is_float:
                raise LimitError(f"HDF5 cannot mark a NULL inside the arrays of {column.name}. Ask for Parquet.")
            ends = np.cumsum(packing.list_lengths(array))
            cells = np.split(number_values(column.type, elements), ends[:-1])
            target[:] = np.fromiter(cells, object, len(cells))
        else:
            target[:] = number_values(column.type, elements).reshape(target.shape)
        if column.name in masks:
            missing = packing.null_mask(array if is_variable(column) else elements)
            records[masks[column.name]] = missing.reshape(target.shape)
    return records
