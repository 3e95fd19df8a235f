"""Reads the particles of VELOCIraptor's haloes from the `*.catalog_*` files beside its properties."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ingest.readers.arrays import ArrayField, FileArrays, Slice
from ingest.readers.base import Header, damaged
from ingest.readers.hdf5 import dataset_arrays, open_file
from ingest.readers.ragged import repeated_between
from ingest.readers.velociraptor.folder import beside
from tapservice.errors import InputError

_KINDS = ("groups", "particles", "particles.unbound", "parttypes", "parttypes.unbound")
_FIELDS = [
    ArrayField("haloID", np.dtype(np.int64), description="ID of the halo or subhalo that the particle belongs to"),
    ArrayField("particleID", np.dtype(np.int64)),
    ArrayField("isBound", np.dtype(np.int16)),
]
_TYPE = ArrayField("particleType", np.dtype(np.int16))


def member_files(properties: Path) -> dict[str, Path]:
    """Return the lists that belong to a file of properties, by kind; none unless its groups and particles are there."""
    found = {kind: path for kind in _KINDS if (path := beside(properties, f"catalog_{kind}"))}
    return found if {"groups", "particles"} <= found.keys() else {}


def member_arrays(header: Header) -> FileArrays:
    """Give a file's bound members, and then its unbound ones."""
    files = {kind: replace(header, path=path) for kind, path in member_files(header.path).items()}
    if not files:
        return FileArrays(0, _FIELDS, lambda step: iter(()))
    has_types = "parttypes" in files
    lists = {"": _read_list(files, "", has_types)}
    if "particles.unbound" in files:
        lists[".unbound"] = _read_list(files, ".unbound", has_types)
    counts = [lists[ending][0].rows if ending in lists else None for ending in ("", ".unbound")]
    _haloes(header, files["groups"], counts)

    def slices(step: int) -> Iterator[Slice]:
        ids, ends = _haloes(header, files["groups"], counts)
        for is_unbound, datasets in enumerate(lists.values()):
            start = 0
            for pieces in zip(*(each.slices(step) for each in datasets), strict=True):
                values = {name: array for piece in pieces for name, array in piece.items()}
                rows = len(values["particleID"])
                haloes = repeated_between(ids, ends[is_unbound], start, start + rows)
                yield {**values, "haloID": haloes, "isBound": np.full(rows, not is_unbound, np.int16)}
                start += rows

    return FileArrays(sum(filter(None, counts)), [*_FIELDS, *[_TYPE] * has_types], slices)


def _read_list(files: dict[str, Header], ending: str, has_types: bool) -> list[FileArrays]:
    particles = files[f"particles{ending}"]
    with open_file(particles) as root:
        rows = int(np.ravel(root["Num_of_particles_in_groups"])[0])
        found = [dataset_arrays(particles, {"particleID": root["Particle_IDs"]} if rows else {}, rows)]
    if has_types and rows:
        if not (types := files.get(f"parttypes{ending}")):
            raise InputError(f"{particles.path} has no catalog_parttypes{ending} beside it. Copy that file there.")
        with open_file(types) as root:
            found.append(dataset_arrays(types, {_TYPE.name: root["Particle_types"]}, rows))
    return found


def _haloes(properties: Header, groups: Header, counts: list[int | None]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the haloes' ids, and where each ends in the lists of bound and of unbound particles."""
    with open_file(properties) as root:
        ids = root["ID"][:].astype(np.int64) if properties.detail.rows else np.empty(0, np.int64)
    with open_file(groups) as root:
        names = "Group_Size", "Offset", "Offset_unbound"
        if (listed := int(np.ravel(root["Num_of_groups"])[0])) != len(ids):
            raise InputError(
                f"{groups.path} lists {listed:,} haloes, but {properties.path} has {len(ids):,}. "
                "Copy both again from one run of VELOCIraptor."
            )
        sizes, *starts = (root[name][: len(ids)].astype(np.int64) if listed else ids for name in names)
    lengths = np.array([np.diff(first, append=count or 0) for first, count in zip(starts, counts, strict=True)])
    if counts[1] is None and sizes.sum() != counts[0]:
        raise InputError(f"{groups.path} has no catalog_particles.unbound beside it. Copy that file there.")
    if sizes.sum() != sum(filter(None, counts)) or (lengths.sum(axis=0) != sizes).any() or (lengths < 0).any():
        raise damaged(groups.path, groups.format, "its sizes and offsets do not fit the lists of particles beside it")
    return ids, [np.cumsum(each) for each in lengths]
