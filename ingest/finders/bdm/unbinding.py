"""Which particles of a sphere are bound to it, and how it moves."""

import numpy as np
from numpy.typing import NDArray

from ingest.finders.bdm.cloud import Sphere
from ingest.finders.bdm.epoch import Epoch
from ingest.finders.bdm.maxima import FILTER
from ingest.finders.compiled import kernel

_MOST_BOUND = 100  # particles, whose mean velocity is the halo's
_SETTLING_ROUNDS = 50  # that remove nothing; the velocity has settled long before


def unbind(sphere: Sphere, epoch: Epoch) -> tuple[NDArray[np.bool_], NDArray[np.float64]] | None:
    """Return which particles are bound and their bulk velocity, or None if too few are for a halo."""
    if len(sphere.radii) < FILTER:
        return None
    bound, bulk = np.ones(len(sphere.radii), bool), sphere.velocities[:FILTER].mean(axis=0)
    count = _unbind(sphere.radii, sphere.offsets, sphere.velocities, epoch.gravity, epoch.hubble, FILTER, bound, bulk)
    return (bound, bulk) if count >= FILTER else None


@kernel
def _unbind(
    radii: NDArray,
    offsets: NDArray,
    velocities: NDArray,
    gravity: float,
    hubble: float,
    fewest: int,
    bound: NDArray,
    bulk: NDArray,
) -> int:
    """Refine `bound` and `bulk` until they agree, and return the number of bound particles.

    Each round removes only the worse of the unbound particles. While a host's particles still distort a subhalo's
    velocity, its own can seem unbound too.
    """
    energies, most_bound = np.empty(len(radii)), np.empty(_MOST_BOUND + 1, np.int64)
    count, settling = len(radii), 0
    while count >= fewest:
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
        if not unbound:
            settling += 1
            if settling > _SETTLING_ROUNDS:
                break
        cut = min(excess / unbound, worst) if unbound else np.inf
        chosen = 0
        for i in range(len(radii)):
            if bound[i] and energies[i] >= cut:
                bound[i] = False
                count -= 1
            elif bound[i]:
                slot = chosen
                while slot and energies[most_bound[slot - 1]] > energies[i]:
                    most_bound[slot] = most_bound[slot - 1]
                    slot -= 1
                most_bound[slot] = i
                chosen = min(chosen + 1, _MOST_BOUND)
        moved = False
        for axis in range(3):
            total = 0.0
            for slot in range(chosen):
                total += velocities[most_bound[slot], axis]
            moved |= total / chosen != bulk[axis]
            bulk[axis] = total / chosen
        if not (moved or unbound):
            break
    return count
