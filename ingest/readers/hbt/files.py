"""Reads what one of HBT's files, and the `Parameters.log` of its run, say about the run and its units."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ingest.readers import hdf5
from ingest.readers.base import Header, InputFile, damaged, variant
from ingest.readers.code_units import Units, composed_unit, rounded_unit
from ingest.readers.glossary import MPC, Glossary, with_assumed_unit
from ingest.readers.runs import name_numbers
from tapservice.metadata import Column, Simulation

_GLOSSARY = Glossary("hbt")
_DEFAULT_UNITS = {"LengthInMpch": 1.0, "MassInMsunh": 1e10, "VelInKmS": 1.0}
_LARGEST_LOG = 1 << 20
# The glossary's units other than the three basic ones, as powers of the units of length and velocity.
_COMPOUND = {"km**2.s**-2": (0, 2), "Mpc**2.'littleh'**-2": (2, 0), "Mpc.km.s**-1.'littleh'**-1": (1, 1)}


@dataclass(frozen=True)
class Catalogue:
    rows: int
    total: int | None  # of all files of the snapshot
    is_sorted: bool  # it has a dataset for each property, in place of one compound dataset
    units: Units
    is_periodic: bool
    notes: tuple[str, ...]

    def describe(self, column: Column) -> Column:
        """Describe a column in the run's own units."""
        column, units = _GLOSSARY.describe(column), self.units
        unit = {MPC: units.length_text, Units().mass_text: units.mass_text, "km/s": units.velocity_text}
        if column.unit in _COMPOUND:
            length, velocity = _COMPOUND[column.unit]
            size = (units.length or 1) ** length * units.velocity**velocity
            unit[column.unit] = composed_unit(size, length, 0, velocity, f"littleh**({-length * units.per_h})")
        column = replace(column, unit=unit.get(column.unit, column.unit))
        return with_assumed_unit(column) if units.assumed else column


def read_catalogue_header(file: InputFile, format: str) -> Header:
    root = hdf5.root_group(file, format)
    subhalos = root["Subhalos"]
    is_sorted = not hasattr(subhalos, "shape")
    if not {"TrackId", "Nbound"} <= set(subhalos if is_sorted else subhalos.dtype.names or ()):
        remedy = "Load it as a plain table, with --format hdf5 --part Subhalos."
        raise variant(file.path, "HBT", "its subhaloes lack TrackId or Nbound", remedy)
    rows = len(subhalos["TrackId"] if is_sorted else subhalos)
    total = int(_number(root, "NumberOfSubhalosInAllFiles")) if "NumberOfSubhalosInAllFiles" in root else None
    if total is not None and rows > total:
        raise damaged(file.path, format, f"it holds {rows:,} subhaloes, of {total:,} in all files")

    log = _find_log(file.path)
    parameters = _read_log(log) if log else {}
    stated = parameters | {name: _number(root, f"Units/{name}") for name in _DEFAULT_UNITS if f"Units/{name}" in root}
    units, hubble = _units(stated)
    notes = []
    if hubble:
        notes.append(f"HBT's files give no h. It is taken to be {hubble:g}, the factor by which their units cancel it.")
    if not log:
        notes.append("HBT gives the box only in Parameters.log, which is not in the files' folder or the one above.")
    run = Simulation(
        "",
        box_size=max(parameters.get("BoxSize", 0), 0) or None,
        length_unit=units.length_text,
        hubble=hubble,  # the file's HubbleParam is H(z), in units that have h
        omega_matter=_number(root, "Cosmology/OmegaM0") or None,
        omega_lambda=_number(root, "Cosmology/OmegaLambda0") or None,
    )
    files = int(_number(root, "NumberOfFiles")) or 1
    has_members = ("Particles/ParticleIDs" if is_sorted else "SubhaloParticles") in root
    return Header(
        file.path,
        format,
        run,
        ("Subhalos", *["SubhaloParticles"] * has_members),
        # HBT+ names a file by its place among the snapshots that it analysed, which need not be all of them.
        snapnum=int(np.ravel(root["SnapshotId"])[0]),
        aexp=_number(root, "Cosmology/ScaleFactor") or None,
        chunk=name_numbers(file.path, r"\.(?P<chunk>[0-9]+)\.hdf5$").get("chunk", 0 if files == 1 else None),
        chunk_count=files,
        detail=Catalogue(rows, total, is_sorted, units, parameters.get("PeriodicBoundaryOn") != 0, tuple(notes)),
        companions=(log,) if log else (),
    )


def _number(root: Any, path: str) -> float:
    """Return a dataset's one value, or 0. Going through text keeps a single-precision 0.3 from gaining digits."""
    return float(str(np.ravel(root[path])[0])) if path in root else 0.0


def _find_log(path: Path) -> Path | None:
    folders = path.parent, path.absolute().parent.parent
    return next((log for folder in folders if (log := folder / "Parameters.log").is_file()), None)


def _read_log(path: Path) -> dict[str, float]:
    with path.open(errors="replace") as file:
        lines = re.findall(r"(?m)^(\w+)[ \t]+(-?[0-9]+\.?[0-9]*(?:e[-+]?[0-9]+)?)[ \t]*\n", file.read(_LARGEST_LOG))
    return {name: float(value) for name, value in lines}


def _units(stated: Mapping[str, float]) -> tuple[Units, float | None]:
    """Return the units, and h if they show it."""
    given = {name: stated[name] for name in _DEFAULT_UNITS if 0 < stated.get(name, 0) < math.inf}
    length, mass, velocity = map(rounded_unit, (_DEFAULT_UNITS | given).values())
    units = Units(length, mass, velocity, assumed=len(given) < len(_DEFAULT_UNITS))
    # For SWIFT, which has no h, HBT works in units such as 0.681 Mpc/h and 6.81e9 Msun/h.
    hubble = float(f"{length / 10 ** math.ceil(math.log10(length)):.6g}")
    if 0.5 <= hubble < 0.9 and math.log10(plain_mass := rounded_unit(mass / hubble)).is_integer():
        return replace(units, length=rounded_unit(length / hubble), mass=plain_mass, per_h=False), hubble
    return units, None
