"""Opens files and reads datasets for the readers of HDF5 formats."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ingest.readers.arrays import ArrayField, FileArrays, Slice
from ingest.readers.base import Header, InputFile, damaged, reported_as_damaged
from ingest.readers.hdf5_attributes import attr_text, attributes  # noqa: F401 (for readers in other packages)
from tapservice.errors import InputError


@contextmanager
def open_file(header: Header) -> Iterator[Any]:
    import h5py

    with reported_as_damaged(header.path, header.format), h5py.File(header.path, "r") as file:
        yield file


def root_group(file: InputFile, format: str) -> Any:
    if file.hdf5 is None:
        raise InputError(f"{file.path} is not an HDF5 file, as {format} is. Check --format, or copy the file again.")
    return file.hdf5


def has_paths(file: InputFile, *names: str) -> bool:
    return file.hdf5 is not None and all(name in file.hdf5 for name in names)


def check_sources(path: Path, dataset: Any) -> None:
    """Check that all the files behind a virtual dataset exist. HDF5 would silently read zeros for a missing one."""
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        if source.file_name != "." and not (path.parent / source.file_name).exists():
            raise InputError(f"{path} takes data from {source.file_name}, which is missing. Copy it there.")


def datasets_in(group: Any) -> dict[str, Any]:
    # Indexing raises on a damaged dataset, where `items` would give None for it.
    return {name: item for name in group if hasattr(item := group[name], "shape")}


def dtype_of(dataset: Any) -> np.dtype:
    """Return the type to read a dataset as. numpy lacks Gadget-4's integers of 6 bytes, which HDF5 can widen."""
    from h5py import h5t

    stored = dataset.id.get_type()
    if stored.get_class() == h5t.INTEGER and stored.get_size() in (3, 5, 6, 7):
        return np.dtype(np.int64)
    return dataset.dtype


def read_slice(dataset: Any, start: int, stop: int) -> np.ndarray:
    values = np.empty((min(stop, len(dataset)) - start, *dataset.shape[1:]), dtype_of(dataset))
    dataset.read_direct(values, np.s_[start:stop])
    return values


def dataset_arrays(header: Header, datasets: Mapping[str, Any], rows: int) -> FileArrays:
    """Make a field, under the given name, of each dataset. All must have `rows` rows."""
    fields, notes = [], []
    for name, dataset in datasets.items():
        if not isinstance(name, str):
            raise damaged(header.path, header.format, f"a dataset has the name {name!r}, which is no text")
        if dataset.shape[:1] != (rows,):
            raise damaged(header.path, header.format, f"{dataset.name} has the shape {dataset.shape}, not {rows} rows")
        if dtype_of(dataset).kind not in "biuf":
            notes.append(f"The dataset {dataset.name} is left out, as it does not hold numbers.")
            continue
        check_sources(header.path, dataset)
        description = attr_text(dataset.attrs, "Description")
        fields.append(ArrayField(name, dtype_of(dataset), math.prod(dataset.shape[1:]), description=description))
    paths = {field.name: datasets[field.name].name for field in fields}

    def slices(step: int) -> Iterator[Slice]:
        with open_file(header) as root:
            found = {name: root[path] for name, path in paths.items()}
            for start in range(0, rows, step):
                yield {name: read_slice(dataset, start, start + step) for name, dataset in found.items()}

    return FileArrays(rows, fields, slices, notes)


# Readers in other packages use these names.
opened, root_of, holds, dataset_contents = open_file, root_group, has_paths, dataset_arrays
