"""Gives the columns of Subfind's catalogues and trees their units, and NULL for what was not computed."""

import math
import re
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from ingest.readers.arrays import Describe, FileArrays, Slice
from ingest.readers.code_units import MPC_IN_CM, SOLAR_MASS_IN_G, Units, composed_unit
from ingest.readers.glossary import KPC, MPC, Glossary, with_assumed_unit
from tapservice.metadata import Column

GLOSSARY = Glossary("subfind")  # in the units of Illustris
ILLUSTRIS = Units(length=1e-3, assumed=True)
Aliases = Mapping[str, str]  # the glossary's name for each of a format's own

# Few boxes are larger than this in Mpc/h, or smaller in kpc/h.
_LARGEST_BOX_IN_MPC = 5000
_SPIN, _ACCRETION, _FIELD = "kpc.km/(s.'littleh')", "10**10solMass.km/(kpc.s)", "T.'littleh'"
_SUBHALO_RADII = "SubhaloVmaxRad", "SubhaloHalfmassRad"
# Subfind writes 0 for a sphere that it did not find, and for a radius or peak without the particles to define it.
# Trees give a group's spheres to its main subhalo alone.
_ZERO_IF_UNKNOWN = re.compile(
    r"(?i)Group_(M|R|VelDisp)_\w+|SubhaloVmax(Rad)?|SubhaloHalfmassRad(Type)?|M_Mean200|Mvir|M_TopHat"
)
_STARLESS_MAGNITUDE = 1e36  # Arepo writes 1e37


def with_usual_length(units: Units, reach: float | None) -> Units:
    """Where a file gives no unit of length, take kpc/h or Mpc/h by the size of its box or of its positions."""
    if units.length is not None or not reach or not units.cosmological:
        return units
    return replace(units, length=1e-3 if reach > _LARGEST_BOX_IN_MPC else 1.0)


def describer(
    units: Units, glossary: Glossary = GLOSSARY, *, physical_radii: bool = False, aliases: Aliases | None = None
) -> Describe:
    """Return a function that describes columns in a run's units."""
    own_units = _own_units(units)

    def describe(column: Column) -> Column:
        array, index = re.findall(r"(?s)^(.*?)(_[0-9]+)?$", column.name)[0]
        name = (aliases or {}).get(array, array) + index
        column = glossary.describe(column, name)
        if not units.cosmological:
            column = _without_expansion(column)
        elif physical_radii and name.startswith(_SUBHALO_RADII):
            column = replace(column, description=column.description.replace("comoving", "physical"), a_exponent=0)
        if column.unit not in own_units:
            return column
        column = replace(column, unit=own_units[column.unit])
        return with_assumed_unit(column) if units.assumed else column

    return describe


def _own_units(units: Units) -> dict[str, str]:
    """Map each unit of the glossaries that is made of a run's base units to what it is in this run."""
    own = {KPC: units.length_text, ILLUSTRIS.mass_text: units.mass_text, "km/s": units.velocity_text}
    if not (length := units.length):
        return own | dict.fromkeys((_SPIN, _ACCRETION, _FIELD), "")
    spin = composed_unit(length * units.velocity, 1, 0, 1, "h**(-1)" * units.per_h)
    if units.length_text in (KPC, MPC) and units.velocity == 1:
        spin = _SPIN.replace("kpc", units.length_text[:3])  # rows are appended only in a unit that is spelt the same
    pressure = units.mass * SOLAR_MASS_IN_G * (units.velocity * 1e5) ** 2 / (length * MPC_IN_CM) ** 3
    return own | {
        _SPIN: spin,
        # The unit of time has the same h as that of mass.
        _ACCRETION: composed_unit(units.mass * units.velocity / length, -1, 1, 1),
        # The root of a pressure in cgs is in gauss.
        _FIELD: f"{math.sqrt(pressure) * 1e-4:.4g}{_FIELD if units.per_h else 'T'}",
    }


def _without_expansion(column: Column) -> Column:
    words = re.sub(r"\. Comoving: .*|, comoving|^Comoving |^Peculiar | times the scale factor", "", column.description)
    power = None if column.a_exponent is None else 0
    return replace(column, description=words[:1].upper() + words[1:], a_exponent=power)


def with_gaps(arrays: FileArrays, aliases: Aliases | None = None) -> FileArrays:
    """Make NULL of the values that mean "not computed", and -1 of the first subhalo of a group that has none."""
    own = {(aliases or {}).get(field.name, field.name): field.name for field in arrays.fields}
    tests: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        own[name]: lambda values: values == 0 for name in filter(_ZERO_IF_UNKNOWN.fullmatch, own)
    }
    if magnitudes := own.get("SubhaloStellarPhotometrics"):
        tests[magnitudes] = lambda values: values > _STARLESS_MAGNITUDE
    first, count = own.get("GroupFirstSub"), own.get("GroupNsubs")

    def slices(step: int) -> Iterator[Slice]:
        for values in arrays.slices(step):
            changed: dict[str, np.ndarray] = {
                name: np.ma.MaskedArray(values[name], unknown)
                for name, test in tests.items()
                if (unknown := test(values[name])).any()
            }
            # Gadget-3 names the next group's subhalo there, and Illustris has -1 as an unsigned number.
            if first and count:
                changed[first] = np.where(values[count] == 0, -1, values[first].astype(np.int64))
            yield ChainMap(changed, values)  # type: ignore[arg-type]

    return replace(arrays, slices=slices)
