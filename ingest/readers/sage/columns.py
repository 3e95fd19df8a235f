"""Gives SAGE's columns their units, ids and NULLs. The units that sage-model writes as attributes are not used:
they are fixed texts that ignore the run's units, lack the h of times, and call logarithms and metallicities rates.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ingest.readers.arrays import ArrayField, Describe, FileArrays, Slice
from ingest.readers.code_units import Units, composed_unit
from ingest.readers.glossary import Glossary, with_assumed_unit
from ingest.source import Source
from tapservice.metadata import Column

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


def describer(units: Units | None, is_mimic: bool) -> Describe:
    glossary = Glossary(*["mimic"] * is_mimic, "sage")
    usual = (glossary.entry(name).unit for name in ("Posx", "Mvir", "Velx", "Spinx"))
    own = dict(zip(usual, _unit_texts(units or Units(length=1.0)), strict=True))

    def describe(column: Column) -> Column:
        entry = glossary.entry(column.name)
        column = glossary.describe(replace(column, description=entry.description or column.description))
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


def without_placeholders(source: Source, is_mimic: bool) -> Source:
    names = _POSITIVE if is_mimic else (*_POSITIVE, *_LOGARITHMS)

    def batches() -> Iterator[pa.RecordBatch]:
        for batch in source.batches():
            columns = [
                pc.if_else(pc.greater(values, pa.scalar(0, values.type)), values, None) if name in names else values
                for name, values in zip(batch.schema.names, batch.columns, strict=True)
            ]
            yield pa.record_batch(columns, schema=batch.schema)

    return replace(source, batches=batches)
