"""Gives the units of VELOCIraptor's properties, which go by their names as much as by their attributes."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from ingest.readers.arrays import ArrayField
from ingest.readers.code_units import composed_unit
from ingest.readers.hdf5_attributes import attr_number

_SPHERE, _GAS = "(200mean|200crit|200m|200c|BN98)(_excl)?", "_gas(_n?sf)?"
# A comoving file is a physical one in which PropData::ConverttoComove has scaled these properties, and no others.
_CONVERTED = re.compile(
    "|".join(
        (
            "[XYZ]c(mbp|minpot|_gas|_star)?|Mvir|Rvir|Rmax|R_size|Mass_(tot|FOF)",
            f"(Mass|L[xyz])_{_SPHERE}({_GAS})?|R_{_SPHERE}|R_HalfMass(_{_SPHERE}|{_GAS}|_star)?",
            f"(M|Mass)({_GAS}|_star|_tot|_bh|_interloper)(_Rvmax|_30kpc|_500c|(_highT)?_(in|ex)cl)?",
            f"L[xyz]({_GAS}|_star)?|RVmax_L[xyz]",
            r"SO_(Mass|R|L[xyz])(_gas|_star)?_[0-9.]+_rhocrit|SO_Mass_gas_highT_.*",
        )
    )
)
# Of the apertures it scales only the masses, and only in the smallest.
_APERTURE_MASS = re.compile(f"Aperture_mass(?:{_GAS}|_star|_highT)?_(?P<radius>[0-9.]+)_kpc")
# Powers of length, mass and velocity. Files from before 2020 give none, and later ones give some wrongly.
_DIMENSIONS = {
    r"V[XYZ]c(mbp|minpot|_gas|_star)?|Vmax|(RVmax_)?sigV(_gas_n?sf)?|Aperture_veldi(sp|ps)_.*": (0, 0, 1),
    r"(RVmax_)?veldisp_[xyz]{2}(_gas|_star)?": (0, 0, 2),
    r"[XYZ]c(mbp|minpot|_gas|_star)?|Rvir|Rmax|(SO_)?R_.*|.*_rhalfmass_.*": (1, 0, 0),
    r"Mvir|M_(gas|star|bh|interloper).*|(SO_)?Mass_.*|(Projected_aperture_[0-9]|Aperture)_mass_.*": (0, 1, 0),
    r"(RVmax_|SO_)?L[xyz](_.*)?": (1, 1, 1),
    r"Ekin|Epot": (0, 1, 2),
}
# The attributes call these energies, but what they hold depends on the input and on the version.
_TEMPERATURE = re.compile("(SO_|Aperture_)?T_.*")


@dataclass(frozen=True)
class FileUnits:
    length: float  # in Mpc
    mass: float  # in solMass
    velocity: float  # in km/s
    is_cosmological: bool
    is_comoving: bool  # and with h; otherwise physical and without

    @classmethod
    def of(cls, attrs: Mapping[str, Any]) -> "FileUnits":
        is_cosmological = bool(attr_number(attrs, "Cosmological_Sim", default=1))
        return cls(
            attr_number(attrs, "Length_unit_to_kpc") / 1000,
            attr_number(attrs, "Mass_unit_to_solarmass"),
            attr_number(attrs, "Velocity_to_kms", "Velocity_unit_to_kms"),
            is_cosmological,
            is_cosmological and bool(attr_number(attrs, "Comoving_or_Physical")),
        )

    def text(self, length: float, mass: float, velocity: float, per_h: bool) -> str:
        size = self.length**length * self.mass**mass * self.velocity**velocity
        return composed_unit(size, length, mass, velocity, f"littleh**({-length - mass:g})" if per_h else "")

    def described(self, field: ArrayField, attrs: Mapping[str, Any], converted: Collection[str]) -> ArrayField:
        powers = next((found for names, found in _DIMENSIONS.items() if re.fullmatch(names, field.name)), None)
        if not powers and (attr_number(attrs, "Dimension_Time") or _TEMPERATURE.fullmatch(field.name)):
            return field
        stated = (attr_number(attrs, f"Dimension_{name}") for name in ("Length", "Mass", "Velocity"))
        length, mass, velocity = powers or stated
        is_scaled = self.is_comoving and field.name in converted
        unit = self.text(length, mass, velocity, is_scaled)
        return replace(field, unit=unit, a_exponent=length * is_scaled if unit else None)


def converted_names(names: Collection[str]) -> set[str]:
    """Return those of a file's properties that have h, and a in their lengths, if the file is comoving."""
    radii = {name: float(found["radius"]) for name in names if (found := _APERTURE_MASS.fullmatch(name))}
    smallest = min(radii.values(), default=0)
    return {name for name in names if _CONVERTED.fullmatch(name) or radii.get(name) == smallest}
