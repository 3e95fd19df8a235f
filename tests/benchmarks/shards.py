"""Times the same synthetic particles on the primary alone and on two shards, all on one machine."""

import argparse
import time
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tests.client import Client
from tests.running import Service
from tests.scale.cluster import ALLOW_SHARDS, running_shards

SNAPSHOTS = 4
BOX = 1000
QUERIES = {
    "Look-up by id": "SELECT * FROM {} WHERE snapnum = 1 AND particleId = 7",
    "Sphere": "SELECT * FROM {} WHERE snapnum = 1 AND sim_in_sphere(x, y, z, 500, 500, 500, 50) = 1",
    "Histogram of one snapshot": "SELECT sim_bin(vx, 50) AS v, COUNT(*) FROM {} WHERE snapnum = 1 GROUP BY v",
    "Mean over all snapshots": "SELECT AVG(vx) FROM {}",
    "Download of one snapshot": "SELECT * FROM {} WHERE snapnum = 1",
    "Spheres round 100 points": "SELECT COUNT(*) FROM (SELECT * FROM {0} WHERE snapnum = 0 AND particleId < 100) AS c "
    "JOIN {0} AS p ON p.snapnum = 1 AND sim_in_sphere(p.x, p.y, p.z, c.x, c.y, c.z, 20) = 1",
}


def particles(count):
    rng, each = np.random.default_rng(1), count // SNAPSHOTS
    return pa.table(
        {
            "particleId": np.tile(np.arange(each), SNAPSHOTS),
            "snapnum": np.repeat(np.arange(SNAPSHOTS, dtype=np.int16), each),
            **{axis: rng.uniform(0, BOX, each * SNAPSHOTS).astype(np.float32) for axis in "xyz"},
            **{f"v{axis}": rng.normal(0, 300, each * SNAPSHOTS).astype(np.float32) for axis in "xyz"},
        }
    )


def timed(action):
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def report(name, alone, sharded):
    print(f"{name:<28}{alone * 1000:>10,.0f} ms{sharded * 1000:>10,.0f} ms{sharded / alone:>8.1f}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=2_000_000)
    rows = parser.parse_args().rows
    with running_shards() as servers:
        servers.primary.sql(ALLOW_SHARDS)
        pq.write_table(particles(rows), file := servers.folder / "particles.parquet")
        servers.cosmotap("tables")  # sets the database up
        flags = (file, "--box-size", BOX, "--column", "id=particleId", "--ids-restart", "--storage", "postgres")
        print(f"{f'{rows:,} rows':<28}{'one server':>13}{'two shards':>13}{'ratio':>8}")
        alone = timed(partial(servers.cosmotap, "ingest", "bench.alone", *flags))
        sharded = timed(partial(servers.cosmotap, "ingest", "bench.sharded", *flags, "--shards", "east,west"))
        report("Ingest", alone, sharded)
        with Service("--role=web", web_processes=1, **servers.settings) as service, Client(service.tap) as client:

            def best(adql):
                return min(timed(lambda: client.sync(adql).raise_for_status()) for _ in range(4))

            for name, adql in QUERIES.items():
                report(name, best(adql.format("bench.alone")), best(adql.format("bench.sharded")))
        [(size,)] = servers.primary.sql("SELECT max(size_bytes) FROM cosmotap_service.catalog_tablerecord")
        print(f"On shards, a row takes {size / rows:.0f} bytes of disk and {sharded / rows * 1e6:.1f} us to load.")


if __name__ == "__main__":
    main()
