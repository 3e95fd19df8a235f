"""Measures whether `cosmotap ingest` keeps its memory level and its time linear when the rows grow tenfold.

Usage: python -m tests.benchmarks.large_loads [trees] [haloes] [particles] [deep] [--scale 0.1] [--storage parquet]

The synthetic inputs are written to a temporary folder, which needs about 15 GB at full scale. The peak is that of the
command's resident memory, with the interpreter and any mapped files; PostgreSQL's is not counted.
"""

import argparse
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import psycopg2
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from tapservice.config import Config
from tapservice.embedded.servers import database_url, release
from tests.benchmarks.measuring import measure_ingest
from tests.running import run_cosmotap

BOX = 500
SNAPSHOTS = 50
CHUNK = 500_000


def phase_space(rng, count):
    position = {axis: rng.uniform(0, BOX, count).astype(np.float32) for axis in "xyz"}
    return position | {f"v{axis}": rng.normal(0, 300, count).astype(np.float32) for axis in "xyz"}


def tree_batches(count):
    """Snapshot after snapshot, so that each tree is spread over the whole file. A fifth of the haloes merge."""
    rng, width = np.random.default_rng(1), count // SNAPSHOTS
    for snapshot in range(SNAPSHOTS):
        places = np.where(rng.random(width) < 0.2, rng.integers(0, width, width), rng.permutation(width))
        links = {
            "id": snapshot * width + np.arange(width),
            "desc_id": (snapshot + 1) * width + places if snapshot < SNAPSHOTS - 1 else np.full(width, -1),
            "snapnum": np.full(width, snapshot),
            "Mvir": (1e10 / rng.uniform(1e-4, 1, width)).astype(np.float32),
        }
        yield pa.record_batch(links | phase_space(rng, width))


def halo_batches(count):
    """Those trees, with ten more columns of doubles."""
    rng = np.random.default_rng(4)
    for batch in tree_batches(count):
        columns = dict(zip(batch.schema.names, batch.columns, strict=True))
        yield pa.record_batch(columns | {f"property{number}": rng.random(len(batch)) for number in range(10)})


def particle_batches(count):
    rng = np.random.default_rng(2)
    for start in range(0, count, CHUNK):
        ids = np.arange(start, min(start + CHUNK, count))
        yield pa.record_batch({"particleId": ids, "snapnum": np.full(len(ids), 85), **phase_space(rng, len(ids))})


def deep_batches(count):
    """One main branch, in shuffled order."""
    rng = np.random.default_rng(3)
    ids = rng.permutation(count)
    yield pa.record_batch({"id": ids, "desc_id": ids - 1, **phase_space(rng, count)})


CASES = {
    "trees": (tree_batches, ".csv", (2_000_000, 20_000_000)),
    "haloes": (halo_batches, ".csv", (2_000_000,)),
    "particles": (particle_batches, ".parquet", (5_000_000, 50_000_000)),
    "deep": (deep_batches, ".csv", (100_000,)),
}


def write(path, batches):
    first = next(batches)
    open_writer = pyarrow.csv.CSVWriter if path.suffix == ".csv" else pyarrow.parquet.ParquetWriter
    with open_writer(path, first.schema) as writer:
        writer.write(first)
        for batch in batches:
            writer.write(batch)


def stored_bytes(config):
    with closing(psycopg2.connect(database_url(config))) as connection, connection.cursor() as cursor:
        cursor.execute("SELECT size_bytes FROM cosmotap_service.catalog_tablerecord")
        return cursor.fetchone()[0]


def run_case(case, count, memory_mb, storage):
    batches, suffix, _ = CASES[case]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        file, home = Path(folder, case + suffix), Path(folder, "home")
        write(file, batches(count))
        database_url(config := Config(home=home))
        try:
            run_cosmotap("tables", home=home)
            flags = "--box-size", BOX, "--storage", storage
            summary, seconds, cpu, peak = measure_ingest("bench.rows", file, *flags, home=home, memory_mb=memory_mb)
            size = stored_bytes(config)
        finally:
            release(config)
    assert f"{count:,} rows" in summary, summary
    assert case != "deep" or f"{count:,} of them on its main branch" in summary, summary
    costs = f"{seconds:7.1f} s {cpu:7.1f} s of CPU {peak:6.0f} MB at the peak {size / count:5.0f} bytes a row on disk"
    print(f"{case:<10}{count:>12,} rows {costs}", flush=True)
    return np.array([seconds, cpu, peak])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--scale", type=float, default=1)
    parser.add_argument("--memory-mb", type=int, default=512)
    parser.add_argument("--storage", default="postgres", help="not auto, which would store the two sizes differently")
    arguments = parser.parse_args()
    for case in arguments.cases:
        counts = (round(each * arguments.scale) for each in CASES[case][2])
        small, *large = (run_case(case, count, arguments.memory_mb, arguments.storage) for count in counts)
        if large:
            seconds, cpu, peak = large[0] / small
            print(f"{case:<10}tenfold rows: {seconds:.1f} times the time, {cpu:.1f} the CPU, {peak:.2f} the memory")


if __name__ == "__main__":
    main()
