"""Expresses a snapshot's cosmology in the finder's units: comoving lengths and counts of particles."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ingest.finders.snapshot import SnapshotInfo
from tapservice.science import cosmology

# Headers round their masses, so dark matter that is within this fraction of Omega_m is taken to be all the matter.
_ROUNDING = 0.01


@dataclass(frozen=True)
class Scales:
    mass: float  # of one particle, including its share of any gas, in solMass/h
    gravity: float  # the depth of one particle's potential at 1 comoving Mpc/h, in (km/s)^2
    hubble: float  # the Hubble flow at 1 comoving Mpc/h, in km/s
    overdensities: dict[str, float]  # by catalogue, in particles per comoving (Mpc/h)^3


def scales_of(info: SnapshotInfo) -> Scales:
    aexp, omegas = info.aexp, (info.omega_matter, info.omega_lambda)
    all_matter = info.omega_matter * cosmology.CRITICAL_DENSITY * info.mean_spacing**3
    mass = all_matter if info.particle_mass < (1 - _ROUNDING) * all_matter else info.particle_mass
    expansion_squared = float(cosmology.expansion_squared(aexp, *omegas))
    critical = cosmology.CRITICAL_DENSITY * expansion_squared * aexp**3 / mass
    virial = cosmology.virial_overdensity(cosmology.matter_share(aexp, *omegas), flat=info.omega_lambda != 0)
    return Scales(
        mass=mass,
        gravity=cosmology.GRAVITY * mass / aexp,
        hubble=cosmology.HUBBLE_CONSTANT * math.sqrt(expansion_squared) * aexp,
        overdensities={"BDMV": virial * critical, "BDMW": 200 * critical},
    )


def volume(radius: ArrayLike) -> NDArray[np.float64]:
    return 4 * math.pi / 3 * np.asarray(radius, float) ** 3


def radius_holding(count: ArrayLike, density: float) -> NDArray[np.float64]:
    return np.cbrt(np.asarray(count) / (4 * math.pi / 3 * density))
