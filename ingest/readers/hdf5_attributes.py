"""Reads the numbers, texts and units that HDF5 files give as attributes."""

import math
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np

from ingest.readers.code_units import MPC_IN_CM, SOLAR_MASS_IN_G, Units, composed_unit, expands, rounded_unit

_METADATA_GROUPS = "Header", "Cosmology", "Units", "Parameters"
_YEAR_IN_S = 31_557_600
_SWIFT_LENGTH = "Unit length in cgs (U_L)"
_GADGET_UNITS = "UnitLength_in_cm", "UnitMass_in_g", "UnitVelocity_in_cm_per_s"
_SWIFT_FACTOR = "Conversion factor to CGS (not including cosmological corrections)"
_SOLAR_MASS_PER_YEAR = SOLAR_MASS_IN_G / _YEAR_IN_S
TIME_NAMES = "Scale-factor", "Time"
OMEGA_MATTER_NAMES = "Omega0", "Omega_m", "Omega_Matter"


def attributes(root: Any) -> Mapping[str, Any]:
    """Return the attributes of all the groups in which Gadget, Arepo and SWIFT describe a run."""
    return ChainMap(*(root[name].attrs for name in _METADATA_GROUPS if name in root))


def attr_number(attrs: Mapping[str, Any], *names: str, default: float = 0.0) -> float:
    """Return the first of these attributes that exists. SWIFT writes its numbers as arrays of one."""
    return next((float(np.ravel(attrs[name])[0]) for name in names if name in attrs), default)


def attr_text(attrs: Mapping[str, Any], name: str) -> str:
    text = attrs.get(name, "")
    return (text.decode(errors="replace") if isinstance(text, bytes) else str(text)).replace("\0", "")


def attr_a_exponent(attrs: Mapping[str, Any]) -> float | None:
    """Return the power of the scale factor that a dataset of SWIFT, SOAP, Arepo or Gadget-4 declares."""
    if attr_number(attrs, "Value stored as physical"):
        return 0
    power = attr_number(attrs, "a-scale exponent", "a_scaling", "aexp-scale-exponent", default=math.nan)
    return power if math.isfinite(power) else None


def attr_swift_unit(attrs: Mapping[str, Any]) -> str:
    """Return the unit that a dataset of SWIFT declares, or "" if it has none that can be written."""
    length, mass, time, heat, current = (attr_number(attrs, f"U_{base} exponent") for base in "LMtTI")
    if current or not (length or mass or time or heat):
        return ""
    # Beside a length, a time is expressed by a velocity, which gives km/s where it is due. Ages and rates have years.
    speed, years = (-time, 0.0) if length else (0.0, time)
    size = attr_number(attrs, _SWIFT_FACTOR) / (_in_cgs(length - speed, mass, speed) * _YEAR_IN_S**years)
    others = f"yr**({years:g})*K**({heat:g})*littleh**({attr_number(attrs, 'h-scale exponent'):g})"
    return composed_unit(size, length - speed, mass, speed, others)


def attr_dataset_unit(attrs: Mapping[str, Any], units: Units) -> str:
    """Return the unit that a dataset of SWIFT, Arepo or Gadget-4 declares, in a file with these units, or ""."""
    if _SWIFT_FACTOR in attrs:
        return attr_swift_unit(attrs)
    length, mass, velocity = powers = [attr_number(attrs, f"{name}_scaling") for name in ("length", "mass", "velocity")]
    in_cgs = attr_number(attrs, "to_cgs")
    if powers == [-1, 1, 1] and math.isclose(in_cgs, _SOLAR_MASS_PER_YEAR, rel_tol=1e-2):
        return "solMass/yr"
    if not any(powers) or not all(power.is_integer() and abs(power) < 8 for power in powers):
        return ""
    # Some datasets carry the powers of another, and then their factor does not agree.
    size = (units.length or math.nan) ** length * units.mass**mass * units.velocity**velocity
    if not math.isclose(size * _in_cgs(*powers), in_cgs, rel_tol=1e-2):
        return ""
    return units.composed(length, mass, velocity, attr_number(attrs, "h_scaling"))


def _in_cgs(length: float, mass: float, velocity: float) -> float:
    return MPC_IN_CM**length * SOLAR_MASS_IN_G**mass * 1e5**velocity


def attr_cosmological(attrs: Mapping[str, Any]) -> bool:
    """Tell whether the run expands: by its own flag, or else by its time. A file with neither is taken to."""
    if not math.isnan(flag := attr_number(attrs, "Cosmological run", "ComovingIntegrationOn", default=math.nan)):
        return bool(flag)
    time, redshift = (attr_number(attrs, *names, default=math.nan) for names in (TIME_NAMES, ["Redshift"]))
    omega_matter = attr_number(attrs, *OMEGA_MATTER_NAMES, default=math.nan)
    return math.isnan(time + redshift) or expands(time, redshift, omega_matter)


def attr_units(attrs: Mapping[str, Any]) -> tuple[float, Units]:
    """Return h and the units. h is 0 if the file gives none, or if neither an expansion nor the units use it."""
    hubble, units = _cosmological_units(attrs)
    if attr_cosmological(attrs):
        return hubble, units
    # Cooling divides the units by HubbleParam in any run. Gadget-4, which alone has Hubble, declares no h here.
    per_h = units.per_h and hubble not in (0, 1) and "Hubble" not in attrs
    return hubble if per_h else 0, units.without_expansion(per_h)


def _cosmological_units(attrs: Mapping[str, Any]) -> tuple[float, Units]:
    if length := attr_number(attrs, _SWIFT_LENGTH):
        # SWIFT has no h in its units, and stores peculiar velocities as they are.
        mass = attr_number(attrs, "Unit mass in cgs (U_M)")
        sizes = _in_our_units(length, mass, length / attr_number(attrs, "Unit time in cgs (U_t)"))
        return attr_number(attrs, "h"), Units(*sizes, per_h=False, velocity_exponent=0)
    hubble = attr_number(attrs, "HubbleParam")
    if all(cgs := [attr_number(attrs, f"Unit{name}_In_CGS") for name in ("Length", "Mass", "Velocity")]):
        return hubble, _gizmo_units(cgs[0], cgs[1], cgs[2], hubble)
    if not all(cgs := [attr_number(attrs, name) for name in _GADGET_UNITS]):
        return hubble, Units(assumed=True)
    sizes = _in_our_units(*cgs)
    # Gadget-4 can do without h: HubbleParam is then 1, and Hubble is H0 in the file's units.
    share = attr_number(attrs, "Hubble") * sizes[2] / sizes[0] / 100
    if hubble == 1 and share and not math.isclose(share, 1, rel_tol=1e-3):
        return share, Units(*sizes, per_h=False)
    return hubble, Units(*sizes)


def _gizmo_units(length: float, mass: float, velocity: float, hubble: float) -> Units:
    """GIZMO has divided its units by h already. A unit of 1.43 kpc is better known as kpc/h."""
    plain = _in_our_units(length, mass, velocity)
    if not hubble or (hubble != 1 and math.log10(plain[0]).is_integer()):
        return Units(*plain, per_h=False)
    return Units(*_in_our_units(length * hubble, mass * hubble, velocity))


def _in_our_units(length: float, mass: float, velocity: float) -> tuple[float, float, float]:
    return rounded_unit(length / MPC_IN_CM), rounded_unit(mass / SOLAR_MASS_IN_G), rounded_unit(velocity / 1e5)
