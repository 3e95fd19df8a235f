"""Loads a billion synthetic particles into Parquet, a snapshot at a time, and queries them over HTTP.

Each snapshot's source is deleted after its load. At full size this needs about 45 GB in TMPDIR, so plain
`make benchmark` leaves it out. A load's peak is the command's, and the service's is that of all its processes.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

from tapservice.config import Config
from tests.benchmarks import measuring
from tests.benchmarks.measuring import PARTICLES_BOX, Timer
from tests.running import Service

TABLE = "billion.particles"
FIRST_FLAGS = ["--box-size", PARTICLES_BOX, "--storage", "parquet", "--ids-restart"]
HISTOGRAM = f"SELECT FLOOR(vx / 10) AS bin, COUNT(*) AS n FROM {TABLE} GROUP BY bin"
# Bytes a row, with some room to spare.
SOURCE_BYTES, SORTING_BYTES, STORED_BYTES = 33, 55, 30
RESERVE_BYTES = 2e9


def look_ups(timer, folder, rows):
    """Print and return the median times of spheres and of ids in the first snapshot."""
    conditions = {
        "A sphere": [f"snapnum = 1 AND {each}" for each in measuring.small_spheres(rows)],
        "One id": [f"snapnum = 1 AND {each}" for each in measuring.single_ids(rows)],
        "One id in every snapshot": measuring.single_ids(rows, first=rows // 97),
    }
    medians = {}
    for name, wheres in conditions.items():
        seconds = [timer.seconds(f"SELECT * FROM {TABLE} WHERE {where}") for where in wheres]
        medians[name], count = statistics.median(seconds), len(timer.rows(folder))
        assert count, f"no row has {wheres[-1]}"
        print(f"  {name}: {1000 * medians[name]:.1f} ms; the last gave {count} rows", flush=True)
    return medians


def evict(folder):
    """Drop the files from the system's cache, which takes no privilege."""
    for path in measuring.files_in(folder):
        with path.open("rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def histograms(service, timer, folder, total):
    evict(Config(home=folder / "home").parquet_folder)
    for state in ("cold", "warm, as far as the cache holds it"):
        with measuring.memory_samples(service) as samples:
            seconds = timer.seconds(HISTOGRAM)
        assert sum(timer.rows(folder)["n"].to_pylist()) == total, "the histogram has lost rows"
        memory = f"the service grew from {samples[0]:,.0f} MB to at most {max(samples):,.0f} MB"
        print(f"Histogram of {total:,} rows, {state}: {seconds:.1f} s (target 30); {memory}", flush=True)


def loads(folder, rows, snapshots, ahead):
    """Load one snapshot after another, and yield each one's number."""
    home, makers = folder / "home", {}
    with ExitStack() as running:

        def make(snapnum):
            if snapnum not in makers:
                command = measuring.particles_command(rows, folder / str(snapnum), snapnum)
                makers[snapnum] = running.enter_context(subprocess.Popen(command))
                running.callback(makers[snapnum].terminate)
            return makers[snapnum]

        for snapnum in range(1, snapshots + 1):
            makes_next = ahead and snapnum < snapshots
            sources = (snapnum not in makers) + makes_next
            needed = RESERVE_BYTES + rows * (sources * SOURCE_BYTES + SORTING_BYTES + STORED_BYTES)
            if (free := shutil.disk_usage(folder).free) < needed:
                print(f"Stopped early: snapshot {snapnum} needs {needed / 1e9:.1f} GB; {free / 1e9:.1f} are free.")
                return
            assert make(snapnum).wait() == 0, "the particles were not written"
            if makes_next:
                make(snapnum + 1)
            files = sorted((folder / str(snapnum)).glob("*.parquet"))
            load = measuring.measure_ingest(TABLE, *files, *(FIRST_FLAGS if snapnum == 1 else ["--append"]), home=home)
            shutil.rmtree(folder / str(snapnum))
            size = measuring.folder_bytes(Config(home=home).parquet_folder)
            print(
                f"Snapshot {snapnum}: {load.seconds:.1f} s, {load.cpu_seconds:.1f} s of CPU, "
                f"{load.peak_megabytes:,.0f} MB at the peak; {size / 1e9:.2f} GB on disk, "
                f"or {size / (snapnum * rows):.1f} bytes a row",
                flush=True,
            )
            if makes_next:
                make(snapnum + 1).wait()  # so that it does not slow the queries
            yield snapnum


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--snapshots", type=int, default=8)
    parser.add_argument("--side", type=int, default=512, help="a snapshot has the cube of this many particles")
    parser.add_argument("--ahead", action="store_true", help="make the next snapshot during a load, which slows it")
    options = parser.parse_args()
    rows, loaded = options.side**3, 0
    with tempfile.TemporaryDirectory(prefix="cosmotap-benchmark-") as name:
        (folder := Path(name)).chmod(0o755)
        with Service("--role=web", home=folder / "home", sync_seconds=3600) as service:
            timer = Timer(service)
            for loaded in loads(folder, rows, options.snapshots, options.ahead):
                if loaded == 1:
                    first = look_ups(timer, folder, rows)
            if loaded > 1:
                last = look_ups(timer, folder, rows)
                growth = "; ".join(f"{name.lower()} {last[name] / first[name]:.2f}" for name in last)
                print(f"Times as long as with one snapshot (target for a sphere: under 2): {growth}", flush=True)
            if loaded:
                histograms(service, timer, folder, loaded * rows)


if __name__ == "__main__":
    main()
