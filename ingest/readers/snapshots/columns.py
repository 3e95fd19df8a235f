"""Gives the columns of particles their units, UCDs and descriptions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ingest.readers.arrays import Describe
from ingest.readers.code_units import Units
from ingest.readers.glossary import with_assumed_unit
from ingest.readers.snapshots.particles import IDS, MASSES, POSITIONS, VELOCITIES, ParticleField
from tapservice.metadata import Column

TIME = "time"


class _Standard(NamedTuple):
    dimensions: tuple[int, int, int]  # the powers of length, mass and velocity
    a_exponent: float
    ucd: str
    description: str


# Gadget's manual defines these, and Arepo and GIZMO keep to it. SWIFT's have other names, and attributes.
_STANDARD = {
    name: standard
    for names, standard in {
        "U InternalEnergy": _Standard((0, 0, 2), 0, "phys.energy", "Thermal energy per unit mass"),
        "RHO Density": _Standard((-3, 1, 0), -3, "phys.density", "Mass density"),
        "HSML SmoothingLength": _Standard((1, 0, 0), 1, "phys.size.radius", "Smoothing length"),
    }.items()
    for name in names.split()
}


def with_unit(field: ParticleField, units: Units) -> ParticleField:
    """Set the unit and the power of the scale factor where the format fixes them, and the file has not."""
    if known := {
        POSITIONS: (units.length_text, 1),
        VELOCITIES: (units.velocity_text, units.velocity_exponent),
        MASSES: (units.mass_text, 0),
        TIME: (units.composed(1, 0, -1), 0),
    }.get(field.quantity):
        field = replace(field, unit=known[0], a_exponent=known[1])
    elif field.a_exponent is None and (standard := _STANDARD.get(field.name)):
        field = replace(field, unit=units.composed(*standard.dimensions), a_exponent=standard.a_exponent)
    if units.cosmological:
        return field
    # No usual units exist for tests and isolated systems.
    unit = "" if units.assumed else field.unit
    return replace(field, unit=unit, a_exponent=0 if field.dtype.kind == "f" else None)


def describer(fields: Sequence[ParticleField], units: Units) -> Describe:
    places = {column.name: (field, index) for field in fields for index, column in enumerate(field.columns())}

    def describe(column: Column) -> Column:
        field, index = places[column.name]
        ucd, description = _meaning(field, units)
        if field.quantity in (POSITIONS, VELOCITIES) and field.width == 3:
            ucd, description = f"{ucd}pos.cartesian.{'xyz'[index]}", f"{description}, {'xyz'[index]}"
        column = replace(column, ucd=ucd.rstrip(";"), description=description, principal=bool(field.quantity))
        return with_assumed_unit(column) if units.assumed else column

    return describe


def _meaning(field: ParticleField, units: Units) -> tuple[str, str]:
    scaled = f" divided by a^{units.velocity_exponent:g}" if units.velocity_exponent else ""
    if known := {
        POSITIONS: ("", "Comoving position" if units.cosmological else "Position"),
        VELOCITIES: ("phys.veloc;", f"Peculiar velocity{scaled}" if units.cosmological else "Velocity"),
        IDS: ("meta.id;meta.main", "Id of the particle"),
        MASSES: ("phys.mass", "Mass of the particle"),
        TIME: ("time.epoch", "Time of the snapshot"),
    }.get(field.quantity):
        return known
    standard = _STANDARD.get(field.name)
    words = field.description or (standard.description if standard else field.name)
    return standard.ucd if standard else "", words if field.unit else f"{words} (in the simulation's own units)"
