"""Checks that the values of HDF5 datasets exist and can be unpacked. HDF5 itself reads zeros for those that do not.

The checks open the files that a file names, so they are not for uploads.
"""

import importlib
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
from h5py import h5d, h5i, h5l, h5s, h5z

from tapservice.errors import InputError

_DEEPEST = 16  # as many links as HDF5 follows
_MOST_VALUES_IN_A_ROW = 1 << 20
_FILTERS = {307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32008: "bitshuffle", 32013: "ZFP", 32015: "zstd"}
_FILTERS |= {32017: "SZ", 32024: "SZ3", 32026: "Blosc2"}


def check_storage(dataset: h5py.Dataset, depth: int = 0) -> None:
    if not dataset.shape or not dataset.size:
        return
    if math.prod(dataset.shape[1:]) > _MOST_VALUES_IN_A_ROW:
        raise InputError(f"{dataset.name} has the shape {dataset.shape}, far too wide for a table. Leave it out.")
    settings = dataset.id.get_create_plist()
    if settings.get_layout() == h5d.VIRTUAL:
        _check_virtual(dataset, depth)
    elif settings.get_external_count():
        _check_raw_files(dataset)
    else:
        _check_written(dataset)
        if settings.get_nfilters():
            _check_filters(dataset)


def _check_written(dataset: h5py.Dataset) -> None:
    """Refuse a dataset that declares more values than were stored."""
    if not dataset.size:
        return
    if chunks := dataset.chunks:
        needed = math.prod(-(-size // chunk) for size, chunk in zip(dataset.shape, chunks, strict=True))
        is_whole = dataset.id.get_num_chunks() >= needed
    else:
        needed = dataset.size * dataset.id.get_type().get_size()
        is_whole = needed <= dataset.id.get_storage_size() <= h5i.get_file_id(dataset.id).get_filesize()
    if not is_whole:
        raise InputError(
            f"{dataset.name} has the shape {dataset.shape}, but some or all of its values were never written. "
            "Check that the program which wrote the file came to its end, or copy the file again."
        )


def _check_filters(dataset: h5py.Dataset) -> None:
    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if h5z.filter_avail(code):
            continue
        with suppress(ImportError):
            importlib.import_module("hdf5plugin")  # which registers its filters
        if not h5z.filter_avail(code):
            known = _FILTERS.get(code) or f"{code} {name.decode(errors='replace')[:40]}".strip()
            remedy = "Install it with `pip install hdf5plugin`" if code in _FILTERS else "Set HDF5_PLUGIN_PATH to it"
            raise InputError(
                f"{dataset.name} is compressed with the filter {known}, which h5py lacks. {remedy}, or rewrite the "
                "file with `h5repack -f GZIP=4` where the filter is installed."
            )


def check_link(group: h5py.Group, name: str, depth: int = 0) -> None:
    """Refuse a path that crosses a link which leads nowhere. One that does not exist at all passes."""
    item = group.file if name.startswith("/") else group
    for step in filter(None, name.split("/")):
        if not isinstance(item, h5py.Group) or (link := item.get(step, getlink=True)) is None:
            return
        try:
            item = item[step]
        except KeyError:
            place = f"{item.name.rstrip('/')}/{step}"
            if isinstance(link, h5py.ExternalLink):
                with _source(item, place, link.filename, link.path, "HDF5_EXT_PREFIX", depth):
                    return
            if isinstance(link, h5py.SoftLink) and depth < _DEEPEST:
                check_link(item, link.path, depth + 1)
                raise InputError(f"{place} is a link to {link.path}, which is missing. Copy the file again.") from None
            return


def files_behind(group: h5py.Group) -> tuple[Path, ...]:
    """List the files, present or not, that the external links and virtual datasets in a group or below it name."""
    found: dict[tuple[str, str], None] = {}
    for name, kind in links_below(group):
        if kind == h5l.TYPE_EXTERNAL:
            found[group.get(name, getlink=True).filename, "HDF5_EXT_PREFIX"] = None
        elif kind == h5l.TYPE_HARD and isinstance(item := group[name], h5py.Dataset) and item.is_virtual:
            found |= {(source.file_name, "HDF5_VDS_PREFIX"): None for source in item.virtual_sources()}
    paths = dict.fromkeys(_located(group, name, variable) for name, variable in found)
    return tuple(path for path in paths if path.resolve() != Path(group.file.filename).resolve())


def links_below(group: h5py.Group) -> list[tuple[str, int]]:
    """List the path and the type of every link, and follow none but hard ones."""
    links: list[tuple[str, int]] = []
    group.id.links.visit(lambda name, info: links.append((name.decode(), info.type)), info=True)
    return links


def chunk_rows(dataset: h5py.Dataset) -> int:
    """Return how many rows are unpacked together: for a virtual dataset, in its first source."""
    if dataset.is_virtual and dataset.size:
        for source in dataset.virtual_sources()[:1]:
            with _source(dataset, dataset.name, source.file_name, source.dset_name, "HDF5_VDS_PREFIX", 0) as stored:
                return (stored.chunks or (1,))[0]
    return (dataset.chunks or (1,))[0]


def _check_virtual(dataset: h5py.Dataset, depth: int) -> None:
    mapped = 0
    for source in dataset.virtual_sources():
        if source.vspace.get_select_type() == h5s.SEL_NONE:
            continue
        if _is_unlimited(source.vspace):
            raise InputError(
                f"{dataset.name} takes as many rows as it finds in {source.file_name}, so missing ones could not be "
                "noticed. Load those files instead."
            )
        mapped += (count := source.vspace.get_select_npoints())
        with _source(dataset, dataset.name, source.file_name, source.dset_name, "HDF5_VDS_PREFIX", depth) as stored:
            origin = f"{dataset.name} takes data from {source.dset_name} in {stored.file.filename}"
            if not isinstance(stored, h5py.Dataset) or not _holds(stored, source.src_space, count):
                raise InputError(f"{origin}, which has too few values. Copy that file again, from the same output.")
            try:
                check_storage(stored, depth + 1)
            except InputError as error:
                raise InputError(str(error) if depth else f"{origin}, where {error}") from None
    if mapped < dataset.size:
        raise InputError(
            f"{dataset.name} is a virtual dataset of {dataset.size:,} values, but names files for only {mapped:,}. "
            "Load the files that hold the values instead."
        )


def _is_unlimited(space: Any) -> bool:
    if space.get_select_type() != h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return False
    _, _, counts, blocks = space.get_regular_hyperslab()
    return h5s.UNLIMITED in (*counts, *blocks)


def _holds(stored: h5py.Dataset, selection: Any, count: int) -> bool:
    if selection.get_select_type() == h5s.SEL_ALL:
        return (stored.size or 0) >= count
    last = selection.get_select_bounds()[1]
    return len(last) == stored.ndim and all(index < size for index, size in zip(last, stored.shape, strict=True))


def _check_raw_files(dataset: h5py.Dataset) -> None:
    left = dataset.size * dataset.id.get_type().get_size()
    # Unlike links, these names start from the working folder, unless HDF5_EXTFILE_PREFIX says otherwise.
    folder = Path(os.fsdecode(dataset.id.get_access_plist().get_efile_prefix()))
    for name, offset, size in dataset.external:
        path, needed = (folder / name).absolute(), min(size, left)
        if needed and not (path.is_file() and path.stat().st_size >= offset + needed):
            fault = "is cut short" if path.is_file() else "is missing"
            raise InputError(
                f"{dataset.name} keeps its values in {path}, which {fault}. Copy it there, or run the command in the "
                "folder that holds it."
            )
        left -= needed


@contextmanager
def _source(owner: Any, place: str, file_name: str, name: str, variable: str, depth: int) -> Iterator[Any]:
    path = _located(owner, file_name, variable)
    if depth >= _DEEPEST:
        raise InputError(f"{place} takes data from {path}, which leads back to it. Load the files with the values.")
    if not path.is_file():
        raise InputError(f"{place} takes data from {path}, which is missing. Copy it there.")
    try:
        file = h5py.File(path, "r")
    except OSError as error:
        raise InputError(f"{place} takes data from {path}, which cannot be read ({error}). Copy it again.") from None
    with file:
        try:
            item = file[name]
        except KeyError:
            check_link(file, name, depth + 1)
            raise InputError(
                f"{place} takes data from {name} in {path}, which has no such member. Copy that file again, from the "
                "same output."
            ) from None
        yield item


def _located(owner: Any, name: str, variable: str) -> Path:
    """Look for a file where HDF5 does, in its order. A missing one is expected beside the file that names it."""
    home, path = Path(owner.file.filename), Path(name)
    if name == ".":
        return home
    rest = Path(path.name) if path.is_absolute() else path
    prefixes = filter(None, os.environ.get(variable, "").replace("${ORIGIN}", f"{home.parent}/").split(":"))
    folders = [*map(Path, prefixes), home.parent, Path(), home.resolve().parent]
    places = [*([path] if path.is_absolute() else []), *(folder / rest for folder in folders)]
    return next((place for place in places if place.exists()), home.parent / rest)
