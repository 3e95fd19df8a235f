"""Reads the units, box and cosmology that a Galacticus tree file gives as attributes."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ingest.readers.code_units import MPC_IN_CM, SOLAR_MASS_IN_G, composed_unit, rounded_unit
from ingest.readers.glossary import Glossary
from tapservice.metadata import Column, Simulation

GLOSSARY = Glossary("galacticus")
# Mpc, Msun, km/s and Gyr.
IN_SI = {"length": MPC_IN_CM / 100, "mass": SOLAR_MASS_IN_G / 1000, "velocity": 1e3, "time": 3.15576e16}
_DIMENSIONS = {
    **{name: {"mass": 1} for name in ("nodeMass", "nodeMass200Mean", "nodeMass200Crit")},
    **{name: {"length": 1} for name in ("position", "scaleRadius", "halfMassRadius")},
    **{name: {"velocity": 1} for name in ("velocity", "velocityMaximum", "velocityDispersion")},
    "angularMomentum": {"mass": 1, "length": 1, "velocity": 1},
    "specificAngularMomentum": {"length": 1, "velocity": 1},
    "forestWeight": {"length": -3},
    "time": {"time": 1},
}


@dataclass(frozen=True)
class BaseUnit:
    size: float  # in the unit that `IN_SI` has for its dimension
    h_exponent: float
    a_exponent: float


Units = Mapping[str, BaseUnit]  # by dimension; a file states only those that it needs


def positive(attrs: Mapping[str, Any], *names: str) -> float | None:
    """Return the first of these attributes that is a positive number. Writers put 0 or words for what they lack."""
    values = (np.ravel(attrs[name])[0] for name in names if name in attrs)
    return next((float(each) for each in values if isinstance(each, np.number) and 0 < float(each) < math.inf), None)


def attrs_of(root: Any, group: str) -> Mapping[str, Any]:
    return root[group].attrs if group in root else {}


def read_units(root: Any) -> Units:
    attrs, units = attrs_of(root, "units"), {}
    for name, usual in IN_SI.items():
        if size := positive(attrs, f"{name}UnitsInSI"):
            powers = (float(np.ravel(attrs[f"{name}{of}Exponent"])[0]) for of in ("Hubble", "ScaleFactor"))
            units[name] = BaseUnit(rounded_unit(size / usual), *powers)
    return units


def unit_of(dataset: str, units: Units) -> tuple[str, float | None]:
    """Return a dataset's unit and its power of the scale factor."""
    powers = _DIMENSIONS.get(dataset, {})
    if not powers or not powers.keys() <= units.keys():
        return "", None
    size = math.prod(units[name].size ** power for name, power in powers.items())
    h_exponent = sum(units[name].h_exponent * power for name, power in powers.items())
    a_exponent = sum(units[name].a_exponent * power for name, power in powers.items())
    others = ["Gyr"] * ("time" in powers) + [f"'littleh'**({h_exponent:g})"] * bool(h_exponent)
    length, mass, velocity = (powers.get(name, 0) for name in ("length", "mass", "velocity"))
    unit = re.sub(r"^1e([0-9]+)", r"10**\1", composed_unit(size, length, mass, velocity, "*".join(others)))
    # A weight is per volume today, whichever way lengths scale.
    return unit, -3 if length == -3 else a_exponent


def describe(column: Column) -> Column:
    return GLOSSARY.describe(replace(column, description=GLOSSARY.entry(column.name).description or column.description))


def read_run(root: Any, units: Units) -> Simulation:
    cosmology, box = attrs_of(root, "cosmology"), positive(attrs_of(root, "simulation"), "boxSize")
    return Simulation(
        "",
        box_size=box,
        length_unit=unit_of("position", units)[0] if box else "",
        hubble=positive(cosmology, "HubbleParam"),
        omega_matter=positive(cosmology, "OmegaMatter", "Omega0"),
        omega_lambda=positive(cosmology, "OmegaLambda"),
        omega_baryon=positive(cosmology, "OmegaBaryon"),
        sigma8=positive(cosmology, "sigma_8"),
        spectral_index=positive(cosmology, "powerSpectrumIndex"),
    )
