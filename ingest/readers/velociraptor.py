"""VELOCIraptor's `*.properties` files in HDF5."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ingest.holdings import Holding
from ingest.readers.arrays import Contents, Field, array_source
from ingest.readers.base import Header, InputFile, Reader, Request, register
from ingest.readers.dimensions import composed_unit
from ingest.readers.glossary import Glossary, present
from ingest.readers.hdf5 import dataset_contents, datasets_in, holds, opened, root_of, stated_number
from ingest.readers.masses import BOUND, PERHAPS_VIRIAL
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
        return holds(file, "Num_of_groups") and "Length_unit_to_kpc" in file.hdf5.attrs

    def header(self, file: InputFile) -> Header:
        root = root_of(file, self.name)
        counts = {name: int(np.ravel(root[name])[0]) for name in _COUNTS}
        cosmology = root["SimulationInfo"].attrs if "SimulationInfo" in root else {}
        aexp = stated_number(root.attrs, "Time") if stated_number(root.attrs, "Cosmological_Sim", default=1) else None
        run = Simulation(
            "",
            box_size=float(f"{stated_number(root.attrs, 'Period') / _expansion(root):.7g}") or None,
            length_unit=_unit(root, 1, 0, 0),
            hubble=stated_number(cosmology, "h_val") or None,
            omega_matter=stated_number(cosmology, "Omega_m") or None,
            omega_lambda=stated_number(cosmology, "Omega_Lambda") or None,
            omega_baryon=stated_number(cosmology, "Omega_b") or None,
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
        source = array_source(headers, list(map(_contents, headers)), request, Glossary("velociraptor").describe)
        return replace(
            source,
            roles={**source.roles, **present(source.columns, _ROLES)},
            links=Links(ids_restart=True),
            description="Haloes found by VELOCIraptor",
            # Whether a halo keeps its unbound particles is among the options of the run.
            masses={"Mass_tot": replace(BOUND, assumed=True), "Mvir": PERHAPS_VIRIAL},
            no_host=NoHost(),
            holdings=tuple(Holding(each.snapnum, rows=each.detail[0], total=each.detail[1]) for each in headers),
        )


def _is_comoving(root: Any) -> bool:
    """The file is in comoving units with h, or else in physical ones without."""
    return bool(stated_number(root.attrs, "Comoving_or_Physical"))


def _expansion(root: Any) -> float:
    """Return the file's lengths over comoving ones."""
    if _is_comoving(root) or not stated_number(root.attrs, "Cosmological_Sim", default=1):
        return 1.0
    return stated_number(root.attrs, "Time")


def _unit(root: Any, length: float, mass: float, velocity: float) -> str:
    size = (
        (stated_number(root.attrs, "Length_unit_to_kpc") / 1000) ** length
        * stated_number(root.attrs, "Mass_unit_to_solarmass") ** mass
        * stated_number(root.attrs, "Velocity_to_kms", "Velocity_unit_to_kms", default=1) ** velocity
    )
    return composed_unit(size, length, mass, velocity, f"littleh**({-length - mass:g})" if _is_comoving(root) else "")


def _contents(header: Header) -> Contents:
    with opened(header) as root:
        datasets = {name: dataset for name, dataset in datasets_in(root).items() if name not in _COUNTS}
        contents = dataset_contents(header, datasets, header.detail[0])
        fields = []
        for field in contents.fields:
            stated = datasets[field.name].attrs
            powers = [stated_number(stated, f"Dimension_{name}") for name in ("Length", "Mass", "Velocity")]
            unit = "" if stated_number(stated, "Dimension_Time") else _unit(root, *powers)
            if field.name in _CENTRE:
                unit, powers = header.run.length_unit, [1, 0, 0]
            # A comoving file has each length over the scale factor, also that in an angular momentum.
            a_exponent = powers[0] * _is_comoving(root) if unit else None
            fields.append(replace(field, unit=unit, a_exponent=a_exponent))
        contents = replace(contents, fields=fields)
        if _is_comoving(root):
            return contents
        expansion = _expansion(root)
    # Physical positions lie in a box that grows, and a table has one box.
    comoving = [Field(axis, np.dtype(float), unit=header.run.length_unit, a_exponent=1) for axis in "xyz"]
    return contents.plus(comoving, lambda _, values: [values[name] / expansion for name in _CENTRE])
