"""Gives SAGE's columns their units, ids and NULLs. The units that sage-model writes as attributes are not used:
they are fixed texts that ignore the run's units, lack the h of times, and call logarithms and metallicities rates.
"""

import re
from dataclasses import replace

import numpy as np

from ingest.readers.arrays import ArrayField, Describe, FileArrays, Slice
from ingest.readers.code_units import Units, composed_unit
from ingest.readers.glossary import Glossary, with_assumed_unit
from ingest.readers.null_rows import only_positive
from ingest.readers.sage.files import Output
from tapservice.metadata import Column
from tapservice.units import to_vounit

ROLES = {
    "id": "GalaxyIndex UniqueGalaxyID galaxyId",
    "host": "CentralGalaxyIndex UniqueCentralGalaxyID CentralHaloIndex",
    "mass": "Mvir",
    "snapshot": "SnapNum",
    **{axis: f"Pos{axis} Pos_{number}" for number, axis in enumerate("xyz")},
}
_IDS_PER_TREE = 10**9
_LOGARITHMS = "Cooling", "Heating"
# SAGE writes 0 or less for a central's infall, a new galaxy's step and a merger that never happened.
_POSITIVE = "infallMvir", "infallVvir", "infallVmax", "dT", "TimeOfLastMajorMerger", "TimeOfLastMinorMerger"


def describer(output: Output, is_early_mimic: bool) -> Describe:
    glossary, units = Glossary(*["mimic"] * is_early_mimic, "sage"), output.units
    usual = (glossary.entry(name).unit for name in ("Posx", "Mvir", "Velx", "Spinx"))
    own = dict(zip(usual, _unit_texts(units or Units(length=1.0)), strict=True))

    def describe(column: Column) -> Column:
        entry = glossary.entry(column.name)
        unit, description = output.fields.get(re.sub(r"_[0-2]$", "", column.name), ("", column.description))
        column = glossary.describe(replace(column, description=entry.description or description))
        # Some versions of Mimic call Spin dimensionless, which it is not.
        if (stated := to_vounit(unit)) != "":
            return replace(column, unit=stated or "")
        if column.unit not in own:
            return column
        column = replace(column, unit=own[column.unit])
        return column if units else with_assumed_unit(column)

    return describe


def _unit_texts(units: Units) -> tuple[str, ...]:
    spin = composed_unit((units.length or 1) * units.velocity, 1, 0, 1, "'littleh'**-1")
    return units.length_text, units.mass_text, units.velocity_text, spin


def with_galaxy_ids(arrays: FileArrays) -> FileArrays:
    """Add an id where there is only HaloIndex, which orphans share with the halo that they are in."""
    names = {field.name for field in arrays.fields}
    if "HaloIndex" not in names or names & set(ROLES["id"].split()):
        return arrays

    def ids(start: int, values: Slice) -> list[np.ndarray]:
        haloes = values["HaloIndex"].astype(np.int64)
        spare = haloes // _IDS_PER_TREE * _IDS_PER_TREE + _IDS_PER_TREE // 2 + start + np.arange(len(haloes))
        return [np.where(values["Type"] < 2, haloes, spare)]

    return arrays.with_computed([ArrayField("galaxyId", np.dtype(np.int64))], ids)


def without_placeholders(arrays: FileArrays, is_early_mimic: bool) -> FileArrays:
    return only_positive(arrays, _POSITIVE if is_early_mimic else (*_POSITIVE, *_LOGARITHMS))
