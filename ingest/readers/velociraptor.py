"""Reads VELOCIraptor's `*.properties` files in HDF5."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ingest.coverage import Coverage
from ingest.readers.arrays import ArrayField, FileArrays, array_source
from ingest.readers.base import Header, InputFile, Reader, Request, register
from ingest.readers.code_units import composed_unit
from ingest.readers.glossary import Glossary
from ingest.readers.hdf5 import dataset_arrays, datasets_in, has_paths, open_file, root_group
from ingest.readers.hdf5_attributes import attr_number
from ingest.readers.masses import ASSUMED_VIRIAL, BOUND
from ingest.readers.runs import name_numbers
from ingest.source import Links, Source
from tapservice.metadata import NoHost, Simulation, TableKind

_COUNTS = ("File_id", "Num_of_files", "Num_of_groups", "Total_num_of_groups")
_CENTRE = ("Xc", "Yc", "Zc")
_ROLES = {"id": "ID", "host": "hostHaloID", "mass": "Mass_tot Mvir", "x": "x Xc", "y": "y Yc", "z": "z Zc"}


@register
class Velociraptor(Reader):
    name = "velociraptor"
    kind = TableKind.HALOES

    def recognises(self, file: InputFile) -> bool:
        return has_paths(file, "Num_of_groups") and "Length_unit_to_kpc" in file.hdf5.attrs

    def header(self, file: InputFile) -> Header:
        root = root_group(file, self.name)
        counts = {name: int(np.ravel(root[name])[0]) for name in _COUNTS}
        cosmology = root["SimulationInfo"].attrs if "SimulationInfo" in root else {}
        aexp = attr_number(root.attrs, "Time") if attr_number(root.attrs, "Cosmological_Sim", default=1) else None
        run = Simulation(
            "",
            box_size=float(f"{attr_number(root.attrs, 'Period') / _expansion(root):.7g}") or None,
            length_unit=_unit(root, 1, 0, 0),
            hubble=attr_number(cosmology, "h_val") or None,
            omega_matter=attr_number(cosmology, "Omega_m") or None,
            omega_lambda=attr_number(cosmology, "Omega_Lambda") or None,
            omega_baryon=attr_number(cosmology, "Omega_b") or None,
        )
        return Header(
            file.path,
            self.name,
            run,
            snapnum=name_numbers(file.path, r"(?P<snapnum>[0-9]+)\D*\.properties").get("snapnum"),
            aexp=aexp,
            chunk=counts["File_id"],
            chunk_count=counts["Num_of_files"],
            detail=(counts["Num_of_groups"], counts["Total_num_of_groups"]),
        )

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        source = array_source(headers, list(map(_arrays, headers)), request, Glossary("velociraptor").describe, _ROLES)
        return replace(
            source,
            links=Links(ids_restart=True),
            description="Haloes found by VELOCIraptor",
            # Whether a halo keeps its unbound particles is among the options of the run.
            masses={"Mass_tot": replace(BOUND, assumed=True), "Mvir": ASSUMED_VIRIAL},
            no_host=NoHost(),
            holdings=tuple(Coverage(each.snapnum, rows=each.detail[0], total=each.detail[1]) for each in headers),
        )


def _is_comoving(root: Any) -> bool:
    """The file is in comoving units with h, or else in physical ones without."""
    return bool(attr_number(root.attrs, "Comoving_or_Physical"))


def _expansion(root: Any) -> float:
    """Return the ratio of the file's lengths to comoving lengths."""
    if _is_comoving(root) or not attr_number(root.attrs, "Cosmological_Sim", default=1):
        return 1.0
    return attr_number(root.attrs, "Time")


def _unit(root: Any, length: float, mass: float, velocity: float) -> str:
    size = (
        (attr_number(root.attrs, "Length_unit_to_kpc") / 1000) ** length
        * attr_number(root.attrs, "Mass_unit_to_solarmass") ** mass
        * attr_number(root.attrs, "Velocity_to_kms", "Velocity_unit_to_kms", default=1) ** velocity
    )
    return composed_unit(size, length, mass, velocity, f"littleh**({-length - mass:g})" if _is_comoving(root) else "")


def _arrays(header: Header) -> FileArrays:
    with open_file(header) as root:
        datasets = {name: dataset for name, dataset in datasets_in(root).items() if name not in _COUNTS}
        arrays = dataset_arrays(header, datasets, header.detail[0])
        fields = []
        for field in arrays.fields:
            attrs = datasets[field.name].attrs
            powers = [attr_number(attrs, f"Dimension_{name}") for name in ("Length", "Mass", "Velocity")]
            unit = "" if attr_number(attrs, "Dimension_Time") else _unit(root, *powers)
            if field.name in _CENTRE:
                unit, powers = header.run.length_unit, [1, 0, 0]
            # A comoving file divides every length by the scale factor, also the one in an angular momentum.
            a_exponent = powers[0] * _is_comoving(root) if unit else None
            fields.append(replace(field, unit=unit, a_exponent=a_exponent))
        arrays = replace(arrays, fields=fields)
        if _is_comoving(root):
            return arrays
        expansion = _expansion(root)
    # Physical positions lie in a box that grows, and a table has one box.
    comoving = [ArrayField(axis, np.dtype(float), unit=header.run.length_unit, a_exponent=1) for axis in "xyz"]
    return arrays.with_computed(comoving, lambda _, values: [values[name] / expansion for name in _CENTRE])
