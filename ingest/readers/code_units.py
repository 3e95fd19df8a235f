"""Represents and formats the units of positions, masses and velocities in a simulation's files."""

import math
from dataclasses import dataclass, replace

from tapservice.science.cosmology import CRITICAL_DENSITY
from tapservice.units import to_vounit

MPC_IN_CM = 3.0856775814913673e24
SOLAR_MASS_IN_G = 1.98841e33

_PLAUSIBLE_OMEGA = 0.01, 3
_LENGTH_NAMES = {1.0: "Mpc", 1e-3: "kpc", 1e-6: "pc"}
_VELOCITY_NAMES = {1e-3: "m/s"}
_CGS = 1 / MPC_IN_CM, 1 / SOLAR_MASS_IN_G, 1e-5  # in which tests of hydrodynamics are often run


@dataclass(frozen=True)
class Units:
    """Gadget's usual units, unless a file states others."""

    length: float | None = None  # in comoving Mpc; None where the file does not say
    mass: float = 1e10  # in solMass
    velocity: float = 1.0  # in km/s
    per_h: bool = True  # lengths and masses are further divided by h
    velocity_exponent: float = 0.5  # peculiar velocity = stored velocity * a^this
    assumed: bool = False  # the file states none of this
    cosmological: bool = True  # otherwise there is no scale factor, and every value is physical

    @property
    def is_cgs(self) -> bool:
        return all(map(math.isclose, (self.length or 0, self.mass, self.velocity), _CGS))

    @property
    def length_text(self) -> str:
        if self.length is None:
            return ""
        return self._with_h("cm" if self.is_cgs else _LENGTH_NAMES.get(self.length) or _scaled(self.length, "Mpc"))

    @property
    def mass_text(self) -> str:
        return self._with_h("g" if self.is_cgs else _scaled(self.mass, "solMass"))

    @property
    def velocity_text(self) -> str:
        return "cm/s" if self.is_cgs else _VELOCITY_NAMES.get(self.velocity) or _scaled(self.velocity, "km/s")

    def composed(self, length: float, mass: float, velocity: float, h_exponent: float | None = None) -> str:
        """Format a product of powers of these units, or return "" if it needs a length that is not known."""
        if length and self.length is None:
            return ""
        size = (self.length or 1) ** length * self.mass**mass * self.velocity**velocity
        with_h = f"littleh**({-length - mass if h_exponent is None else h_exponent:g})" * self.per_h
        if self.is_cgs:
            powers = f"g**({mass:g})*cm**({length + velocity:g})*s**({-velocity:g})"
            return to_vounit(f"{powers}{with_h and '*'}{with_h}") or ""
        return composed_unit(size, length, mass, velocity, with_h, self.length)

    def without_expansion(self, per_h: bool) -> "Units":
        """Return these units as a run that is not cosmological uses them."""
        return replace(self, per_h=per_h, velocity_exponent=0, cosmological=False)

    def _with_h(self, unit: str) -> str:
        return f"{unit}/'littleh'" if self.per_h else unit


def is_scale_factor(time: float, redshift: float, omega_matter: float | None = None) -> bool:
    """Tell whether a header's time is a scale factor. A run that is not cosmological always gives redshift 0."""
    if redshift == 0:
        return math.isclose(time, 1, rel_tol=1e-6) and omega_matter != 0
    return time > 0 and math.isclose(time * (1 + redshift), 1, rel_tol=1e-3)


def expands(time: float, redshift: float, omega_matter: float | None = None) -> bool:
    """Tell whether a header without a flag for it is of a cosmological run.

    Initial conditions that begin at the time 0 are not, whatever redshift was left in their header.
    """
    return is_scale_factor(time, redshift, omega_matter) or (time > 0 and redshift > 0 and omega_matter != 0)


def rounded_unit(size: float) -> float:
    """Return the power of ten that is meant, if one is: codes differ in the last digits of the parsec and the Sun."""
    power = float(f"1e{round(math.log10(size))}")
    return power if math.isclose(size, power, rel_tol=1e-3) else size


def composed_unit(
    size: float, length: float, mass: float, velocity: float, others: str = "", usual: float | None = None
) -> str:
    """Format `size` Mpc^length solMass^mass (km/s)^velocity, times `others`. Return "" if no VOUnit can.

    Lengths are in the unit that needs no factor, or else in the `usual` one, which is given in Mpc.
    """
    if not 0 < size < math.inf:
        return ""
    size = float(f"{rounded_unit(size):.6g}")
    fallback = usual if usual and usual in _LENGTH_NAMES else 1.0
    mpc = next((mpc for mpc in _LENGTH_NAMES if length and math.isclose(size, mpc**length)), fallback)
    name, size = _LENGTH_NAMES[mpc], rounded_unit(size / mpc**length)
    powers = f"solMass**({mass:g})*{name}**({length:g})*km**({velocity:g})*s**({-velocity:g})"
    return to_vounit(f"{size:g}*{powers}{others and '*'}{others}") or ""


def density_parameter(mass: float, box_size: float) -> float:
    """Return the Omega of a mass in solMass/h in a box whose side is in Mpc/h."""
    return mass / box_size**3 / CRITICAL_DENSITY


def length_by_density(mass: float, box_size: float) -> float | None:
    """Return kpc/h or Mpc/h (0.001 or 1), whichever gives the box a cosmic density. The densities differ by 10^9."""
    low, high = _PLAUSIBLE_OMEGA
    return next((unit for unit in (1e-3, 1.0) if low < density_parameter(mass, box_size * unit) < high), None)


def _scaled(factor: float, unit: str) -> str:
    if factor == 1:
        return unit
    exponent = round(math.log10(factor))
    return f"10**{exponent}{unit}" if factor == float(f"1e{exponent}") else f"{factor:.8g}{unit}"
