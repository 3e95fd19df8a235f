"""A standard Tipsy snapshot of dark matter, with its ids in binary."""

import numpy as np

from tests.benchmarks.array_files import Trial
from tests.ingest.readers.tipsy_writer import write_array, write_tipsy


def write(folder, rows):
    path = write_tipsy(folder / "run.00064", (0, rows, 0))
    write_array(path, "iord", np.arange(rows), ">i4")
    return [path]


def read(paths):
    records = np.fromfile(paths[0], ">f4", offset=32).reshape(-1, 9)
    return [column.astype("f4") for column in records.T], np.fromfile(f"{paths[0]}.iord", ">i4", offset=4).astype("i8")


TRIALS = [Trial("tipsy", write, read)]
