"""Which particles of a sphere are bound to it, and how it moves."""

import numpy as np
from numpy.typing import NDArray

from ingest.finders.bdm.cloud import Sphere
from ingest.finders.bdm.epoch import Epoch
from ingest.finders.bdm.maxima import FILTER
from ingest.finders.compiled import kernel

_CORE = 100  # particles, whose mean velocity is the halo's


def unbind(sphere: Sphere, epoch: Epoch) -> tuple[NDArray[np.bool_], NDArray[np.float64]] | None:
    """Return which particles are bound and their bulk velocity, or None if too few are for a halo."""
    if len(sphere.radii) < FILTER:
        return None
    bound, energies = np.ones(len(sphere.radii), bool), np.empty(len(sphere.radii))
    bulk = sphere.velocities[:FILTER].mean(axis=0)
    state = sphere.radii, sphere.offsets, sphere.velocities, epoch.gravity, epoch.hubble, bound, bulk, energies
    # The most bound particles are those that agree with the velocity so far, so one that followed them would drift.
    # It follows the innermost tenth instead, and is taken from the most bound just once.
    count = _remove_unbound(*state, FILTER, max(_CORE, len(bound) // 10))
    if count > _CORE:
        bulk[:] = sphere.velocities[bound][energies[bound].argsort(kind="stable")[:_CORE]].mean(axis=0)
        count = _remove_unbound(*state, FILTER, 0)
    return (bound, bulk) if count >= FILTER else None


@kernel
def _remove_unbound(
    radii: NDArray,
    offsets: NDArray,
    velocities: NDArray,
    gravity: float,
    hubble: float,
    bound: NDArray,
    bulk: NDArray,
    energies: NDArray,
    fewest: int,
    followed: int,
) -> int:
    """Refine `bound`, `bulk` and `energies` until they agree, and return the number of bound particles.

    `bulk` follows that many of the innermost bound particles. Each round removes only the worse of the unbound ones:
    while a host's particles still distort a subhalo's velocity, its own can seem unbound too.
    """
    count = 0
    for is_bound in bound:
        count += is_bound
    settled = False
    while count >= fewest and not settled:
        # Each particle is a spherical shell, so the potential is that of the mass inside plus a sum over those outside.
        inside, outside, unbound, excess, worst = count, 0.0, 0, 0.0, 0.0
        for i in range(len(radii) - 1, -1, -1):
            if bound[i]:
                inside -= 1
                energies[i] = -gravity * (inside / radii[i] + outside)
                outside += 1 / radii[i]
                for axis in range(3):
                    speed = velocities[i, axis] - bulk[axis] + hubble * offsets[i, axis]
                    energies[i] += speed * speed / 2
                if energies[i] > 0:
                    unbound += 1
                    excess += energies[i]
                    worst = max(worst, energies[i])
        settled = not unbound
        for i in range(len(radii) if unbound else 0):
            if bound[i] and energies[i] >= min(excess / unbound, worst):
                bound[i] = False
                count -= 1
        for axis in range(3 if followed and count else 0):
            total, taken = 0.0, 0
            for i in range(len(radii)):
                if taken == followed:
                    break
                total += bound[i] * velocities[i, axis]
                taken += bound[i]
            settled &= total / taken == bulk[axis]
            bulk[axis] = total / taken
    return count
