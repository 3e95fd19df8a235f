"""Dark matter in a snapshot of Gadget, in binary and in HDF5."""

import h5py
import numpy as np

from tests.benchmarks.array_files import Trial
from tests.ingest.readers.snapshots.writers import random_box, write_gadget, write_hdf5


def columns(array):
    return [array] if array.ndim == 1 else [np.ascontiguousarray(column) for column in array.T]


def binary_floor(paths):
    with paths[0].open("rb") as file:
        rows = int(np.fromfile(file, "<i4", 66)[2])
        # Each block lies between two lengths of 4 bytes.
        kinds = ("<f4", 3), ("<f4", 3), "<u4"
        return [columns(np.fromfile(file, kind, rows, offset=8 if n else 4)) for n, kind in enumerate(kinds)]


def hdf5_floor(paths):
    with h5py.File(paths[0]) as file:
        return [columns(dataset[:]) for dataset in file["PartType1"].values()]


TRIALS = [
    Trial("gadget", lambda folder, rows: [write_gadget(folder / "snapshot_001", random_box(rows))], binary_floor),
    Trial("gadget-hdf5", lambda folder, rows: [write_hdf5(folder / "snap_001.hdf5", random_box(rows))], hdf5_floor),
]
