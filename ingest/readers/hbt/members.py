"""Reads the lists of particles that are bound to HBT's subhaloes, as a row for each particle."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ingest.readers import hdf5
from ingest.readers.arrays import ArrayField, FileArrays, Slice
from ingest.readers.base import Header, damaged
from ingest.readers.hbt.heaps import read_lists
from ingest.readers.hbt.subhalos import read_fields
from ingest.readers.ragged import repeated_between

_ENERGIES = ("BindingEnergies", "PotentialEnergies")
_TRACK = ArrayField("TrackId", np.dtype(np.int64), description="The subhalo that the particle is bound to")


def member_arrays(header: Header) -> FileArrays:
    if "SubhaloParticles" not in header.parts or not header.detail.rows:
        return FileArrays(0, [ArrayField("ParticleID", np.dtype(np.int64)), _TRACK], lambda step: iter(()))
    count = sum(int(values["Nbound"].sum()) for values in read_fields(header, ["Nbound"]))
    with hdf5.open_file(header) as root:
        return _sorted_members(header, root, count) if header.detail.is_sorted else _listed_members(header, root, count)


def _sorted_members(header: Header, root: Any, count: int) -> FileArrays:
    stored = hdf5.datasets_in(root["Particles"])
    datasets = {"ParticleID": stored.pop("ParticleIDs")} | {
        name: stored.pop(name) for name in _ENERGIES if name in stored
    }
    arrays = hdf5.dataset_arrays(header, datasets, count)

    def slices(step: int) -> Iterator[Slice]:
        tracks, ends = _tracks_and_ends(header)
        start = 0
        for values in arrays.slices(step):
            stop = start + len(values["ParticleID"])
            yield {**values, "TrackId": repeated_between(tracks, ends, start, stop)}
            start = stop

    notes = [f"Particles/{name} is left out, as it is a copy from the snapshot." for name in stored]
    return replace(arrays, fields=[*arrays.fields, _TRACK], slices=slices, notes=notes)


def _listed_members(header: Header, root: Any, count: int) -> FileArrays:
    import h5py

    # HDF5 cannot compress lists of varying length.
    if not 0 <= 4 * count <= header.path.stat().st_size:
        raise damaged(header.path, header.format, f"it is too short for the {count:,} particles that Nbound counts")
    paths = {"ParticleID": "SubhaloParticles"} | {name: name for name in _ENERGIES if name in root}
    fields = [ArrayField(name, np.dtype(h5py.check_vlen_dtype(root[path].dtype))) for name, path in paths.items()]

    def slices(step: int) -> Iterator[Slice]:
        tracks, ends = _tracks_and_ends(header)
        sizes = np.diff(ends, prepend=0)
        # Each list costs an object, however short it is.
        costs = ends + 16 * np.arange(len(ends))
        firsts = np.flatnonzero(np.diff(costs // step, prepend=-1)).tolist()
        with hdf5.open_file(header) as file:
            datasets = {name: file[path] for name, path in paths.items()}
            for rows in map(slice, firsts, [*firsts[1:], len(ends)]):
                values = {name: read_lists(header, dataset, rows, sizes[rows]) for name, dataset in datasets.items()}
                values["TrackId"] = np.repeat(tracks[rows], sizes[rows])
                for start in range(0, len(values["TrackId"]), step):
                    yield {name: array[start : start + step] for name, array in values.items()}

    notes = ["ParticleProperties is left out, as it is a copy from the snapshot."] * ("ParticleProperties" in root)
    return FileArrays(count, [*fields, _TRACK], slices, notes)


def _tracks_and_ends(header: Header) -> tuple[np.ndarray, np.ndarray]:
    slices = list(read_fields(header, ["TrackId", "Nbound"]))
    tracks, sizes = (np.concatenate([each[name] for each in slices], dtype=np.int64) for name in ("TrackId", "Nbound"))
    if (sizes < 0).any():
        raise damaged(header.path, header.format, f"a subhalo has Nbound {sizes.min()}")
    return tracks, np.cumsum(sizes)
