"""Times BDM on synthetic NFW haloes, against finding every particle's 20 nearest with scipy on all cores.

One box has many small haloes. The other has as many particles in a single one, which would cost their square if every
maximum's sphere were grown in full. Both overdensities and all profiles are included; compiling is not.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from tests.ingest.finders.bdm.scenes import BOX, Nfw, World, find
from tests.ingest.finders.boxes import ordered

IN_HALOES = 0.4


def make_box(folder, count, sizes):
    rng, world = np.random.default_rng(count), World(count)
    samples = [Nfw(world, size, world.radius(size), 6).sample(rng) for size in sizes]
    offsets, velocities = map(np.concatenate, zip(*samples, strict=True))
    centres = np.repeat(rng.uniform(0, BOX, (len(sizes), 3)), [len(each) for each, _ in samples], axis=0)
    positions, velocities = world.fill(rng, offsets, velocities, 0, 0)
    positions[: len(centres)] += centres
    return ordered(folder, positions, velocities, particle_mass=world.mass)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=128)
    parser.add_argument("--memory-mb", type=int, default=384)
    options = parser.parse_args()
    count = options.side**3
    sizes = np.random.default_rng(0).uniform(5000**-0.9, 20**-0.9, count // 100) ** (-1 / 0.9)
    boxes = {"many haloes": sizes[sizes.cumsum() < IN_HALOES * count], "one halo": [IN_HALOES * count]}
    with tempfile.TemporaryDirectory() as name:
        find(name, make_box(Path(name), 5000, [1000]))
        for label, sizes in boxes.items():
            snapshot = make_box(Path(name), count, sizes)
            start = time.perf_counter()
            haloes = find(name, snapshot, options.memory_mb << 20)["BDMV"].haloes()
            middle, positions = time.perf_counter(), snapshot.positions[:]
            cKDTree(positions, balanced_tree=False, boxsize=BOX).query(positions, [20], workers=-1)
            ours, floor = middle - start, time.perf_counter() - middle
            print(
                f"{label}: {len(sizes):,} made, {len(haloes['np']):,} found, {(haloes['host'] > 0).sum()} as subhalos, "
                f"in {ours:.1f} s: {ours / floor:.1f} times the floor of {floor:.1f} s"
            )


if __name__ == "__main__":
    main()
