"""Reads HDF5 tables: a compound dataset, or a group of equally long datasets.

Other files that the file names are opened only if it is `trusted`.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import pyarrow as pa

from tapservice.errors import InputError
from tapservice.formats import packing
from tapservice.formats.astropy_header import HDF5_SUFFIX, YamlHeader
from tapservice.formats.limits import SizeLimits
from tapservice.formats.readers import values
from tapservice.formats.readers.hdf5_heaps import check_heaps
from tapservice.formats.readers.hdf5_slices import dataset_readers, dtype_of
from tapservice.formats.readers.hdf5_storage import check_link, check_storage, links_below
from tapservice.formats.readers.table import BATCH_BYTES, OVERFLOW_WARNING, RawTable, pick_part
from tapservice.metadata import Column, DataType


class _Member(NamedTuple):
    dataset: str
    field: str  # of a compound dataset
    column: Column


def open_table(path: Path, part: str | None, limits: SizeLimits, trusted: bool = False) -> RawTable:
    notes: list[str] = []
    with _open(path) as file:
        everything = dict(_datasets(file, "", part, trusted))
        tables = _tables(everything)
        if len(tables) > 1 and not part:
            raise InputError(f"it holds several tables: {', '.join(tables)}. Pick one with --part.")
        name = list(tables)[pick_part(list(tables), part, notes)]
        count = Counter(len(everything[each]) for each in tables[name]).most_common(1)[0][0]
        limits.check(count)
        datasets = {each: everything[each] for each in tables[name] if len(everything[each]) == count}
        if others := [f"/{each}" for each in tables[name] if each not in datasets]:
            _check_links_agree({each: everything[each] for each in tables[name]})
            notes.append(f"These datasets were left out, since they do not have {count} rows: {', '.join(others)}.")
        described = everything.get(name + HDF5_SUFFIX)
        for dataset in [*datasets.values(), *([] if described is None else [described])]:
            if trusted:
                check_storage(dataset)
            elif dataset.external or dataset.is_virtual:
                raise InputError(f"{dataset.name} is stored in other files, which are never opened. Use h5repack.")
        # Text is read slowly, so searching all of its file adds little.
        for home in {each.file.filename for each in datasets.values() if dtype_of(each).hasobject}:
            check_heaps(home, whole=True)
        if described is not None and described.nbytes > described.file.id.get_filesize():
            raise ValueError("the description of its columns is larger than the file")
        header = YamlHeader(() if described is None else [line.decode() for line in described[()]])
        members = [member for each, dataset in datasets.items() for member in _members(each, dataset)]
        members = [member._replace(column=header.describe(member.column)) for member in members]
        if np.any(next(iter(datasets.values())).attrs.get("overflow")):
            notes.append(OVERFLOW_WARNING)
        dtypes = {each: dtype_of(dataset) for each, dataset in datasets.items()}
        row_bytes = sum(dtypes[each].itemsize * math.prod(dataset.shape[1:]) for each, dataset in datasets.items())
    # Each dataset costs a call for each batch, so these are twice the usual size.
    starts = range(0, count, max(1, 2 * BATCH_BYTES // max(row_bytes, 1)))

    def batches(places: Sequence[int] = range(len(members))) -> Iterator[list[pa.Array]]:
        return _batches(path, [members[place] for place in places], dtypes, starts)

    return RawTable(
        [member.column for member in members],
        batches,
        masks=header.masks,
        least_bytes=count * row_bytes,
        notes=notes,
        params=header.params,
        row_count=count,
        some_columns=batches,
    )


def _open(path: Path) -> h5py.File:
    return h5py.File(path, "r", locking=False, rdcc_nbytes=1 << 20)


def _datasets(
    group: h5py.Group, prefix: str, part: str | None, trusted: bool, above: tuple[h5py.Group, ...] = ()
) -> Iterator[tuple[str, h5py.Dataset]]:
    """Yield each dataset once, by its path from the first file. Soft links would only repeat some."""
    seen = set()
    for name, kind in links_below(group):
        if kind == h5py.h5l.TYPE_EXTERNAL and trusted and _bears_on(prefix + name, part):
            check_link(group, name)
        elif kind != h5py.h5l.TYPE_HARD:
            continue
        item = group[name]
        if isinstance(item, h5py.Dataset) and item.shape and item not in seen:
            seen.add(item)
            yield prefix + name, item
        elif isinstance(item, h5py.Group) and kind == h5py.h5l.TYPE_EXTERNAL and item not in (*above, group):
            yield from _datasets(item, f"{prefix}{name}/", part, trusted, (*above, group))


def _check_links_agree(datasets: Mapping[str, h5py.Dataset]) -> None:
    """Refuse columns of different lengths in different files. Leaving some out would hide that a file is unfinished."""
    ordered = sorted(datasets, key=lambda name: len(datasets[name]))
    if len({dataset.file.filename for dataset in datasets.values()}) > 1:
        short, long = (
            f"{name}, in {datasets[name].file.filename}, has {len(datasets[name]):,} rows"
            for name in (ordered[0], ordered[-1])
        )
        raise InputError(f"{short}, but {long}. Copy the files again, from the same output.")


def _bears_on(link: str, part: str | None) -> bool:
    """Whether a link may lead to the wanted table or to one of its columns."""
    if not part or part.isdigit():
        return True
    wanted, link = part.strip("/").lower(), link.lower()
    return f"{wanted}/".startswith(f"{link}/") or link.rpartition("/")[0] == wanted or link == wanted + HDF5_SUFFIX


def _tables(datasets: dict[str, h5py.Dataset]) -> dict[str, list[str]]:
    tables = defaultdict(list)
    for name, dataset in datasets.items():
        if not name.endswith(HDF5_SUFFIX):
            is_compound = dataset.id.get_type().get_class() == h5py.h5t.COMPOUND and dtype_of(dataset).names
            tables[name if is_compound else name.rpartition("/")[0] or "/"].append(name)
    return tables


def _members(path: str, dataset: h5py.Dataset) -> list[_Member]:
    dtype, shape = dtype_of(dataset), dataset.shape[1:]
    if dtype.names:
        return [_Member(path, name, _column(name, dtype[name].base, shape + dtype[name].shape)) for name in dtype.names]
    column = _column(path.rpartition("/")[2], dtype.base, shape + dtype.shape)
    unit, description = _attribute(dataset, "unit", "units"), _attribute(dataset, "description")
    return [_Member(path, "", replace(column, unit=unit, ucd=_attribute(dataset, "ucd"), description=description))]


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


def _batches(
    path: Path, members: Sequence[_Member], dtypes: Mapping[str, np.dtype], starts: range
) -> Iterator[list[pa.Array]]:
    with _open(path) as file:
        names = list(dict.fromkeys(member.dataset for member in members))
        made = dataset_readers([file[name] for name in names], [dtypes[name] for name in names])
        readers = dict(zip(names, made, strict=True))
        for start in starts:
            blocks = {name: reader.read(start, start + starts.step) for name, reader in readers.items()}
            yield [_array(column, blocks[name][field] if field else blocks[name]) for name, field, column in members]


def _array(column: Column, stored: np.ndarray) -> pa.Array:
    if column.type is DataType.TEXT:
        return values.decode_text(
            pa.array(stored, pa.binary()) if stored.dtype == object else packing.fixed_cells(stored)
        )
    if stored.dtype == object:
        counts = np.fromiter(map(len, stored), np.int64, len(stored))
        return values.group_cells(values.flat_array(np.concatenate(list(stored))), column, counts)
    return values.group_cells(values.flat_array(stored), column)
