"""Reads HDF5 tables: a compound dataset, or a group of equally long datasets. It opens no other file."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pyarrow as pa

from tapservice.errors import InputError
from tapservice.formats import packing
from tapservice.formats.astropy_header import HDF5_SUFFIX, YamlHeader
from tapservice.formats.limits import SizeLimits
from tapservice.formats.readers import values
from tapservice.formats.readers.table import BATCH_BYTES, OVERFLOW_WARNING, RawTable, pick_part
from tapservice.metadata import Column, DataType


def open_table(path: Path, part: str | None, limits: SizeLimits) -> RawTable:
    notes: list[str] = []
    with h5py.File(path, "r", locking=False) as file:
        everything = _datasets(file)
        tables = _tables(everything)
        if len(tables) > 1 and not part:
            raise InputError(f"it holds several tables: {', '.join(tables)}. Pick one with --part.")
        name = list(tables)[pick_part(list(tables), part, notes)]
        count = Counter(len(dataset) for dataset in tables[name]).most_common(1)[0][0]
        limits.check(count)
        datasets = [dataset for dataset in tables[name] if len(dataset) == count]
        if others := [dataset.name for dataset in tables[name] if len(dataset) != count]:
            notes.append(f"These datasets were left out, since they do not have {count} rows: {', '.join(others)}.")
        described = everything.get(name + HDF5_SUFFIX)
        for dataset in datasets if described is None else [*datasets, described]:
            if dataset.external or dataset.is_virtual:
                raise InputError(f"{dataset.name} is stored in other files, which are never opened. Use h5repack.")
        if described is not None and described.nbytes > path.stat().st_size:
            raise ValueError("the description of its columns is larger than the file")
        header = YamlHeader(() if described is None else [line.decode() for line in described[()]])
        columns = [header.describe(column) for dataset in datasets for column in _columns(dataset)]
        if np.any(datasets[0].attrs.get("overflow")):
            notes.append(OVERFLOW_WARNING)
        row_bytes = sum(dataset.dtype.itemsize * math.prod(dataset.shape[1:]) for dataset in datasets)
        names = [dataset.name for dataset in datasets]
    step = max(1, BATCH_BYTES // max(row_bytes, 1))
    return RawTable(
        columns,
        lambda: _batches(path, names, columns, range(0, count, step)),
        masks=header.masks,
        least_bytes=count * row_bytes,
        notes=notes,
        params=header.params,
    )


def _datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
    found = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape:
            found[name] = item

    file.visititems(visit)  # which follows neither soft nor external links
    return found


def _tables(datasets: dict[str, h5py.Dataset]) -> dict[str, list[h5py.Dataset]]:
    tables = defaultdict(list)
    for name, dataset in datasets.items():
        if not name.endswith(HDF5_SUFFIX):
            tables[name if dataset.dtype.names else name.rpartition("/")[0] or "/"].append(dataset)
    return tables


def _columns(dataset: h5py.Dataset) -> list[Column]:
    dtype, shape = dataset.dtype, dataset.shape[1:]
    if dtype.names:
        return [_column(name, dtype[name].base, shape + dtype[name].shape) for name in dtype.names]
    column = _column(dataset.name.rpartition("/")[2], dtype.base, shape + dtype.shape)
    unit, description = _attribute(dataset, "unit", "units"), _attribute(dataset, "description")
    return [replace(column, unit=unit, ucd=_attribute(dataset, "ucd"), description=description)]


def _column(name: str, dtype: np.dtype, shape: tuple[int, ...]) -> Column:
    element = h5py.check_vlen_dtype(dtype)
    if element is None or shape:
        return values.numpy_column(name, dtype, shape)
    if element in (str, bytes):
        return Column(name, DataType.TEXT)
    return replace(values.numpy_column(name, element, (1,)), arraysize="*")


def _attribute(dataset: h5py.Dataset, *names: str) -> str:
    value = next((dataset.attrs[key] for key in dataset.attrs if key.lower() in names), "")
    return value.decode(errors="replace") if isinstance(value, bytes) else value if isinstance(value, str) else ""


def _batches(path: Path, names: list[str], columns: list[Column], starts: range) -> Iterator[list[pa.Array]]:
    with h5py.File(path, "r", locking=False) as file:
        datasets = [file[name] for name in names]
        for start in starts:
            pieces = []
            for dataset in datasets:
                block = dataset[start : start + starts.step]
                pieces += [block[name] for name in block.dtype.names] if block.dtype.names else [block]
            yield list(map(_array, columns, pieces))


def _array(column: Column, stored: np.ndarray) -> pa.Array:
    if column.type is DataType.TEXT:
        return values.decode_text(
            pa.array(stored, pa.binary()) if stored.dtype == object else packing.fixed_cells(stored)
        )
    if stored.dtype == object:
        counts = np.fromiter(map(len, stored), np.int64, len(stored))
        return values.group_cells(values.flat_array(np.concatenate(list(stored))), column, counts)
    return values.group_cells(values.flat_array(stored), column)
