"""Times reading synthetic haloes as text against pyarrow's CSV reader, and measures memory as files grow.

pyarrow is the floor: it is told the types, checks no digits, keeps no line numbers and holds every row in memory.
"""

import argparse
import multiprocessing
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from tapservice.formats.text import read_delimited

PIECE_ROWS = 50_000
FORMS = {
    "commas": lambda text: text,
    "aligned with spaces": lambda text: text.replace(b",", b"  ").replace(b"\n", b"\n ").removesuffix(b" "),
    "decimal commas, Windows": lambda text: text.replace(b",", b";").replace(b".", b",").replace(b"\n", b"\r\n"),
    "trailing commas": lambda text: text.replace(b"\n", b",\n"),
    "Fortran exponents": lambda text: text.replace(b"e+", b"D+"),
}
TYPES = {f"n{place}": pa.int64() for place in range(4)} | {f"f{place}": pa.float64() for place in range(16)}


def write(path, form, rows):
    rng = np.random.default_rng(1)
    integers = rng.integers(0, [10**10, 99, 10**4, 10**10], (PIECE_ROWS, 4)).tolist()
    floats = (rng.lognormal(0, 1, (PIECE_ROWS, 16)) * ([1e12] + [100] * 15)).astype(np.float32).tolist()
    line = ",".join(["%d"] * 4 + ["%.9g"] * 16) + "\n"
    piece = form("".join(line % (*left, *right) for left, right in zip(integers, floats, strict=True)).encode())
    with path.open("wb") as file:
        file.writelines([form(",".join(TYPES).encode() + b"\n"), *[piece] * (rows // PIECE_ROWS)])


def read(path, memory_mb=1024):
    table = read_delimited(path, memory_mb=memory_mb, spill_folder=path.parent)
    assert sum(batch.num_rows for batch in table.batches) == table.row_count
    assert table.columns[-1].type == "real"


def floor(path):
    csv.read_csv(path, convert_options=csv.ConvertOptions(column_types=TYPES))


def seconds(work, path):
    """Return the wall and CPU time of the faster of two runs."""
    times = []
    for _ in range(2):
        wall, cpu = time.perf_counter(), time.process_time()
        work(path)
        times.append((time.perf_counter() - wall, time.process_time() - cpu))
    return min(times)


def megabytes_taken(path, memory_mb):
    def peak():
        return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024

    before = peak()
    read(path, memory_mb)
    return peak() - before


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--memory-mb", type=int, default=128)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "halos.csv"
        write(path, FORMS["commas"], arguments.rows)
        floor_wall, floor_cpu = seconds(floor, path)
        print(f"{'pyarrow alone':24} {floor_wall:5.2f} s, {floor_cpu:5.2f} s of CPU")
        for name, form in FORMS.items():
            write(path, form, arguments.rows)
            wall, cpu = seconds(read, path)
            print(f"{name:24} {wall:5.2f} s, {cpu:5.2f} s of CPU, {cpu / floor_cpu:.1f} times the floor's")
        for rows in (arguments.rows, 5 * arguments.rows):
            write(path, FORMS["aligned with spaces"], rows)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                taken = fresh.submit(megabytes_taken, path, arguments.memory_mb).result()
            print(f"{rows:,} rows with {arguments.memory_mb} MB of working memory: the peak rose by {taken:.0f} MB")


if __name__ == "__main__":
    main()
