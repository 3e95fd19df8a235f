"""Opens files and reads datasets for the readers of HDF5 formats."""

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ingest.readers.arrays import ArrayField, FileArrays, LazySlice, Slice
from ingest.readers.base import Header, InputFile, damaged, reported_as_damaged
from ingest.readers.hdf5_attributes import attr_text, attributes  # noqa: F401 (for readers in other packages)
from tapservice.errors import InputError
from tapservice.formats.readers.hdf5_slices import DatasetReader, dataset_readers, dtype_of

_CHUNK_CACHE_BYTES = 1 << 20  # for each dataset, of which hundreds may be open


@contextmanager
def open_file(header: Header, target: Path | str | None = None) -> Iterator[Any]:
    """Open the header's file, or the `target` of one of its links."""
    import h5py

    path = target or header.path
    with reported_as_damaged(path, header.format), h5py.File(path, "r", rdcc_nbytes=_CHUNK_CACHE_BYTES) as file:
        yield file


def open_member(group: Any, name: str) -> Any:
    """Return `group[name]`. If a link on the way to it leads nowhere, the error names the link's target."""
    try:
        return group[name]
    except KeyError:
        from tapservice.formats.readers.hdf5_storage import check_link

        with named_in_errors(group.file.filename):
            check_link(group, name)
        raise


def root_group(file: InputFile, format: str) -> Any:
    if file.hdf5 is None:
        raise InputError(f"{file.path} is not an HDF5 file, as {format} is. Check --format, or copy the file again.")
    return file.hdf5


def has_paths(file: InputFile, *names: str) -> bool:
    return file.hdf5 is not None and all(name in file.hdf5 for name in names)


def check_sources(path: Path, dataset: Any) -> None:
    """Check that a dataset's values exist, also those in other files. HDF5 would silently read zeros for them."""
    from tapservice.formats.readers.hdf5_storage import check_storage

    with named_in_errors(path):
        check_storage(dataset)


def files_behind(group: Any) -> tuple[Path, ...]:
    """List the files, present or not, that the external links and virtual datasets in a group or below it name."""
    from tapservice.formats.readers import hdf5_storage

    return hdf5_storage.files_behind(group)


@contextmanager
def named_in_errors(path: Path | str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def place_of(item: Any) -> tuple[str, str]:
    """Return the file that holds a group or dataset, and its name there. An external link hides both."""
    from h5py import h5f

    return os.fsdecode(h5f.get_name(item.id)), item.name


def datasets_in(group: Any) -> dict[str, Any]:
    # Indexing raises on a damaged dataset, where `items` would give None for it.
    return {name: item for name in group if hasattr(item := open_member(group, name), "shape")}


def read_slice(dataset: Any, start: int, stop: int) -> np.ndarray:
    return DatasetReader(dataset, dtype_of(dataset)).read(start, stop)


def dataset_arrays(header: Header, datasets: Mapping[str, Any], rows: int) -> FileArrays:
    """Make a field, under the given name, of each dataset. All must have `rows` rows."""
    fields, notes = [], []
    for name, dataset in datasets.items():
        if not isinstance(name, str):
            raise damaged(header.path, header.format, f"a dataset has the name {name!r}, which is no text")
        if dataset.shape[:1] != (rows,):
            raise damaged(header.path, header.format, f"{dataset.name} has the shape {dataset.shape}, not {rows} rows")
        if (dtype := dtype_of(dataset)).kind not in "biuf":
            notes.append(f"The dataset {dataset.name} is left out, as it does not hold numbers.")
            continue
        check_sources(header.path, dataset)
        description = attr_text(dataset.attrs, "Description")
        fields.append(ArrayField(name, dtype, math.prod(dataset.shape[1:]), description=description))
    places = {field.name: place_of(datasets[field.name]) for field in fields}

    def slices(step: int) -> Iterator[Slice]:
        with ExitStack() as files:
            homes = dict.fromkeys(home for home, _ in places.values())
            roots = {home: files.enter_context(open_file(header, home)) for home in homes}
            made = dataset_readers([roots[home][path] for home, path in places.values()], [f.dtype for f in fields])
            readers = dict(zip(places, made, strict=True))

            def read(start: int, name: str) -> np.ndarray:
                if readers[name].is_open:
                    with reported_as_damaged(places[name][0], header.format):
                        return readers[name].read(start, start + step)
                with open_file(header, places[name][0]) as root:  # the slice was kept beyond the loop
                    return read_slice(root[places[name][1]], start, start + step)

            for start in range(0, rows, step):
                yield LazySlice(readers, partial(read, start))

    return FileArrays(rows, fields, slices, notes)


# Readers in other packages use these names.
opened, root_of, holds, dataset_contents = open_file, root_group, has_paths, dataset_arrays
