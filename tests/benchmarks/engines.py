"""Times the same synthetic particles in Parquet and in PostgreSQL, over HTTP, and checks that the answers agree.

The two take turns, and each time is a median. 30 million particles need about 10 GB of disk.
"""

import argparse
import statistics
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path

import psycopg2
import pyarrow.parquet as pq

from tapservice.config import Config
from tapservice.embedded.servers import database_address
from tests.benchmarks import measuring
from tests.benchmarks.measuring import PARTICLES_BOX, Timer, measure_ingest
from tests.running import Service, run_cosmotap

KINDS = ("parquet", "postgres")
SNAPNUM = 85
FIRST_HALO = SNAPNUM * 10**8  # and the most massive
CELL = PARTICLES_BOX / 64
QUARTER = f"SELECT particleId, x, y, z, vx, vy, vz FROM {{S}}.particles WHERE x < {PARTICLES_BOX / 4}"
# Each has its query, its format, and how many times faster Parquet should be.
SCANS = {
    "Histogram of vx": ("SELECT FLOOR(vx / 10) AS bin, COUNT(*) AS n FROM {S}.particles GROUP BY bin", "votable", 12),
    "Histogram of the speed's logarithm": (
        "SELECT FLOOR(20 * LOG10(SQRT(vx * vx + vy * vy + vz * vz))) AS bin, COUNT(*) AS n "
        "FROM {S}.particles GROUP BY bin",
        "votable",
        8,
    ),
    "Counts on a grid of 64^3": (
        f"SELECT FLOOR(x / {CELL}) AS i, FLOOR(y / {CELL}) AS j, FLOOR(z / {CELL}) AS k, COUNT(*) AS n "
        "FROM {S}.particles GROUP BY i, j, k",
        "votable",
        8,
    ),
    "Particles in 1,000 haloes' spheres": (
        "SELECT h.haloId, COUNT(*) AS n FROM {S}.halos AS h JOIN {S}.particles AS p ON p.snapnum = h.snapnum "
        "AND sim_in_sphere(p.x, p.y, p.z, h.x, h.y, h.z, h.Rvir) = 1 "
        f"WHERE h.haloId < {FIRST_HALO + 1000} GROUP BY h.haloId",
        "votable",
        4,
    ),
    "A quarter of the rows as Parquet": (QUARTER, "parquet", 8),
    "A quarter of the rows as BINARY2": (QUARTER, "binary2", 5),
}
INGEST_TARGET, LOOK_UP_TARGET, MOST_BYTES_A_ROW = 4, 1 / 3, 30


def report(what, ours, theirs, target, rows=""):
    verdict = "" if theirs / ours >= target else "  missed"
    times = f"{1000 * ours:>12,.1f}{1000 * theirs:>14,.1f}{theirs / ours:>8.2f}{target:>8.2f}"
    print(f"{what:<38}{times}{rows:>12}{verdict}", flush=True)


def compare(timer, folder, queries, format="votable"):
    """Return each kind's median time, and the mean number of rows. Answers are compared once for each query."""
    seconds, counts = {kind: [] for kind in KINDS}, {}
    for query in queries:
        answers = []
        for kind in KINDS:
            seconds[kind].append(timer.seconds(query.format(S=f"in_{kind}"), format))
            if query not in counts:
                answers.append(timer.rows(folder))
        if answers:
            assert answers[0].equals(answers[1]), f"The answers differ: {query}"
            counts[query] = len(answers[0])
    assert any(counts.values()), f"An empty answer proves nothing: {queries[0]}"
    return [statistics.median(seconds[kind]) for kind in KINDS], f"{statistics.mean(counts.values()):,.0f}"


def look_ups(rows):
    select = "SELECT * FROM {S}.particles WHERE "
    yield "One small sphere", [f"{select}snapnum = {SNAPNUM} AND {each}" for each in measuring.small_spheres(rows)]
    yield "One id", [select + each for each in measuring.single_ids(rows)]


def report_disk(config, rows):
    with closing(psycopg2.connect(database_address(config))) as connection, connection.cursor() as cursor:
        cursor.execute(
            "SELECT max(size_bytes) FROM cosmotap_service.catalog_tablerecord WHERE spec->>'schema' = 'in_postgres'"
        )
        [(theirs,)] = cursor.fetchall()
    ours = measuring.folder_bytes(config.parquet_folder) / rows
    verdict = "" if ours <= MOST_BYTES_A_ROW else "  missed"
    print(
        f"Bytes a row: {ours:.1f} in Parquet (at most {MOST_BYTES_A_ROW}), {theirs / rows:.1f} in PostgreSQL{verdict}"
    )


def run(folder, sources, repeat):
    home, files = folder / "home", sorted(sources.glob(f"particles_{SNAPNUM}.*.parquet"))
    rows, box = sum(pq.read_metadata(each).num_rows for each in files), ("--box-size", PARTICLES_BOX)
    assert rows, f"{sources} has no particles of snapshot {SNAPNUM}"
    print(f"{f'{rows:,} particles':<38}{'Parquet, ms':>12}{'postgres, ms':>14}{'ratio':>8}{'target':>8}{'rows':>12}")
    with Service("--role=web", home=home, sync_seconds=3600) as service:
        loads = []
        for kind in KINDS:
            halos = sources / f"halos_{SNAPNUM}.csv"
            run_cosmotap("ingest", f"in_{kind}.halos", halos, *box, "--storage", "postgres", home=home)
            loads.append(measure_ingest(f"in_{kind}.particles", *files, *box, "--storage", kind, home=home).seconds)
        report("Ingest", *loads, INGEST_TARGET)
        subprocess.run(["sync", "--file-system", home], check=True)  # or writing the loads back would slow the queries
        timer = Timer(service, (1 << 25) + 15 * rows)
        for name, queries in look_ups(rows):  # first, so that the workers have started before the scans
            seconds, count = compare(timer, folder, queries)
            report(name, *seconds, LOOK_UP_TARGET, count)
        for name, (query, format, target) in SCANS.items():
            seconds, count = compare(timer, folder, [query] * repeat, format)
            report(name, *seconds, target, count)
        report_disk(Config(home=home), rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=30_000_000)
    parser.add_argument("--files", type=Path, metavar="FOLDER", help="use what make_particles.py has written there")
    parser.add_argument("--repeat", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="cosmotap-benchmark-") as name:
        (folder := Path(name)).chmod(0o755)
        if not options.files:
            subprocess.run(measuring.particles_command(options.rows, folder / "sources", SNAPNUM), check=True)
        run(folder, options.files or folder / "sources", options.repeat)


if __name__ == "__main__":
    main()
