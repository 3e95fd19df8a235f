"""A distinct halo and its subhalos, as bound particles."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ingest.finders.bdm.cloud import Cloud, Sphere, lengths
from ingest.finders.bdm.distinct import Host, overdense_count
from ingest.finders.bdm.epoch import Epoch, radius_holding, volume
from ingest.finders.bdm.maxima import FILTER
from ingest.finders.bdm.unbinding import unbind

# A subhalo reaches at most this many times as far as the nearest centre found before it. MultiDark's value.
_OVERSHOOT = 1.1


@dataclass(frozen=True)
class Halo:
    centre: NDArray[np.float64]
    radius: float  # exactly as published
    particles: Sphere  # all within the radius
    bound: NDArray[np.bool_]
    bulk: NDArray[np.float64]

    def mean_density(self, distances: NDArray | float) -> NDArray[np.float64]:
        """Return the number density within each distance of the centre."""
        return self.particles.radii.searchsorted(distances, "right") / volume(distances)


def family_of(host: Host, cloud: Cloud, epoch: Epoch) -> Iterator[Halo]:
    """Yield the distinct halo and then its subhalos, or nothing if it is not bound."""
    particles = cloud.sphere(host.centre, host.radius)
    if not (binding := unbind(particles, epoch)):
        return
    halo = Halo(host.centre, host.radius, particles, *binding)
    yield halo
    # For each maximum: the mean density of what it orbits, and the distance to the nearest barrier.
    barriers = np.maximum(lengths(host.inner_centres - host.centre), particles.radii[0])
    tides = halo.mean_density(barriers)
    filter_densities = FILTER / volume(host.inner_filter_radii)
    for index in np.flatnonzero(filter_densities > tides):
        centre, filter_radius = host.inner_centres[index], host.inner_filter_radii[index]
        limit = _OVERSHOOT * barriers[index]
        if filter_densities[index] <= tides[index] or filter_radius > limit:
            continue
        if subhalo := _subhalo(cloud, centre, _tidal_sphere(cloud, centre, tides[index], limit), epoch):
            yield subhalo
            distances = np.maximum(lengths(host.inner_centres - centre), particles.radii[0])
            barriers = np.minimum(barriers, distances)
            tides = np.maximum(tides, subhalo.mean_density(distances))


def _tidal_sphere(cloud: Cloud, centre: NDArray, density: float, limit: float) -> Sphere:
    """Return the particles out to where the mean density falls to `density`, or else to `limit`."""
    reach = float(radius_holding(4 * FILTER, density))
    while True:
        sphere = cloud.sphere(centre, min(reach, limit))
        radius = float(radius_holding(overdense_count(sphere.radii, density), density))
        if radius < reach or limit <= reach:
            return sphere.within(radius)
        reach *= 1.6


def _subhalo(cloud: Cloud, centre: NDArray, sphere: Sphere, epoch: Epoch) -> Halo | None:
    if not (binding := unbind(sphere, epoch)):
        return None
    bound, bulk = binding
    # Rounded up, so that the most remote bound particle is inside the radius as it is published.
    radius = float(np.nextafter(np.float32(sphere.radii[bound][-1]), np.float32(np.inf)))
    particles = cloud.sphere(centre, radius)
    bound.resize(len(particles.radii), refcheck=False)
    return Halo(centre, radius, particles, bound, bulk)
