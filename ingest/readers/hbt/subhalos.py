"""Reads HBT's subhaloes, and adds the host and the descendant of each."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ingest.readers import hdf5
from ingest.readers.arrays import LARGEST_BATCH, ArrayField, FileArrays, Slice
from ingest.readers.base import Header, damaged
from ingest.readers.hbt.tracks import LINK_FIELDS, SnapshotTracks, is_orphan

HOST, NEXT = "HostTrackId", "NextTrackId"
# HBT measures these on bound particles. For an orphan it writes 0, or leaves the value from before.
_OF_BOUND_PARTICLES = ("VmaxPhysical", "RmaxComoving", "RHalfComoving", "REncloseComoving", "R2SigmaComoving")
_FAMILIES_OF_BOUND_PARTICLES = ("Bound", "Specific", "Inertial")


def subhalo_arrays(headers: Sequence[Header], with_trees: bool) -> list[FileArrays]:
    snapnums = list(dict.fromkeys(header.snapnum for header in headers))
    following = dict(zip(snapnums, snapnums[1:], strict=False))

    @lru_cache(maxsize=2)  # files are read in the order of time
    def tracks(snapnum: int | None) -> SnapshotTracks:
        files = (header for header in headers if header.snapnum == snapnum)
        return SnapshotTracks(values for header in files for values in read_fields(header, LINK_FIELDS))

    def linked(header: Header) -> FileArrays:
        arrays = _stored_arrays(header)
        names = [HOST] * ({"Rank", "HostHaloId"} <= {field.name for field in arrays.fields}) + [NEXT] * with_trees

        def link(name: str, values: Slice) -> np.ndarray:
            if name == HOST:
                return tracks(header.snapnum).hosts(values)
            if header.snapnum in following:
                return tracks(following[header.snapnum]).descendants(values)
            return np.full(len(values["TrackId"]), -1)

        def slices(step: int) -> Iterator[Slice]:
            for values in arrays.slices(step):
                yield {**_without_unmeasured(values), **{name: link(name, values) for name in names}}

        fields = [*arrays.fields, *(ArrayField(name, np.dtype(np.int64)) for name in names)]
        return replace(arrays, fields=fields, slices=slices)

    return list(map(linked, headers))


def read_fields(header: Header, names: Sequence[str]) -> Iterator[Slice]:
    """Yield slices of those of these properties that the file has."""
    with hdf5.open_file(header) as root:
        subhalos = root["Subhalos"]
        if header.detail.is_sorted:
            found = {name: subhalos[name] for name in names if name in subhalos}
            yield from hdf5.dataset_arrays(header, found, header.detail.rows).slices(LARGEST_BATCH // 64)
            return
        # HDF5 gives whole records faster than it picks fields from them.
        step, present = LARGEST_BATCH // 8 // subhalos.dtype.itemsize + 1, set(names) & set(subhalos.dtype.names)
        for start in range(0, header.detail.rows, step):
            records = subhalos[start : start + step]
            yield {name: records[name].copy() for name in present}


def _stored_arrays(header: Header) -> FileArrays:
    rows = header.detail.rows
    with hdf5.open_file(header) as root:
        subhalos = root["Subhalos"]
        if header.detail.is_sorted:
            datasets = {name: each for name, each in hdf5.datasets_in(subhalos).items() if name != "ParticleOffset"}
            return hdf5.dataset_arrays(header, datasets, rows)
        record = subhalos.dtype
        if subhalos.chunks is None and rows * record.itemsize > header.path.stat().st_size:
            raise damaged(header.path, header.format, f"it is too short for its {rows:,} subhaloes")
    numeric = [name for name in record.names if record[name].base.kind in "biuf"]
    notes = [f"{name} is left out, as it does not hold numbers." for name in record.names if name not in numeric]

    def slices(step: int) -> Iterator[Slice]:
        with hdf5.open_file(header) as root:
            dataset = root["Subhalos"]
            for start in range(0, rows, step):
                records = dataset[start : start + step]
                yield {name: records[name] for name in numeric}

    fields = [ArrayField(name, record[name].base, math.prod(record[name].shape)) for name in numeric]
    return FileArrays(rows, fields, slices, notes)


def _without_unmeasured(values: Slice) -> Slice:
    orphans = is_orphan(values)
    if not orphans.any():
        return values
    return {
        name: np.ma.masked_array(array, np.broadcast_to(orphans.reshape(-1, *[1] * (array.ndim - 1)), array.shape))
        if name in _OF_BOUND_PARTICLES or name.startswith(_FAMILIES_OF_BOUND_PARTICLES)
        else array
        for name, array in values.items()
    }
