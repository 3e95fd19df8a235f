"""Density maxima: the particles that are denser than all others inside their top-hat filter."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ingest.disk import DiskArray
from ingest.finders.base import Task
from ingest.finders.bdm.cloud import BYTES_PER_PARTICLE, shortest_distance, tree_of
from ingest.finders.bdm.epoch import radius_holding
from ingest.finders.compiled import in_parallel, kernel
from ingest.finders.snapshot import Region

FILTER = 20  # particles in the filter, its centre included; also the fewest that a halo has
_QUERY_ROWS = 2048


@dataclass(frozen=True)
class Maxima:
    """In order of rows."""

    rows: NDArray[np.int64]
    positions: NDArray[np.float64]
    filter_radii: NDArray[np.float64]

    def denser_than(self, density: float) -> "Maxima":
        chosen = self.filter_radii <= radius_holding(FILTER, density)
        return Maxima(self.rows[chosen], self.positions[chosen], self.filter_radii[chosen])


def find_maxima(task: Task, density: float, share: float) -> Maxima:
    """Return the maxima above a number density. This is `share` of the task's work."""
    snapshot = task.snapshot
    widest = float(radius_holding(FILTER, density))

    def search(region: Region) -> tuple[NDArray, NDArray]:
        """Return the maxima as far as the region can tell, and pairs of one and a neighbour that it cannot judge."""
        near = snapshot.read_region(region, widest)
        tree, radii = tree_of(near.positions), np.full(len(near.rows), np.inf)
        neighbours = np.empty((near.own, FILTER), np.int32)
        for start in range(0, near.own, _QUERY_ROWS):
            own = slice(start, min(start + _QUERY_ROWS, near.own))
            distances, found = tree.query(near.positions[own], FILTER, distance_upper_bound=widest)
            radii[own] = distances[:, -1]
            # Which of several particles on the very edge the tree returns is chance, so none of them counts.
            neighbours[own] = np.where(distances < distances[:, -1:], found, np.arange(own.start, own.stop)[:, None])
        filter_radii.write(region.rows.start, radii[: near.own])
        peaks = np.flatnonzero(_densest(radii, neighbours))
        peak, slot = np.nonzero(neighbours[peaks] >= near.own)
        task.advance(share * region.count / snapshot.conditions.count)
        return near.rows[peaks], near.rows[np.stack([peaks[peak], neighbours[peaks[peak], slot]], axis=1)]

    with tempfile.TemporaryDirectory(dir=task.folder) as scratch:
        filter_radii = DiskArray(Path(scratch, "radii"), np.float64)
        searched = in_parallel(search, snapshot.regions(task.memory, BYTES_PER_PARTICLE))
        rows, pairs = map(np.concatenate, zip(*searched, strict=True))
        ours, theirs = filter_radii[pairs].T
        beaten = (theirs < ours) | ((theirs == ours) & (pairs[:, 1] < pairs[:, 0]))
        rows = np.setdiff1d(rows, pairs[beaten, 0])
        radii = np.maximum(filter_radii[rows], shortest_distance(snapshot))
    return Maxima(rows, snapshot.positions[rows].astype(float), radii)


@kernel
def _densest(radii: NDArray, neighbours: NDArray) -> NDArray:
    """Of two that are equally dense, the first wins."""
    densest = np.empty(len(neighbours), np.bool_)
    for particle in range(len(neighbours)):
        densest[particle] = radii[particle] < np.inf
        for slot in range(FILTER if densest[particle] else 0):
            other = neighbours[particle, slot]
            if radii[other] < radii[particle] or (radii[other] == radii[particle] and other < particle):
                densest[particle] = False
                break
    return densest
