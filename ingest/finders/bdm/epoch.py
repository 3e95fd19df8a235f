"""A snapshot's cosmology, in the terms that the finder works in: comoving lengths and counts of particles."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ingest.finders.snapshot import Conditions
from ingest.readers.snapshots.units import CRITICAL_DENSITY, GRAVITY

# Headers round their masses, so dark matter that falls short of Omega_m by less than this is all the matter.
_ROUNDING = 0.01


@dataclass(frozen=True)
class Epoch:
    mass: float  # that one particle stands for, with its share of any gas, in solMass/h
    gravity: float  # the depth of one particle's potential at 1 comoving Mpc/h, in (km/s)^2
    hubble: float  # the Hubble flow at 1 comoving Mpc/h, in km/s
    overdensities: dict[str, float]  # by catalogue, in particles per comoving (Mpc/h)^3


def epoch_of(conditions: Conditions) -> Epoch:
    aexp, matter, vacuum = conditions.aexp, conditions.omega_matter, conditions.omega_lambda
    all_matter = matter * CRITICAL_DENSITY * conditions.mean_spacing**3
    mass = all_matter if conditions.particle_mass < (1 - _ROUNDING) * all_matter else conditions.particle_mass
    expansion_squared = matter / aexp**3 + (1 - matter - vacuum) / aexp**2 + vacuum
    critical = CRITICAL_DENSITY * expansion_squared * aexp**3 / mass
    # Bryan and Norman (1998) fit the top-hat collapse for flat universes, and for those without a vacuum term.
    x = matter / aexp**3 / expansion_squared - 1
    virial = 18 * math.pi**2 + (82 * x - 39 * x**2 if vacuum else 60 * x - 32 * x**2)
    return Epoch(
        mass=mass,
        gravity=GRAVITY * mass / aexp,
        hubble=100 * math.sqrt(expansion_squared) * aexp,
        overdensities={"BDMV": virial * critical, "BDMW": 200 * critical},
    )


def volume(radius: ArrayLike) -> NDArray[np.float64]:
    return 4 * math.pi / 3 * np.asarray(radius, float) ** 3


def radius_holding(count: ArrayLike, density: float) -> NDArray[np.float64]:
    return np.cbrt(np.asarray(count) / (4 * math.pi / 3 * density))
