"""Published fits to the halo mass function, for a simulation's cosmology and a table's definition of mass."""

import math
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tapservice.space.cosmology import CRITICAL_DENSITY, Cosmology
from tapservice.web.explore.haloes import MEGAPARSEC, SOLAR_MASS, Haloes
from tapservice.web.explore.recipes.base import is_friends_of_friends, side_of

# Table 2 of Tinker et al. (2008, ApJ 688, 709): the overdensity over the mean, then A, a, b and c.
_TINKER = np.array(
    [
        [200, 0.186, 1.47, 2.57, 1.19],
        [300, 0.200, 1.52, 2.25, 1.27],
        [400, 0.212, 1.56, 2.05, 1.34],
        [600, 0.218, 1.61, 1.87, 1.45],
        [800, 0.248, 1.87, 1.59, 1.58],
        [1200, 0.255, 2.13, 1.51, 1.80],
        [1600, 0.260, 2.30, 1.46, 1.97],
        [2400, 0.260, 2.53, 1.44, 2.24],
        [3200, 0.260, 2.66, 1.41, 2.44],
    ]
)
_PLANCK = {"sigma8": ("σ₈", 0.81), "spectral_index": ("nₛ", 0.965), "omega_baryon": ("Ωb", 0.049)}
_IN_WORDS = r"(\d+) times the (critical|mean)"
_IN_NAMES = r"(?=.*?(\d{3,4})).*?(crit|mean|(?<=\d)[cbm]$)"


@dataclass(frozen=True)
class Definition:
    """What a halo's mass means: that of a friends-of-friends group, or of a sphere."""

    kind: str  # "fof", "virial", "critical" or "mean"
    overdensity: float = 0

    def over_mean(self, cosmology: Cosmology, aexp: float) -> float:
        share = cosmology.matter_share(aexp)
        virial = 18 * math.pi**2 + 82 * (share - 1) - 39 * (share - 1) ** 2  # Bryan and Norman (1998)
        return {"mean": self.overdensity, "critical": self.overdensity / share}.get(self.kind, virial / share)


@dataclass(frozen=True)
class Fit:
    cosmology: Cosmology
    definition: Definition

    @property
    def name(self) -> str:
        return "Watson et al. 2013" if self.definition.kind == "fof" else "Tinker et al. 2008"

    def per_dex(self, masses: NDArray, zred: float) -> NDArray:
        """Return haloes per comoving (Mpc/h)^3 and dex, at masses in solMass/h."""
        below, sigma, above = self.cosmology.sigma(np.outer([0.99, 1, 1 / 0.99], masses))
        slope = np.log(below / above) / (-2 * math.log10(0.99))
        share = self._multiplicity(sigma * self.cosmology.growth(1 / (1 + zred)), zred)
        return np.asarray(share * self.cosmology.omega_matter * CRITICAL_DENSITY / masses * slope)

    def _multiplicity(self, sigma: NDArray, zred: float) -> NDArray:
        if self.definition.kind == "fof":
            height, a, b, c = 0.282, 2.163, 1.406, 1.210  # Watson et al. (2013, MNRAS 433, 1230), equation 12
        else:
            delta = max(200, self.definition.over_mean(self.cosmology, 1 / (1 + zred)))
            height, a, b, c = (float(np.interp(math.log(delta), np.log(_TINKER[:, 0]), row)) for row in _TINKER.T[1:])
            alpha = 10 ** -((0.75 / math.log10(delta / 75)) ** 1.2)
            height, a, b = height * (1 + zred) ** -0.14, a * (1 + zred) ** -0.06, b * (1 + zred) ** -alpha
        return np.asarray(height * ((b / sigma) ** a + 1) * np.exp(-c / sigma**2))


def fit_for(haloes: Haloes) -> tuple[Fit | None, list[str]]:
    """Return the fit if one can be made, and what the reader must know of it."""
    simulation = haloes.simulation
    if not (simulation.hubble and simulation.omega_matter and haloes.redshifts):
        return None, [f"{simulation.name} does not state h, Ωₘ and redshifts, so it has no fit."]
    if (haloes.mass.unit, side_of(haloes)[1]) != (SOLAR_MASS, MEGAPARSEC):
        return None, [f"The units of {haloes.table.qualified_name} are not known, so it has no fit."]
    stated = {name: value for name in _PLANCK if (value := getattr(simulation, name)) is not None}
    assumed = {name: value for name, (_, value) in _PLANCK.items() if name not in stated}
    dark_energy = 1 - simulation.omega_matter if simulation.omega_lambda is None else simulation.omega_lambda
    cosmology = Cosmology(simulation.hubble, simulation.omega_matter, dark_energy, **stated, **assumed)
    definition, words = _definition(haloes)
    fit = Fit(cosmology, definition)
    notes = [f"The fit for {haloes.table.qualified_name} is that of {fit.name}, for {words}."]
    if assumed:
        values = ", ".join(f"{_PLANCK[name][0]} = {value}" for name, value in assumed.items())
        notes.append(f"{simulation.name} does not state all its parameters. Its fit assumes Planck's {values}.")
    if simulation.omega_lambda is None:
        notes.append(f"The fit assumes that {simulation.name} is flat.")
    return fit, notes


def _definition(haloes: Haloes) -> tuple[Definition, str]:
    column, table = haloes.mass.column, haloes.table
    # MultiDark calls the mass Mvir also in BDMW, so the table's words come before the column's name.
    found = re.search(_IN_WORDS, f"{column.description} {table.description}") or re.match(
        _IN_NAMES, column.name.lower()
    )
    if found or table.name.upper() == "BDMW":
        size, kind = (float(found[1]), "critical" if found[2][0] == "c" else "mean") if found else (200, "critical")
        return Definition(kind, size), f"spheres of {size:g} times the {kind} density"
    if is_friends_of_friends(haloes):
        words = "friends-of-friends groups with a linking length of 0.2"
        length = re.search(r"linking length of (0\.\d+)", table.description)
        if not length:
            words += ", which this table is assumed to have"
        elif float(length[1]) != 0.2:
            words += (
                f". This table's is {length[1]}, so its masses are {'lower' if float(length[1]) < 0.2 else 'higher'}"
            )
        return Definition("fof"), words
    words = "spheres of the virial overdensity"
    if "virial" not in f"{column.description} {table.description}".lower():
        words += f". That {column.name} has this definition is an assumption"
    return Definition("virial"), words
