"""Measures what a release costs: its time and disk, queries on it beside the live table, and verifying it.

Synthetic particles lie in PostgreSQL, partitioned, and in Parquet. The live tables gain a snapshot after the release.
"""

import argparse
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from tapservice.config import Config
from tests.benchmarks import measuring
from tests.benchmarks.backups import disk_bytes
from tests.benchmarks.measuring import PARTICLES_BOX, Timer
from tests.running import Service, run_cosmotap

KINDS = ("postgres", "parquet")
NAMES = ("run_DR1", "run")


def seconds_of(action):
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def load(folder, home, rows, snapnum, *flags):
    subprocess.run(measuring.particles_command(rows, folder, snapnum), check=True, stdout=subprocess.DEVNULL)
    files = sorted(folder.glob(f"particles_{snapnum}.*.parquet"))
    for kind in KINDS:
        options = "--box-size", PARTICLES_BOX, "--ids-restart", "--storage", kind, *flags
        run_cosmotap("ingest", f"run.in_{kind}", *files, *options, home=home)


def compare(timer, folder, what, queries):
    seconds = {name: [] for name in NAMES}
    for query in queries:
        answers = []
        for name in NAMES:
            seconds[name].append(timer.seconds(query.format(name)))
            answers.append(timer.rows(folder))
        assert answers[0] == answers[1], query
    frozen, live = (statistics.median(seconds[name]) for name in NAMES)
    print(f"{what}: {1000 * frozen:.1f} ms, {frozen / live:.2f} times the live table's")


def run(folder, rows):
    home = folder / "home"
    with Service("--role=web", home=home) as service:
        load(folder, home, rows, 1)
        before = disk_bytes(config := Config(home=home))
        floor = seconds_of(lambda: run_cosmotap("tables", home=home))
        releasing = seconds_of(lambda: run_cosmotap("release", "run", "DR1", home=home))
        print(f"release: {releasing:.2f} s, {releasing / floor:.1f} times `tables`")
        print(f"The rows took {before / 1e6:.0f} MB, and take {disk_bytes(config) - before} bytes more")
        files = measuring.files_in(config.parquet_folder)
        floor = seconds_of(lambda: subprocess.run(["sha256sum", *files], check=True, stdout=subprocess.DEVNULL))
        load(folder, home, rows, 2, "--append")
        timer = Timer(service)
        for kind in KINDS:
            start = f"FROM {{}}.in_{kind} WHERE snapnum = 1"
            spheres = [f"SELECT particleId {start} AND {each}" for each in measuring.small_spheres(rows)]
            compare(timer, folder, f"A small sphere in {kind}", spheres)
            histogram = f"SELECT FLOOR(vx / 10) AS bin, COUNT(*) AS n {start} GROUP BY bin"
            compare(timer, folder, f"A histogram in {kind}", [histogram] * 7)
            seconds = seconds_of(lambda kind=kind: run_cosmotap("verify", f"run_DR1.in_{kind}", home=home))
            beside = f", {seconds / floor:.1f} times sha256sum of its files" if kind == "parquet" else ""
            print(f"verify in {kind}: {seconds:.1f} s{beside}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000, help="in each snapshot")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="cosmotap-benchmark-") as name:
        run(Path(name), options.rows)


if __name__ == "__main__":
    main()
