"""Reads the HDF5 snapshots of Gadget, Arepo and SWIFT, which differ in where they keep units and cosmology."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ingest.readers.base import InputFile, damaged, register
from ingest.readers.hdf5 import check_sources, datasets_in, has_paths
from ingest.readers.hdf5_attributes import attr_a_exponent, attr_number, attr_text, attr_units, attributes
from ingest.readers.snapshots import particles
from ingest.readers.snapshots.particles import IDS, MASSES, POSITIONS, VELOCITIES, ParticleField, ParticleFile
from tapservice.errors import InputError

_FORMAT = "gadget-hdf5"
_QUANTITIES = {
    "Coordinates": POSITIONS,
    "Velocities": VELOCITIES,
    "Velocity": VELOCITIES,
    "ParticleIDs": IDS,
    "Masses": MASSES,
    "Mass": MASSES,
}
_TYPE_COUNT = 7  # SWIFT's; Gadget has six, and Gadget-4 as many as it was built with


@register
class GadgetHdf5(particles.SnapshotReader):
    name = _FORMAT

    def recognises(self, file: InputFile) -> bool:
        header = file.hdf5["Header"].attrs if has_paths(file, "Header") else {}
        # SOAP's catalogues have a snapshot's header too.
        return "NumPart_ThisFile" in header and "NumSubhalos_ThisFile" not in header

    def open(self, file: InputFile) -> ParticleFile:
        if not self.recognises(file):
            raise damaged(file.path, _FORMAT, "it is not HDF5, or has no Header with NumPart_ThisFile")
        attrs = attributes(file.hdf5)
        counts = _by_type(attrs["NumPart_ThisFile"], int)
        sides = np.ravel(attrs.get("BoxSize", 0.0))
        if not np.allclose(sides, sides[0], rtol=1e-9, atol=0, equal_nan=True):
            raise InputError(f"{file.path} has a box with the sides {sides.tolist()}. Only cubes can be loaded.")
        fields, left_out = {}, []
        for kind in np.flatnonzero(counts).tolist():
            fields[kind], others = _fields(file, f"PartType{kind}", counts[kind])
            left_out += others
        hubble, units = attr_units(attrs)
        omega_baryon = attr_number(attrs, "OmegaBaryon", "Omega_b")
        cosmological = attr_number(attrs, "Cosmological run", "ComovingIntegrationOn", default=1)
        return ParticleFile(
            counts,
            _by_type(attrs.get("NumPart_Total", counts), lambda total: int(total) % 2**32 if total < 0 else int(total)),
            _by_type(attrs.get("MassTable", []), float),
            fields,
            int(attr_number(attrs, "NumFilesPerSnapshot")),
            attr_number(attrs, "Scale-factor", "Time") if cosmological else 0,
            attr_number(attrs, "Redshift"),
            float(sides[0]),
            hubble,
            attr_number(attrs, "Omega0", "Omega_m") or attr_number(attrs, "Omega_cdm") + omega_baryon,
            attr_number(attrs, "OmegaLambda", "Omega_lambda"),
            omega_baryon,
            units,
            left_out,
        )


def _by_type(values: Any, convert: Any) -> list:
    listed = [convert(value) for value in np.ravel(values)]
    return listed + [convert(0)] * (_TYPE_COUNT - len(listed))


def _fields(file: InputFile, group: str, count: int) -> tuple[list[ParticleField], list[str]]:
    """Return the group's datasets that have numbers for each particle, and the names of the others."""
    if group not in file.hdf5:
        raise damaged(file.path, _FORMAT, f"its header counts {count} particles in {group}, but it has no such group")
    fields, left_out = [], []
    for name, dataset in datasets_in(file.hdf5[group]).items():
        shape, quantity = dataset.shape or (), _QUANTITIES.get(name, "")
        if shape[:1] == (count,) and len(shape) <= 2 and dataset.dtype.kind in "iuf" and name.isidentifier():
            check_sources(file.path, dataset)
            read = partial(_read, file.path, dataset.name)
            field = ParticleField(name, dataset.dtype, math.prod(shape[1:]), read=read, quantity=quantity)
            description, a_exponent = attr_text(dataset.attrs, "Description"), attr_a_exponent(dataset.attrs)
            fields.append(replace(field, description=description, a_exponent=a_exponent))
        elif quantity:
            raise damaged(file.path, _FORMAT, f"{group}/{name} has the shape {shape}, but there are {count} particles")
        else:
            left_out.append(f"{group}/{name}")
    return fields, left_out


def _read(path: Path, dataset: str, start: int, stop: int) -> NDArray:
    import h5py

    with h5py.File(path, "r") as file:
        return file[dataset][start:stop]
