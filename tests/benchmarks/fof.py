"""Times friends-of-friends on a synthetic clustered box, against scipy's k-d tree with connected components.

Ours starts from unsorted particles in a file, and its time includes putting them on disk in curve order. scipy's starts
with them in memory. Each runs in a process of its own, so that its peak memory is its own.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from ingest.disk import DiskArray
from ingest.finders.fof.groups import find_groups
from ingest.finders.fof.linking import link_points
from ingest.finders.snapshot import SnapshotInfo, as_published, batch_rows, write_snapshot
from tests.ingest.finders.boxes import scipy_labels

LINKING_LENGTH = 0.2  # the mean spacing is 1


def make_box(folder, side):
    """Put 40% of the particles in haloes of 20 to 5,000, with dn/dM ~ M^-1.9 and cusps at 200 times the mean."""
    rng = np.random.default_rng(side)
    count = side**3
    sizes = (rng.uniform(5000**-0.9, 20**-0.9, count // 100) ** (-1 / 0.9)).astype(int)
    sizes = sizes[np.cumsum(sizes) < 0.4 * count]
    radii = np.linspace(0, 1, 1000)
    enclosed = np.log1p(5 * radii) - 5 * radii / (1 + 5 * radii)
    distances = np.interp(rng.uniform(0, enclosed[-1], sizes.sum()), enclosed, radii)
    distances *= np.repeat(np.cbrt(sizes / 200 * 3 / (4 * np.pi)), sizes)
    offsets = rng.normal(size=(sizes.sum(), 3))
    offsets *= (distances / np.linalg.norm(offsets, axis=1))[:, None]
    positions = rng.uniform(0, side, (count, 3))
    positions[: sizes.sum()] = np.repeat(positions[: len(sizes)], sizes, axis=0) + offsets
    # Codes write particles in an order that is roughly spatial, which helps scipy's tree.
    order = np.argsort((positions % side // 16) @ [side**2, side, 1])
    positions_file(folder).append(as_published(positions[order], side))


def positions_file(folder):
    return DiskArray(folder / "unsorted", np.float32, (3,))


def run_ours(folder, side, memory):
    link_points(np.zeros((2, 3)), 1.0)  # compiles, or loads the compiled code
    (folder / "ordered").mkdir()
    start, rows, count = time.perf_counter(), batch_rows(memory), side**3

    def batches():
        for at in range(0, count, rows):
            positions = positions_file(folder)[at : at + rows]
            yield {"ids": at + np.arange(len(positions)), "positions": positions, "velocities": positions.copy()}

    snapshot = write_snapshot(folder / "ordered", SnapshotInfo(0, 1, side, count, 1, 0.3, 0.7), batches(), memory)
    ordered = time.perf_counter()
    groups = find_groups(snapshot, LINKING_LENGTH, folder / "membership", memory)
    measured = time.perf_counter() - start, peak_megabytes()
    print(f"ours: {ordered - start:.1f} s to sort, {measured[0] - (ordered - start):.1f} s to link")
    labels = np.empty(count, int)
    labels[snapshot.ids[:]] = groups.membership[:]
    return *measured, by_first_member(labels)


def run_scipy(folder, side):
    positions = positions_file(folder)[:]
    start = time.perf_counter()
    labels = scipy_labels(positions, side, LINKING_LENGTH)
    labels[np.bincount(labels)[labels] < 20] = -1
    return time.perf_counter() - start, peak_megabytes(), by_first_member(labels)


def by_first_member(labels):
    first = np.full(labels.max() + 2, len(labels))
    np.minimum.at(first, labels, np.arange(len(labels)))
    return np.where(labels < 0, -1, first[labels])


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=256)
    parser.add_argument("--memory-mb", type=int, default=384, help="the interpreter and libraries come on top")
    options = parser.parse_args()
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as name, ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        folder = Path(name)
        pool.submit(make_box, folder, options.side).result()
        seconds, megabytes, ours = pool.submit(run_ours, folder, options.side, options.memory_mb << 20).result()
        their_seconds, their_megabytes, theirs = pool.submit(run_scipy, folder, options.side).result()
    if not np.array_equal(ours, theirs):
        raise SystemExit("The groups differ.")
    print(
        f"{options.side}^3 particles, {np.mean(ours >= 0):.0%} of them in the same {len(np.unique(ours)) - 1:,} groups"
    )
    print(f"ours:  {seconds:6.1f} s, peak {megabytes:6.0f} MB")
    print(f"scipy: {their_seconds:6.1f} s, peak {their_megabytes:6.0f} MB")
    print(f"ours is {their_seconds / seconds:.1f} times as fast")


if __name__ == "__main__":
    main()
