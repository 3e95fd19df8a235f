"""Measures the store on synthetic haloes: a load against PostgreSQL's own work, memory, look-ups and an upload."""

import argparse
import io
import os
import resource
import shutil
import statistics
import tempfile
import time
from contextlib import closing, contextmanager
from dataclasses import replace

import django
import numpy as np
import pyarrow as pa

BATCH_ROWS = 50_000


def halo_batches(count, snapshots):
    """Yield 20 columns, 16 of them doubles, with seven haloes in ten in clumps."""
    rng = np.random.default_rng(1)
    centres = rng.uniform(0, 100, (5000, 3))
    for start in range(0, count, BATCH_ROWS):
        ids = np.arange(start, min(start + BATCH_ROWS, count))
        spread = np.where(rng.random((len(ids), 1)) < 0.7, 0.8, 100)
        position = rng.normal(rng.choice(centres, len(ids)), spread) % 100
        yield pa.record_batch(
            {
                "haloId": ids,
                "snapnum": (ids * snapshots // count).astype(np.int16),
                "np": rng.integers(20, 10**5, len(ids), np.int32),
                "hostFlag": rng.integers(0, count, len(ids)),
                **dict(zip("xyz", position.T, strict=True)),
                "Mvir": 1e11 * (1 + rng.pareto(0.9, len(ids))),
                **{f"v{n}": rng.random(len(ids)) for n in range(12)},
            }
        )


def draft(batches):
    from tapservice.store import Draft
    from tests.store.support import halo_draft

    return Draft(halo_draft(next(halo_batches(1, 1))).table, batches)


@contextmanager
def stopwatch(times, clock=time.perf_counter):
    start = clock()
    yield
    times.append(clock() - start)


def beside_the_floor(count):
    """The floor is given rows that are already keyed, sorted and encoded, and runs its statements in turn."""
    from tapservice import store
    from tapservice.db.connections import connect
    from tapservice.store.postgres.indexing import index_statements

    batches = list(halo_batches(count, 4))
    ours, floor = [], []
    for _ in range(3):
        with store.Staging() as staging, closing(connect()) as connection, connection.cursor() as cursor:
            with stopwatch(ours):
                table = staging.load(draft(batches))
            encoded = io.BytesIO()
            cursor.copy_expert(f"COPY (TABLE {table.relation}) TO STDOUT (FORMAT binary)", encoded)
            encoded.seek(0)
            with stopwatch(floor):
                cursor.execute(f"CREATE TABLE floor (LIKE {table.relation})")
                cursor.copy_expert("COPY floor FROM STDIN (FORMAT binary, FREEZE)", encoded, 2**20)
                cursor.execute("; ".join([*index_statements(table, "floor").values(), "ANALYZE floor"]))
                connection.commit()
            cursor.execute("DROP TABLE floor")
            connection.commit()
    print(f"{count:,} rows: {min(ours):.1f} s, {min(ours) / min(floor):.2f} times the floor's {min(floor):.1f} s")


def checksum_share(count):
    """Loading into Parquet costs least, so the checksum's share is greatest there."""
    from tapservice import store
    from tapservice.formats.checksums import RowChecksum

    batches = list(halo_batches(count, 4))
    loads, sums = [], []
    for _ in range(3):
        with store.Staging() as staging:
            with stopwatch(loads, time.process_time):
                table = staging.load(replace(draft(batches), storage="parquet"))
            stored = list(store.read_rows(table).batches)
        checksum = RowChecksum(table.columns)
        with stopwatch(sums, time.process_time):
            for batch in stored:
                checksum.add(batch)
    print(
        f"The checksum of {len(table.columns)} columns: {1e9 * min(sums) / count:.0f} ns of CPU a row, "
        f"{min(sums) / min(loads):.0%} of a load into Parquet"
    )


def look_up_ms(table):
    from tapservice.db.connections import connect

    times = []
    with closing(connect()) as connection, connection.cursor() as cursor:
        for halo in np.linspace(0, table.row_count - 1, 200, dtype=int):
            with stopwatch(times):
                cursor.execute(f"SELECT * FROM {table.relation} WHERE c_haloid = {halo}")
            assert cursor.rowcount == 1
    return 1000 * statistics.median(times)


def beyond_memory(counts):
    from tapservice import store
    from tests.store.support import partitions

    for count in counts:
        times = []
        with store.Staging() as staging:
            with stopwatch(times):
                table = staging.load(draft(halo_batches(count, 100)))
            print(
                f"{count:,} rows in 100 snapshots and {len(partitions(table))} partitions: {times[0]:.1f} s, "
                f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024} MB, "
                f"{staging.size(table) / count:.0f} bytes a row, look-up {look_up_ms(table):.2f} ms"
            )


def small_upload():
    from tapservice import store
    from tests.store.support import draft_of

    times = []
    for _ in range(30):
        with stopwatch(times), store.Staging(temporary=True) as staging:
            staging.load(draft_of({"id": range(10), "x": np.ones(10), "name": ["halo"] * 10}))
    print(f"10 temporary rows, stored and dropped: {1000 * statistics.median(times):.0f} ms")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=int, nargs="+", metavar="ROWS", help="load these sizes, and show the memory")
    counts = parser.parse_args().scale
    home = tempfile.mkdtemp(prefix="cosmotap-benchmark-")
    os.environ.update(COSMOTAP_HOME=home, DJANGO_SETTINGS_MODULE="tapservice.settings")
    django.setup()
    from tapservice.config import get_config
    from tapservice.embedded.servers import release
    from tapservice.management.setup import prepare

    try:
        prepare()
        if counts:
            beyond_memory(counts)
        else:
            small_upload()
            beside_the_floor(1_000_000)
            checksum_share(1_000_000)
    finally:
        release(get_config())
        shutil.rmtree(home)


if __name__ == "__main__":
    main()
