"""Rockstar's binaries, and consistent-trees in HDF5."""

from functools import partial

import h5py
import numpy as np

from tests.benchmarks.array_files import Trial
from tests.ingest.readers.rockstar.writers import tree_rows, write_binary, write_converted

RECORD = np.dtype([("id", "i8"), ("floats", "f4", 48), ("counts", "i8", 6), ("errors", "f4", 3)], align=True)


def binary(folder, rows, members=1):
    return [write_binary(folder / "halos_7.0.bin", np.full(rows // members, members))]


def records(file):
    return np.fromfile(file, RECORD, np.frombuffer(file.read(256), "i8")[8])


def read_haloes(paths):
    with paths[0].open("rb") as file:
        rows = records(file)
    columns = [rows["id"], *rows["floats"].T, *rows["counts"].T[[0, 1, 4, 5]], *rows["errors"].T]
    return [np.ascontiguousarray(column) for column in columns]


def read_members(paths):
    with paths[0].open("rb") as file:
        rows = records(file)
        ids = np.fromfile(file, "i8")
    return np.repeat(rows["id"], rows["counts"][:, 0]), ids, np.full(len(ids), 7, "i2")


def converted(folder, rows, group="Forests", **layout):
    trees = tree_rows(rows // 50, 50)
    wide = np.ones(len(trees), [*trees.dtype.descr, *((f"extra{n}", "f8") for n in range(40))])
    wide[list(trees.dtype.names)] = trees
    return [write_converted(folder / "converted.h5", wide, group, **layout)]


def read_converted(paths):
    with h5py.File(paths[0]) as file:
        group = file.get("Forests") or file["HaloCatalogue"]
        if "halos" not in group:
            return [dataset[:] for dataset in group.values()]
        rows = group["halos"][:]
    return [np.ascontiguousarray(rows[name]) for name in rows.dtype.names]


TRIALS = [
    Trial("rockstar-binary halos", binary, read_haloes),
    Trial("rockstar-binary members", partial(binary, members=100), read_members, "members"),
    Trial("consistent-trees-hdf5 columns", converted, read_converted),
    Trial("consistent-trees-hdf5 compound", partial(converted, compound=True), read_converted),
    Trial("uchuu-halolist", partial(converted, group="HaloCatalogue"), read_converted),
]
