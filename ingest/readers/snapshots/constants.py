"""Makes columns of what only a snapshot's header holds: a type's common mass, and a time that is no scale factor."""

import json

import numpy as np

from ingest.readers.arrays import FileArrays
from ingest.readers.snapshots.columns import TIME, with_unit
from ingest.readers.snapshots.particles import DARK_MATTER, MASSES, ParticleField, ParticleFile
from tapservice.metadata import Table

Constants = dict[ParticleField, float]


def run_particle_mass(content: ParticleFile) -> float:
    """Return the dark matter's mass in solMass/h, or 0 if the header gives none in that unit."""
    units = content.units
    if not units.cosmological:
        return 0
    return content.masses[DARK_MATTER] * units.mass * (1 if units.per_h else content.hubble)


def header_constants(content: ParticleFile, kind: int, mass_name: str) -> Constants:
    """Dark matter, which may have billions of rows, needs no column for a mass that its simulation records."""
    found = {}
    is_recorded = kind == DARK_MATTER and run_particle_mass(content)
    if content.masses[kind] and not (content.find(kind, MASSES) or is_recorded):
        found[ParticleField(mass_name, np.dtype(float), quantity=MASSES)] = content.masses[kind]
    if not content.units.cosmological and all(each.name.lower() != TIME for each in content.fields[kind]):
        found[ParticleField("Time", np.dtype(float), quantity=TIME)] = content.time
    return {with_unit(field, content.units): value for field, value in found.items()}


def takes_column(published: Table | None, name: str) -> bool:
    """Tell whether rows may have this column. Earlier versions loaded tables without these constants."""
    if published is None:
        return True
    renamed = json.loads(published.provenance.get("options", "{}")).get("rename", {})
    return name.lower() in {each.lower() for each in (*renamed, *(column.name for column in published.columns))}


def with_constants(arrays: FileArrays, constants: Constants) -> FileArrays:
    if not constants:
        return arrays
    other = arrays.fields[0].name
    return arrays.with_computed(
        list(constants), lambda _, values: [np.full(len(values[other]), value) for value in constants.values()]
    )
