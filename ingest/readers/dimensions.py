"""The unit of a quantity from the powers of length, mass and velocity that a file gives for it."""

import math

from ingest.readers.snapshots.units import rounded_unit
from tapservice.units import to_vounit

_LENGTHS = {"Mpc": 1.0, "kpc": 1e-3, "pc": 1e-6}


def composed_unit(size: float, length: float, mass: float, velocity: float, others: str = "") -> str:
    """Spell `size` Mpc^length solMass^mass (km/s)^velocity, times `others`. It is empty if it cannot be spelt."""
    if not 0 < size < math.inf:
        return ""
    size = float(f"{rounded_unit(size):.6g}")
    name = next((name for name, mpc in _LENGTHS.items() if length and math.isclose(size, mpc**length)), "Mpc")
    size = rounded_unit(size / _LENGTHS[name] ** length)
    powers = f"solMass**({mass:g})*{name}**({length:g})*km**({velocity:g})*s**({-velocity:g})"
    return to_vounit(f"{size:g}*{powers}{others and '*'}{others}") or ""
