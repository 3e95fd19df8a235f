"""HBT, SOAP and VELOCIraptor."""

from functools import partial

import h5py
import numpy as np

from tests.benchmarks.array_files import Trial
from tests.ingest.readers.swift_finders import writers

_PARTICLES_IN_HALO = 100


def write_hbt(folder, rows, name="SubSnap_{:03}.0.hdf5", snapnums=(12,)):
    """A third are satellites, and half of those are orphans that have sunk."""
    tracks = np.arange(rows // len(snapnums))
    is_satellite, is_orphan = tracks % 3 == 2, tracks % 6 == 5
    target, when = np.where(is_orphan, tracks - 1, -1), np.where(is_orphan, 11, -1)
    history = [tracks, 50 * ~is_orphan, tracks - is_satellite, is_satellite, target, target, when, when]
    subhalos = writers.hbt_subhalos(np.column_stack(history))
    return [writers.write_hbt_file(folder / name.format(each), each, subhalos, members=False) for each in snapnums]


def write_hbt_members(folder, rows):
    history = [(track, _PARTICLES_IN_HALO, -1, 0, -1, -1, -1, -1) for track in range(rows // _PARTICLES_IN_HALO)]
    return [writers.write_hbt_file(folder / "SubSnap_012.0.hdf5", 12, writers.hbt_subhalos(history))]


def write_soap(folder, rows):
    rng = np.random.default_rng(1)
    masked = {f"BoundSubhalo/Scalar{n}": rng.random(rows, np.float32) for n in range(20)}
    masked |= {f"BoundSubhalo/Vector{n}": rng.random((rows, 3), np.float32) for n in range(6)}
    datasets = {"BoundSubhalo/NumberOfDarkMatterParticles": rng.integers(20, 300, rows, np.uint32)}
    datasets |= {"SOAP/HostHaloIndex": np.arange(rows), **masked}
    filters = dict.fromkeys(masked, writers.soap_filter(100, "DarkMatter"))
    return [writers.write_soap(folder / "halo_properties_0012.hdf5", datasets, filters)]


def write_velociraptor(folder, rows):
    rng = np.random.default_rng(1)
    names = ["Mvir", "Rvir", "Mass_200crit", "R_200crit", "cNFW", *(f"value{n}" for n in range(30))]
    datasets = {"ID": np.arange(rows)} | {name: rng.random(rows) - 0.1 for name in names}
    return [writers.write_vr_properties(folder / "halo_0010.properties", datasets)]


def write_vr_members(folder, rows):
    ids = np.arange(rows).reshape(-1, _PARTICLES_IN_HALO)
    path = writers.write_vr_properties(folder / "halo_0010.properties", {"ID": np.arange(len(ids))})
    writers.write_vr_members(path, ids[:, :90], ids[:, 90:])
    return [path]


def read_columns(paths):
    """Read every dataset, and give each field and component an array of its own."""

    def read(name, item):
        if isinstance(item, h5py.Dataset):
            values = item[:]
            for array in [values[field] for field in values.dtype.names] if values.dtype.names else [values]:
                columns.append(np.ascontiguousarray(array.T))

    for path in paths:
        columns = []
        with h5py.File(path) as file:
            file.visititems(read)


def read_hbt_members(paths):
    with h5py.File(paths[0]) as file:
        subhalos = file["Subhalos"][:]
        return np.concatenate(file["SubhaloParticles"][:]), np.repeat(subhalos["TrackId"], subhalos["Nbound"])


def read_vr_members(paths):
    read_columns(paths[0].parent.glob("*.catalog_part*"))
    with h5py.File(paths[0]) as properties, h5py.File(paths[0].with_suffix(".catalog_groups")) as groups:
        return np.repeat(properties["ID"][:], groups["Group_Size"][:].astype(np.int64))


TRIALS = [
    Trial("hbt", write_hbt, read_columns),
    Trial("hbt, with trees", partial(write_hbt, snapnums=(9, 10, 11, 12)), read_columns),
    Trial("hbt, sorted", partial(write_hbt, name="OrderedSubSnap_{:03}.hdf5"), read_columns),
    Trial("hbt, members", write_hbt_members, read_hbt_members, "SubhaloParticles"),
    Trial("soap", write_soap, read_columns),
    Trial("velociraptor", write_velociraptor, read_columns),
    Trial("velociraptor, members", write_vr_members, read_vr_members, "members"),
]
