"""Reads HBT's subhaloes, and adds the host and the descendant of each."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np

from ingest.readers import hdf5
from ingest.readers.arrays import ArrayField, FileArrays, LazySlice, Slice
from ingest.readers.base import Header
from ingest.readers.hbt.tracks import LINK_FIELDS, SnapshotTracks, is_orphan
from ingest.readers.null_rows import without_rows
from ingest.readers.records import compound_arrays

_INDEXING_ROWS = 1 << 16
HOST, NEXT = "HostTrackId", "NextTrackId"
# HBT measures these on bound particles. For an orphan it writes 0, or leaves the value from before.
_OF_BOUND_PARTICLES = ("VmaxPhysical", "RmaxComoving", "RHalfComoving", "REncloseComoving", "R2SigmaComoving")
_FAMILIES_OF_BOUND_PARTICLES = ("Bound", "Specific", "Inertial")


def subhalo_arrays(headers: Sequence[Header], with_trees: bool) -> list[FileArrays]:
    snapnums = list(dict.fromkeys(header.snapnum for header in headers))
    following = dict(pairwise(snapnums))

    @lru_cache(maxsize=2)  # files are read in the order of time
    def tracks(snapnum: int | None) -> SnapshotTracks:
        files = (header for header in headers if header.snapnum == snapnum)
        return SnapshotTracks(values for header in files for values in read_fields(header, LINK_FIELDS))

    def linked(header: Header) -> FileArrays:
        arrays = _stored_arrays(header)
        names = [HOST] * ({"Rank", "HostHaloId"} <= {field.name for field in arrays.fields}) + [NEXT] * with_trees
        fields = [*arrays.fields, *(ArrayField(name, np.dtype(np.int64)) for name in names)]

        def read(values: Slice, orphans: np.ndarray, name: str) -> np.ndarray:
            if name not in names:
                is_measured = name in _OF_BOUND_PARTICLES or name.startswith(_FAMILIES_OF_BOUND_PARTICLES)
                return without_rows(values[name], orphans) if is_measured else values[name]
            if name == HOST:
                return tracks(header.snapnum).hosts(values)
            if header.snapnum in following:
                return tracks(following[header.snapnum]).descendants(values)
            return np.full(len(orphans), -1)

        def slices(step: int) -> Iterator[Slice]:
            for values in arrays.slices(step):
                yield LazySlice({*values, *names}, partial(read, values, is_orphan(values)))

        return replace(arrays, fields=fields, slices=slices)

    return list(map(linked, headers))


def read_fields(header: Header, names: Collection[str]) -> Iterator[Slice]:
    """Yield slices of those of these properties that the file has."""
    return _stored_arrays(header, names).slices(_INDEXING_ROWS)


def _stored_arrays(header: Header, names: Collection[str] | None = None) -> FileArrays:
    with hdf5.open_file(header) as root:
        subhalos = root["Subhalos"]
        if not header.detail.is_sorted:
            return compound_arrays(header, subhalos, names)
        wanted = [name for name in subhalos if name != "ParticleOffset" and (names is None or name in names)]
        return hdf5.dataset_arrays(header, {name: subhalos[name] for name in wanted}, header.detail.rows)
