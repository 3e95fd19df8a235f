"""Galacticus, SAGE and Pinocchio."""

import h5py
import numpy as np

from tests.benchmarks.array_files import Trial
from tests.ingest.readers.models import writers


def all_datasets(paths):
    """Read every dataset, and give each field of a record and each component of a vector its own array."""

    def read(_, item):
        if isinstance(item, h5py.Dataset):
            values = item[()]
            for field in [values[name] for name in values.dtype.names] if values.dtype.names else [values]:
                columns.extend(map(np.ascontiguousarray, field.T if field.ndim > 1 else [field]))

    columns = []
    for path in paths:
        with h5py.File(path) as file:
            file.visititems(read)
    return columns


def galacticus_trees(folder, rows):
    path = writers.write_galacticus(folder / "trees.hdf5", rows // 100, np.arange(100) / 10)
    with h5py.File(path, "r+") as file:
        nodes = file["forestHalos"]
        nodes["velocity"], nodes["angularMomentum"] = nodes["position"][()], nodes["position"][()]
        nodes["scaleRadius"], nodes["spin"] = nodes["nodeMass"][()], nodes["nodeMass"][()]
    return [path]


def sage(folder, rows):
    writers.write_sage(folder, rows // 4)
    return sorted(folder.glob("model_*.hdf5"))


def mimic(folder, rows):
    integers = [(name, "i4") for name in ("SnapNum", "Type", "Len", "MimicTreeIndex")]
    floats = [(name, "f4") for name in ("dT", "Mvir", "Rvir", "Vvir", "Vmax", "VelDisp", "infallMvir", "infallVmax")]
    vectors = [(name, "f4", 3) for name in ("Pos", "Vel", "Spin")]
    records = np.ones(rows, [*integers, ("HaloIndex", "i8"), ("CentralHaloIndex", "i8"), *vectors, *floats])
    with h5py.File(folder / "model_000.hdf5", "w") as file:
        file.create_dataset("Snap063/Galaxies", data=records, chunks=(min(rows, 1000),))
    return [folder / "model_000.hdf5"]


def pinocchio_floor(paths):
    record = np.dtype([("id", "u8"), *((f"f{n}", "f4") for n in range(10)), ("n", "i4"), ("pad", "i4")])
    # All but the first task's 7 haloes are in the last block.
    records = np.fromfile(paths[0], record, offset=16 + 3 * 12 + 7 * 56 + 8 + 4)
    return [np.ascontiguousarray(records[name]) for name in record.names[:-1]]


def galacticus_output(folder, rows):
    path = writers.write_galacticus_output(folder / "galaxies.hdf5", rows // 3)
    with h5py.File(path, "r+") as file:
        for output in file["Outputs"].values():
            for number in range(30):  # a model has dozens of properties
                output[f"nodeData/property{number}"] = output["nodeData/basicMass"][()]
    return [path]


CONE = np.dtype([("id", "u8"), *((f"f{n}", "f4") for n in range(12))])
BRANCH = np.dtype([("id", "u8"), *((f"n{n}", "i4") for n in range(5)), *((f"z{n}", "f4") for n in range(3))])


def pinocchio_cone(folder, rows):
    path = writers.write_pinocchio_cone(folder)
    records = np.resize(np.frombuffer(path.read_bytes()[-4 - 3 * CONE.itemsize : -4], CONE), rows)
    path.write_bytes(writers.integers(CONE.itemsize) + writers.integers(rows) + writers.marked(records.tobytes()))
    return [path]


def pinocchio_histories(folder, rows):
    records = np.resize(np.array(list(writers.BRANCHES), BRANCH), rows := rows // 4 * 4)
    records["id"] = np.arange(rows)
    path = folder / "pinocchio.run.histories.out"
    path.write_bytes(writers.integers(BRANCH.itemsize) + writers.integers(rows // 2, rows) + records.tobytes())
    return [path]


def records_from(record, offset):
    def read(paths):
        records = np.fromfile(paths[0], record, offset=offset)
        return [np.ascontiguousarray(records[name]) for name in record.names]

    return read


TRIALS = [
    Trial("galacticus-output", galacticus_output, all_datasets),
    Trial("pinocchio-plc", pinocchio_cone, records_from(CONE, 28)),
    Trial("pinocchio-histories", pinocchio_histories, records_from(BRANCH, 28)),
    Trial("galacticus-trees", galacticus_trees, all_datasets),
    Trial("sage-hdf5", sage, all_datasets),
    Trial("sage-hdf5 of Mimic", mimic, all_datasets),
    Trial("pinocchio-catalog", lambda folder, rows: [writers.write_pinocchio_binary(folder, rows)], pinocchio_floor),
]
