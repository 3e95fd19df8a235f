"""Reads the numbers, texts and units that HDF5 files give as attributes."""

import math
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np

from ingest.readers.code_units import MPC_IN_CM, SOLAR_MASS_IN_G, Units, rounded_unit

_METADATA_GROUPS = "Header", "Cosmology", "Units", "Parameters"
_SWIFT_LENGTH = "Unit length in cgs (U_L)"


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
    power = attr_number(attrs, "a-scale exponent", "a_scaling", default=math.nan)
    return power if math.isfinite(power) else None


def attr_units(attrs: Mapping[str, Any]) -> tuple[float, Units]:
    """Return h and the units."""
    if length := attr_number(attrs, _SWIFT_LENGTH):
        # SWIFT has no h in its units, and stores peculiar velocities as they are.
        mass = attr_number(attrs, "Unit mass in cgs (U_M)")
        sizes = _in_our_units(length, mass, length / attr_number(attrs, "Unit time in cgs (U_t)"))
        return attr_number(attrs, "h"), Units(*sizes, per_h=False, velocity_exponent=0)
    hubble = attr_number(attrs, "HubbleParam")
    if not (length := attr_number(attrs, "UnitLength_in_cm")):
        return hubble, Units()
    sizes = _in_our_units(length, *(attr_number(attrs, name) for name in ("UnitMass_in_g", "UnitVelocity_in_cm_per_s")))
    # Gadget-4 can do without h: HubbleParam is then 1, and Hubble is H0 in the file's units.
    share = attr_number(attrs, "Hubble") * sizes[2] / sizes[0] / 100
    if hubble == 1 and share and not math.isclose(share, 1, rel_tol=1e-3):
        return share, Units(*sizes, per_h=False)
    return hubble, Units(*sizes)


def _in_our_units(length: float, mass: float, velocity: float) -> tuple[float, float, float]:
    return rounded_unit(length / MPC_IN_CM), rounded_unit(mass / SOLAR_MASS_IN_G), rounded_unit(velocity / 1e5)
