"""Times each reader of arrays against h5py or numpy reading the same columns of synthetic files."""

import argparse
import importlib
import pkgutil
import tempfile
import time
from pathlib import Path

from ingest.readers import open_source
from tests.benchmarks import array_files


def trials():
    found = pkgutil.iter_modules(array_files.__path__, f"{array_files.__name__}.")
    return [trial for each in found for trial in importlib.import_module(each.name).TRIALS]


def read(paths, part):
    with open_source(paths, part=part, memory_mb=1024, spill_folder=paths[0].parent) as source:
        assert sum(batch.num_rows for batch in source.batches()) == source.row_count
        return source.row_count, len(source.columns)


def seconds(work, *arguments):
    """Return the wall and CPU time of the fastest of three runs."""
    times = []
    for _ in range(3):
        wall, cpu = time.perf_counter(), time.process_time()
        work(*arguments)
        times.append((time.perf_counter() - wall, time.process_time() - cpu))
    return min(times)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the beginnings of the trials' names; by default all")
    parser.add_argument("--rows", type=int, default=2_000_000)
    arguments = parser.parse_args()
    print(f"{'Reader':<36}{'Rows':>11}{'Columns':>9}{'Seconds':>9}{'Floor':>8}{'Ratio':>7}{'In CPU':>8}")
    for trial in trials():
        if trial.name.startswith(tuple(arguments.names or [""])):
            with tempfile.TemporaryDirectory() as folder:
                paths = trial.write(Path(folder), arguments.rows)
                rows, columns = read(paths, trial.part)
                (ours, our_cpu), (floor, floor_cpu) = seconds(read, paths, trial.part), seconds(trial.floor, paths)
            ratios = f"{ours / floor:>7.2f}{our_cpu / floor_cpu:>8.2f}"
            print(f"{trial.name:<36}{rows:>11,}{columns:>9}{ours:>9.3f}{floor:>8.3f}{ratios}", flush=True)


if __name__ == "__main__":
    main()
