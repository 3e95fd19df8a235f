"""The HDF5 snapshots of Gadget, Arepo and SWIFT. They share a layout, but keep units and cosmology in different places."""

import math
from collections import ChainMap
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ingest.readers.base import InputFile, damaged, register
from ingest.readers.snapshots.particles import IDS, MASSES, POSITIONS, VELOCITIES, Field, ParticleFile, SnapshotReader
from ingest.readers.snapshots.units import MPC_IN_CM, SOLAR_MASS_IN_G, Units, rounded_unit
from tapservice.errors import InputError

_FORMAT = "gadget-hdf5"
_METADATA_GROUPS = "Header", "Cosmology", "Units", "Parameters"
_MEANINGS = {
    "Coordinates": POSITIONS,
    "Velocities": VELOCITIES,
    "Velocity": VELOCITIES,
    "ParticleIDs": IDS,
    "Masses": MASSES,
    "Mass": MASSES,
}
_SWIFT_LENGTH = "Unit length in cgs (U_L)"
_TYPE_COUNT = 7  # SWIFT's; Gadget has six, and Gadget-4 as many as it was built with


@register
class GadgetHdf5(SnapshotReader):
    name = _FORMAT

    def recognises(self, file: InputFile) -> bool:
        return file.hdf5 is not None and "Header" in file.hdf5 and "NumPart_ThisFile" in file.hdf5["Header"].attrs

    def open(self, file: InputFile) -> ParticleFile:
        if not self.recognises(file):
            raise damaged(file.path, _FORMAT, "it is not HDF5, or has no Header with NumPart_ThisFile")
        stated = ChainMap(*(file.hdf5[name].attrs for name in _METADATA_GROUPS if name in file.hdf5))
        counts = _by_type(stated["NumPart_ThisFile"], int)
        sides = np.ravel(stated.get("BoxSize", 0.0))
        if not np.allclose(sides, sides[0], rtol=1e-9, atol=0, equal_nan=True):
            raise InputError(f"{file.path} has a box with the sides {sides.tolist()}. Only cubes can be loaded.")
        fields, left_out = {}, []
        for kind in np.flatnonzero(counts).tolist():
            fields[kind], others = _fields(file, f"PartType{kind}", counts[kind])
            left_out += others
        hubble, units = _units(stated)
        omega_baryon = _number(stated, "OmegaBaryon", "Omega_b")
        cosmological = _number(stated, "Cosmological run", "ComovingIntegrationOn", default=1)
        return ParticleFile(
            counts,
            _by_type(
                stated.get("NumPart_Total", counts), lambda total: int(total) % 2**32 if total < 0 else int(total)
            ),
            _by_type(stated.get("MassTable", []), float),
            fields,
            int(_number(stated, "NumFilesPerSnapshot")),
            _number(stated, "Scale-factor", "Time") if cosmological else 0,
            _number(stated, "Redshift"),
            float(sides[0]),
            hubble,
            _number(stated, "Omega0", "Omega_m") or _number(stated, "Omega_cdm") + omega_baryon,
            _number(stated, "OmegaLambda", "Omega_lambda"),
            omega_baryon,
            units,
            left_out,
        )


def _number(stated: Mapping[str, Any], *names: str, default: float = 0.0) -> float:
    """Return the first of these attributes that exists. SWIFT writes its numbers as arrays of one."""
    return next((float(np.ravel(stated[name])[0]) for name in names if name in stated), default)


def _by_type(values: Any, convert: Any) -> list:
    listed = [convert(value) for value in np.ravel(values)]
    return listed + [convert(0)] * (_TYPE_COUNT - len(listed))


def _units(stated: Mapping[str, Any]) -> tuple[float, Units]:
    """Return h and the units."""
    if length := _number(stated, _SWIFT_LENGTH):
        # SWIFT has no h in its units, and stores peculiar velocities as they are.
        mass, velocity = _number(stated, "Unit mass in cgs (U_M)"), length / _number(stated, "Unit time in cgs (U_t)")
        return _number(stated, "h"), Units(*_in_our_units(length, mass, velocity), per_h=False, velocity_exponent=0)
    hubble = _number(stated, "HubbleParam")
    if not (length := _number(stated, "UnitLength_in_cm")):
        return hubble, Units()
    sizes = _in_our_units(length, _number(stated, "UnitMass_in_g"), _number(stated, "UnitVelocity_in_cm_per_s"))
    # Gadget-4 can do without h: HubbleParam is then 1, and Hubble is H0 in the file's units.
    share = _number(stated, "Hubble") * sizes[2] / sizes[0] / 100
    if hubble == 1 and share and not math.isclose(share, 1, rel_tol=1e-3):
        return share, Units(*sizes, per_h=False)
    return hubble, Units(*sizes)


def _in_our_units(length: float, mass: float, velocity: float) -> tuple[float, float, float]:
    return rounded_unit(length / MPC_IN_CM), rounded_unit(mass / SOLAR_MASS_IN_G), rounded_unit(velocity / 1e5)


def _fields(file: InputFile, group: str, count: int) -> tuple[list[Field], list[str]]:
    """Return the group's datasets that have numbers for each particle, and the names of the others."""
    if group not in file.hdf5:
        raise damaged(file.path, _FORMAT, f"its header counts {count} particles in {group}, but it has no such group")
    fields, left_out = [], []
    for name, dataset in file.hdf5[group].items():
        shape, meaning = getattr(dataset, "shape", None) or (), _MEANINGS.get(name, "")
        if shape[:1] == (count,) and len(shape) <= 2 and dataset.dtype.kind in "iuf" and name.isidentifier():
            _check_sources(file.path, dataset)
            description = dataset.attrs.get("Description", "")
            text = description.decode(errors="replace") if isinstance(description, bytes) else str(description)
            read = partial(_read, file.path, dataset.name)
            fields.append(Field(name, dataset.dtype, math.prod(shape[1:]), read, meaning, text))
        elif meaning:
            raise damaged(file.path, _FORMAT, f"{group}/{name} has the shape {shape}, but there are {count} particles")
        else:
            left_out.append(f"{group}/{name}")
    return fields, left_out


def _check_sources(path: Path, dataset: Any) -> None:
    """SWIFT can present a snapshot's files as one. HDF5 would silently read zeros in place of any that is missing."""
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        if source.file_name != "." and not (path.parent / source.file_name).exists():
            raise InputError(f"{path} takes particles from {source.file_name}, which is missing. Copy it there.")


def _read(path: Path, dataset: str, start: int, stop: int) -> NDArray:
    import h5py

    with h5py.File(path, "r") as file:
        return file[dataset][start:stop]
