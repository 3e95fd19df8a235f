"""Times spatial searches of synthetic particles through a real service: against a scan, and many against one."""

import argparse
import os
import statistics
import tempfile
import time

import django
import numpy as np
import pyarrow as pa
import requests

from tests.running import Service

BOX = 250.0
HALOS = 20_000
SPHERES = 1000
BATCH_ROWS = 500_000


def particle_batches(count, centres):
    """Yield particles of which half lie in Plummer spheres, whose masses follow a power law."""
    rng = np.random.default_rng(2)
    masses = np.minimum(1 + rng.pareto(0.9, HALOS), 3000)
    for start in range(0, count, BATCH_ROWS):
        size = min(BATCH_ROWS, count - start)
        halo = rng.choice(HALOS, size, p=masses / masses.sum())
        direction = rng.normal(size=(size, 3))
        radius = 0.05 * np.cbrt(masses[halo]) / np.sqrt(rng.uniform(1e-9, 0.999, size) ** (-2 / 3) - 1)
        bound = centres[halo] + direction * (radius / np.linalg.norm(direction, axis=1))[:, None]
        position = np.where(rng.random((size, 1)) < 0.5, bound, rng.uniform(0, BOX, (size, 3))) % BOX
        yield batch(start, position)


def batch(first_id, position):
    ids = np.arange(first_id, first_id + len(position))
    columns = dict(zip("xyz", position.astype(np.float32).T, strict=True))
    return pa.record_batch({"id": ids, "snapnum": np.full(len(ids), 85, np.int16), **columns})


def load(count, centres):
    from tapservice.management.setup import prepare
    from tapservice.metadata import Column, DataType, Simulation, Table
    from tapservice.store import Draft, Staging

    prepare()
    columns = (Column("id", DataType.BIGINT), Column("snapnum", DataType.SMALLINT))
    columns += tuple(Column(axis, DataType.REAL) for axis in "xyz")
    roles = {"id": "id", "snapshot": "snapnum", **{axis: axis for axis in "xyz"}}
    with Staging() as staging:
        tables = [
            staging.load(Draft(Table("bench", name, columns, roles=roles, box_size=BOX, curve="libhilbert"), rows))
            for name, rows in (
                ("particles", particle_batches(count, centres)),
                ("halos", [batch(0, centres[:SPHERES])]),
            )
        ]
        staging.publish(Simulation("bench", synthetic=True), tables)


def measure(service, centres, radius):
    session = requests.Session()

    def ask(query):
        start = time.perf_counter()
        reply = session.post(f"{service.tap}/sync", {"LANG": "ADQL", "QUERY": query, "FORMAT": "csv"})
        reply.raise_for_status()
        return time.perf_counter() - start, reply.text.splitlines()[1:]

    def sphere(centre, x="x"):
        shape = f"sim_in_sphere({x}, y, z, {', '.join(map(repr, centre.tolist()))}, {radius})"
        return ask(f"SELECT id, x, y, z FROM bench.particles WHERE snapnum = 85 AND {shape} = 1")

    join = (
        "FROM bench.halos h JOIN bench.particles p "
        f"ON sim_in_sphere(p.x, p.y, p.z, h.x, h.y, h.z, {radius}) = 1 WHERE p.snapnum = 85"
    )
    singles = [sphere(centre) for centre in centres[:SPHERES]]
    # The keys serve only for the stored column itself.
    scans = [sphere(centre, "x + 0") for centre in centres[:3]]
    counts = [ask(f"SELECT h.id, COUNT(*) {join} GROUP BY h.id") for _ in range(5)]
    pairs = [ask(f"SELECT p.id, p.x, p.y, p.z {join}") for _ in range(5)]

    found = sorted(row for _, rows in singles for row in rows)
    assert [sorted(rows) for _, rows in scans] == [sorted(rows) for _, rows in singles[:3]]
    assert found == sorted(pairs[0][1])
    assert len(found) == sum(int(row.split(",")[1]) for row in counts[0][1])
    one, scan, counted, listed = (
        statistics.median(took for took, _ in runs) for runs in (singles, scans, counts, pairs)
    )
    print(f"one sphere of radius {radius}: {one * 1000:.1f} ms, {len(found) / SPHERES:.0f} particles on average")
    print(f"the same by a scan: {scan * 1000:.0f} ms, {scan / one:.0f} times as long (target: at least 100)")
    for what, took in (("counting", counted), (f"returning all {len(found):,}", listed)):
        print(f"{SPHERES} spheres joined, {what}: {took * 1000:.0f} ms, {took / one:.0f} times one (target: under 100)")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=10_000_000)
    parser.add_argument("--radius", type=float, default=1.0, help=f"in a box of side {BOX:g}")
    options = parser.parse_args()
    centres = np.random.default_rng(1).uniform(0, BOX, (HALOS, 3)).astype(np.float32)
    with tempfile.TemporaryDirectory(prefix="cosmotap-bench-") as home:
        os.environ.update(COSMOTAP_HOME=home, DJANGO_SETTINGS_MODULE="tapservice.settings")
        django.setup()
        from tapservice.config import get_config
        from tapservice.embedded.servers import release

        try:
            load(options.particles, centres)
            with Service() as service:
                measure(service, centres, options.radius)
        finally:
            release(get_config())


if __name__ == "__main__":
    main()
