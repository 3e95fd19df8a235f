"""Finds the bound particles of a distinct halo and of its subhalos."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ingest.finders.bdm.distinct import DistinctHalo, overdense_count, published_radius
from ingest.finders.bdm.maxima import FILTER_COUNT
from ingest.finders.bdm.scales import Scales, radius_holding, volume
from ingest.finders.bdm.spheres import ParticleTree, Sphere, lengths
from ingest.finders.bdm.unbinding import unbind

# A subhalo reaches at most this many times as far as the nearest centre found before it. MultiDark's value.
_OVERSHOOT = 1.1
# On a circular orbit in an isothermal halo, tides strip all that is less than twice as dense as the halo within the
# orbit. Without this limit a fluctuation near a host's centre takes in the host's core, and passes as self-bound.
_TIDAL_CONTRAST = 2


@dataclass(frozen=True)
class BoundHalo:
    centre: NDArray[np.float64]
    radius: float  # exactly as published
    particles: Sphere  # all within the radius
    bound: NDArray[np.bool_]
    bulk: NDArray[np.float64]  # velocity

    def tidal_density(self, distances: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the number density that a subhalo needs to survive the tides at each distance from the centre."""
        return _TIDAL_CONTRAST * self.particles.radii.searchsorted(distances, "right") / volume(distances)


def bound_haloes(host: DistinctHalo, nearby: ParticleTree, scales: Scales) -> Iterator[BoundHalo]:
    """Yield the distinct halo and then its subhalos, or nothing if it is not bound."""
    particles = nearby.sphere(host.centre, host.radius)
    if not (binding := unbind(particles, scales)):
        return
    halo = BoundHalo(host.centre, host.radius, particles, *binding)
    yield halo
    # Each maximum's distance to the nearest centre found so far, and the strongest tide that it feels.
    barriers = np.maximum(lengths(host.inner_centres - host.centre), particles.radii[0])
    tides = halo.tidal_density(barriers)
    filter_densities = FILTER_COUNT / volume(host.inner_filter_radii)
    for index in np.flatnonzero(filter_densities > tides):
        centre, filter_radius = host.inner_centres[index], host.inner_filter_radii[index]
        limit = _OVERSHOOT * barriers[index]
        if filter_densities[index] <= tides[index] or filter_radius > limit:
            continue
        if subhalo := _subhalo(nearby, centre, _tidal_sphere(nearby, centre, tides[index], limit), scales):
            yield subhalo
            distances = np.maximum(lengths(host.inner_centres - centre), particles.radii[0])
            barriers = np.minimum(barriers, distances)
            tides = np.maximum(tides, subhalo.tidal_density(distances))


def _tidal_sphere(nearby: ParticleTree, centre: NDArray, density: float, limit: float) -> Sphere:
    """Return the particles out to where the mean density falls to `density`, or else to `limit`."""
    reach = float(radius_holding(4 * FILTER_COUNT, density))
    while True:
        sphere = nearby.sphere(centre, min(reach, limit))
        radius = float(radius_holding(overdense_count(sphere.radii, density), density))
        if radius < reach or limit <= reach:
            return sphere.within(radius)
        reach *= 1.6


def _subhalo(nearby: ParticleTree, centre: NDArray, sphere: Sphere, scales: Scales) -> BoundHalo | None:
    if not (binding := unbind(sphere, scales)):
        return None
    bound, bulk = binding
    radius = published_radius(sphere.radii[bound][-1])
    particles = nearby.sphere(centre, radius)
    return BoundHalo(centre, radius, particles, np.isin(np.arange(len(particles.radii)), np.flatnonzero(bound)), bulk)
