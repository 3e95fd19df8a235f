"""Which density maxima are the centres of distinct haloes, how large those are, and which maxima lie inside them."""

from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from ingest.finders.base import Task
from ingest.finders.bdm.cloud import BYTES_PER_PARTICLE, SLACK, Cloud, by_region, lengths, shortest_distance, tree_of
from ingest.finders.bdm.epoch import radius_holding
from ingest.finders.bdm.maxima import FILTER, Maxima
from ingest.finders.compiled import in_parallel
from ingest.finders.snapshot import OrderedSnapshot

_FIRST_LIMIT, _GROWTH = 256, 8
_QUERY_NEIGHBOURS = 1 << 16


@dataclass(frozen=True)
class Host:
    """A distinct halo before unbinding."""

    row: int
    centre: NDArray[np.float64]
    radius: float
    # The other maxima inside it, deepest first. Their positions are the images that are nearest to the centre.
    inner_centres: NDArray[np.float64]
    inner_filter_radii: NDArray[np.float64]


def find_hosts(task: Task, maxima: Maxima, density: float) -> list[Host]:
    """Return the distinct haloes in order of rows."""
    box_size = task.snapshot.conditions.box_size
    radii, ranks, contenders = _grow_spheres(task, maxima, density)
    tree = tree_of(maxima.positions, box_size)
    taken = np.zeros(len(radii), bool)
    gaps = np.full(len(radii), np.inf)  # to the surface of the nearest deeper halo
    hosts = []
    for index in contenders[ranks[contenders].argsort()]:
        if taken[index]:
            continue
        centre = maxima.positions[index]
        near = np.array(tree.query_ball_point(centre, 2 * radii[index]))
        near = near[ranks[near].argsort()]
        images = maxima.positions[near] - box_size * np.rint((maxima.positions[near] - centre) / box_size)
        distances = lengths(images - centre)
        # Where it overlaps a deeper halo, it ends at the first maximum that lies beyond the gap.
        radius = published_radius(distances[distances > gaps[index]].min(initial=radii[index]))
        taken[index] = True
        inner = (distances <= radius) & ~taken[near]
        taken[near[inner]] = True
        gaps[near] = np.minimum(gaps[near], distances - radius)
        hosts.append(Host(int(maxima.rows[index]), centre, radius, images[inner], maxima.filter_radii[near[inner]]))
    return sorted(hosts, key=lambda host: host.row)


def published_radius(radius: float) -> float:
    """Round up to single precision, so that what lies on the surface is inside the radius that users see."""
    return float(np.nextafter(np.float32(radius), np.float32(np.inf)))


def overdense_count(distances: NDArray[np.float64], density: float) -> NDArray[np.int64]:
    """Return how many of the rising `distances` a sphere holds before its mean density first falls below `density`."""
    thin = distances[..., FILTER:] > radius_holding(np.arange(FILTER, distances.shape[-1]) + 1, density)
    return FILTER + np.logical_and.accumulate(~thin, axis=-1).sum(axis=-1)


def _grow_spheres(task: Task, maxima: Maxima, density: float) -> tuple[NDArray, NDArray, NDArray]:
    """Return each maximum's radius and rank by depth, and the indices of those that are the deepest in their sphere.

    A halo of N particles has about N / 50 maxima, so to grow every sphere in full would cost N^2. They grow in rounds
    instead, each to a greater number of particles, and one that meets a deeper maximum grows no further.
    """
    regions = task.snapshot.regions(task.memory, BYTES_PER_PARTICLE)
    tree = tree_of(maxima.positions, task.snapshot.conditions.box_size)
    radii, depths = np.zeros((2, len(maxima.rows)))
    contenders = growing = ranks = np.arange(len(maxima.rows))
    limit = _FIRST_LIMIT
    while len(growing):
        parts = [maxima.positions[growing[part]] for part in by_region(regions, maxima.rows[growing])]
        grown = in_parallel(partial(_grow, task.snapshot, density, limit), parts)
        counts, radii[growing], depths[growing] = np.concatenate(grown).T
        ranks = np.argsort(-depths, kind="stable").argsort()
        inside = tree.query_ball_point(maxima.positions[contenders], radii[contenders] * SLACK)
        starts = np.cumsum([0, *map(len, inside[:-1])])
        best = np.minimum.reduceat(ranks[np.fromiter(chain.from_iterable(inside), np.int64)], starts)
        contenders = contenders[best == ranks[contenders]]
        growing = np.intersect1d(growing[counts == limit], contenders)
        limit *= _GROWTH
    return radii, ranks, contenders


def _grow(snapshot: OrderedSnapshot, density: float, limit: int, centres: NDArray) -> NDArray[np.float64]:
    """Return the count, the radius and the depth of the potential of each sphere, with at most `limit` particles."""
    reach = float(radius_holding(limit, density))
    cloud = Cloud(snapshot, centres, reach)
    step, spheres = max(_QUERY_NEIGHBOURS // limit, 1), []
    for start in range(0, len(centres), step):
        distances, _ = cloud.tree.query(centres[start : start + step], limit, distance_upper_bound=reach)
        counts = overdense_count(distances, density)
        radii = np.where(counts < limit, radius_holding(counts, density), distances[:, -1])
        # The filter softens the potential, or a close pair would outweigh a halo.
        softened = np.maximum(distances, np.maximum(distances[:, FILTER - 1 : FILTER], shortest_distance(snapshot)))
        depths = np.cumsum(1 / softened, axis=1)[np.arange(len(counts)), counts - 1]
        spheres.append(np.stack([counts, radii, depths], axis=1))
    return np.concatenate(spheres)
