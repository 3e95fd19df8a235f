"""A distinct halo and its subhalos, as bound particles."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ingest.finders.bdm.cloud import Cloud, Sphere, lengths
from ingest.finders.bdm.distinct import Host, overdense_count, published_radius
from ingest.finders.bdm.epoch import Epoch, radius_holding, volume
from ingest.finders.bdm.maxima import FILTER
from ingest.finders.bdm.unbinding import unbind

# A subhalo reaches at most this many times as far as the nearest centre found before it. MultiDark's value.
_OVERSHOOT = 1.1
# On a circular orbit in an isothermal halo, tides strip all that is less than twice as dense as the halo within the
# orbit. Without this limit a ripple near a host's centre takes in the host's core, and passes as self-bound.
_TIDAL_CONTRAST = 2


@dataclass(frozen=True)
class Halo:
    centre: NDArray[np.float64]
    radius: float  # exactly as published
    particles: Sphere  # all within the radius
    bound: NDArray[np.bool_]
    bulk: NDArray[np.float64]

    def tides(self, distances: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the number density that a subhalo needs, to hold together at each distance from the centre."""
        return _TIDAL_CONTRAST * self.particles.radii.searchsorted(distances, "right") / volume(distances)


def family_of(host: Host, cloud: Cloud, epoch: Epoch) -> Iterator[Halo]:
    """Yield the distinct halo and then its subhalos, or nothing if it is not bound."""
    particles = cloud.sphere(host.centre, host.radius)
    if not (binding := unbind(particles, epoch)):
        return
    halo = Halo(host.centre, host.radius, particles, *binding)
    yield halo
    # Each maximum's distance to the nearest centre found so far, and the strongest tide that it feels.
    barriers = np.maximum(lengths(host.inner_centres - host.centre), particles.radii[0])
    tides = halo.tides(barriers)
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
            tides = np.maximum(tides, subhalo.tides(distances))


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
    radius = published_radius(sphere.radii[bound][-1])
    particles = cloud.sphere(centre, radius)
    return Halo(centre, radius, particles, np.isin(np.arange(len(particles.radii)), np.flatnonzero(bound)), bulk)
