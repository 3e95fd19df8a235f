"""Measures radial profiles of all particles around a halo, and of those that are bound to it."""

import numpy as np
from numpy.typing import NDArray

from ingest.batches import Columns
from ingest.finders.bdm.columns import ALL_NAMES, BOUND_NAMES
from ingest.finders.bdm.haloes import BoundHalo
from ingest.finders.bdm.scales import Scales, volume
from ingest.finders.bdm.spheres import Sphere, lengths

PROFILE_THRESHOLD = 100  # a halo with more bound particles than this has a profile
PROFILE_RADII = 2  # how far a profile reaches, in halo radii
# The shells' outer edges in halo radii. Six per factor of 2 are 0.05 dex each, and put an edge at 1.
EDGES = PROFILE_RADII * 2 ** (np.arange(-54, 1) / 6)

_SELECTION = np.dtype(
    [("count", np.int64), ("within", np.int64), ("radius", float), ("speed2", float), ("vr", float), ("vr2", float)]
)
SHELLS = np.dtype(
    [("number", np.int64), ("edge", float), ("volume", float), ("all", _SELECTION), ("bound", _SELECTION)]
)
_KPC = 1000  # in a Mpc


def shells_of(halo: BoundHalo, sphere: Sphere, scales: Scales) -> NDArray:
    """Return the sums in each shell that has particles. `sphere` reaches to PROFILE_RADII times the halo's radius."""
    proper = sphere.velocities - halo.bulk + scales.hubble * sphere.offsets
    speed2 = lengths(proper) ** 2
    radial = np.einsum("ij,ij->i", proper, sphere.offsets) / sphere.radii
    bound = speed2 * sphere.radii < 2 * scales.gravity * halo.bound.sum()
    bound[: len(halo.bound)] = halo.bound

    shells = np.zeros(len(EDGES), SHELLS)
    shells["number"], shells["edge"] = np.arange(len(EDGES)), EDGES * halo.radius
    numbers = shells["edge"].searchsorted(sphere.radii)
    # The centre is a particle, and alone in a shell it would have a mean radius of 0. So the first shell is a whole
    # sphere, out to the shell of the next bound particle.
    first = numbers[bound][1]
    numbers = np.maximum(numbers, first)
    shells["volume"][first:] = np.diff(volume(shells["edge"][first:]), prepend=0)
    terms = {"radius": sphere.radii / halo.radius, "speed2": speed2, "vr": radial, "vr2": radial**2}
    for sums, chosen in (shells["all"], slice(None)), (shells["bound"], bound):
        sums["count"] = np.bincount(numbers[chosen], minlength=len(EDGES))
        sums["within"] = sums["count"].cumsum()
        for name, values in terms.items():
            sums[name] = np.bincount(numbers[chosen], values[chosen], len(EDGES))
    return shells[shells["all"]["count"] > 0]


def profile_columns(shells: NDArray, scales: Scales) -> Columns:
    """Return the profile table's columns from `R_Rvir` on."""
    columns = {"Rbin": shells["edge"] * _KPC}
    for sums, names in (shells["all"], ALL_NAMES), (shells["bound"], BOUND_NAMES):
        counts = np.where(sums["count"], sums["count"], np.nan)
        values = (
            sums["radius"] / counts,
            sums["count"],
            sums["within"] * scales.mass,
            sums["count"] * scales.mass / (shells["volume"] * _KPC**3),
            np.sqrt(scales.gravity * sums["within"] / shells["edge"]),
            np.sqrt(sums["speed2"] / counts),
            sums["vr"] / counts,
            np.sqrt(sums["vr2"] / counts),
        )
        columns |= zip(names.split(), values, strict=True)
    return columns
