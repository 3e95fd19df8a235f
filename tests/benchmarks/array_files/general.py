"""Tables in the general formats, with the columns of a typical halo catalogue."""

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from astropy.io import fits

from tests.benchmarks.array_files import Trial

RECORD = np.dtype(
    [("id", "i8"), ("host", "i8"), *((f"v{n}", "f4", 3) for n in range(4)), *((f"s{n}", "f4") for n in range(24))]
)


def records(rows):
    rng, values = np.random.default_rng(1), np.empty(rows, RECORD)
    for name in RECORD.names:
        values[name] = rng.uniform(1, 1e6, values[name].shape)
    return values


def write_datasets(folder, rows, **storage):
    values = records(rows)
    with h5py.File(path := folder / "table.hdf5", "w") as file:
        for name in RECORD.names:
            chunks = {"chunks": values[name].shape} if storage else {}
            file.create_dataset(name, data=values[name], **chunks, **storage)
    return [path]


def read_datasets(paths):
    with h5py.File(paths[0]) as file:
        return [dataset[()] for dataset in file.values()]


def write_compound(folder, rows):
    with h5py.File(path := folder / "table.hdf5", "w") as file:
        file["table"] = records(rows)
    return [path]


def own_arrays(values):
    return [values[name].astype(RECORD[name].base) for name in RECORD.names]


def write_fits(folder, rows):
    fits.BinTableHDU(records(rows)).writeto(path := folder / "table.fits")
    return [path]


def read_fits(paths):
    with fits.open(paths[0]) as file:
        return own_arrays(
            np.fromfile(paths[0], RECORD.newbyteorder(">"), file[1].header["NAXIS2"], offset=file.fileinfo(1)["datLoc"])
        )


def write_parquet(folder, rows):
    values = records(rows)
    columns = {f"{name}{n}": each for name in RECORD.names for n, each in enumerate(values[name].reshape(rows, -1).T)}
    pq.write_table(pa.table(columns), path := folder / "table.parquet")
    return [path]


TRIALS = [
    Trial("hdf5, a dataset for each column", write_datasets, read_datasets),
    Trial("hdf5, large gzip chunks", lambda *where: write_datasets(*where, compression=1), read_datasets),
    Trial("hdf5, compound", write_compound, lambda paths: own_arrays(*read_datasets(paths))),
    Trial("fits", write_fits, read_fits),
    Trial("parquet, against pyarrow", write_parquet, lambda paths: pq.read_table(paths[0])),
]
