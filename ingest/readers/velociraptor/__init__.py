"""Reads VELOCIraptor's `*.properties` files in HDF5, and the lists of members beside them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ingest.coverage import Coverage
from ingest.readers.arrays import ArrayField, FileArrays, array_source
from ingest.readers.base import Header, InputFile, Reader, Request, register
from ingest.readers.glossary import Glossary
from ingest.readers.hdf5 import dataset_arrays, datasets_in, has_paths, open_file, root_group
from ingest.readers.hdf5_attributes import attr_number
from ingest.readers.masses import ASSUMED_VIRIAL, BOUND
from ingest.readers.null_rows import only_positive
from ingest.readers.runs import name_numbers
from ingest.readers.sources import as_members
from ingest.readers.velociraptor.folder import beside, read_settings, refusal
from ingest.readers.velociraptor.members import member_arrays, member_files
from ingest.readers.velociraptor.units import FileUnits, converted_names
from ingest.source import Links, Reference, Source
from tapservice.metadata import NoHost, Simulation, TableKind

_COUNTS = ("File_id", "Num_of_files", "Num_of_groups", "Total_num_of_groups")
_CENTRE = ("Xc", "Yc", "Zc")
_ROLES = {"id": "ID", "host": "hostHaloID", "mass": "Mass_tot Mvir", "x": "x Xc", "y": "y Yc", "z": "z Zc"}
_GLOSSARY = Glossary("velociraptor")
_HALOS, _SUBLEVELS = "velociraptor-halos", "velociraptor-sublevels"
# These are 0 or negative where no radius was found or no fit made, and Mass_FOF is 0 for substructure.
_POSITIVE = re.compile(
    r"Mvir|Rvir|Mass_FOF|(Mass|R|R_HalfMass)_(200mean|200crit|BN98)(_excl)?|SO_(Mass|R)_[0-9.]+_rhocrit"
    r"|cNFW.*|.*_rhalfmass_.*"
)


@dataclass(frozen=True)
class _Properties:
    rows: int
    total: int
    units: FileUnits
    is_sublevels: bool  # with Separate_output_files, substructure has files of its own


@register
class Velociraptor(Reader):
    name = "velociraptor"

    def recognises(self, file: InputFile) -> bool:
        return _is_properties(file) or refusal(file) is not None

    def header(self, file: InputFile) -> Header:
        if not _is_properties(file) and (error := refusal(file)):
            raise error
        root = root_group(file, self.name)
        counts = {name: int(np.ravel(root[name])[0]) for name in _COUNTS}
        units, is_sublevels = FileUnits.of(root.attrs), ".sublevels." in file.path.name
        # Early versions give the cosmology only in a file of its own.
        settings = None if "SimulationInfo" in root else beside(file.path, "siminfo")
        cosmology = read_settings(settings) if settings else getattr(root.get("SimulationInfo"), "attrs", {})
        hubble, *omegas = (
            (attr_number(cosmology, name) or None) if units.is_cosmological else None
            for name in ("h_val", "Omega_m", "Omega_Lambda", "Omega_b")
        )
        aexp = attr_number(root.attrs, "Time") if units.is_cosmological else None
        period = attr_number(root.attrs, "Period") / (1 if units.is_comoving else aexp or 1)
        if is_sublevels and units.is_comoving:
            # VELOCIraptor converts the period anew for each file of properties that it writes.
            period *= aexp / hubble if aexp and hubble else 0
        run = Simulation(
            "",
            box_size=float(f"{period:.7g}") or None,
            length_unit=units.text(1, 0, 0, units.is_comoving),
            hubble=hubble,
            omega_matter=omegas[0],
            omega_lambda=omegas[1],
            omega_baryon=omegas[2],
        )
        members = member_files(file.path)
        return Header(
            file.path,
            self.name,
            run,
            ("halos", "members") if members else (),
            snapnum=name_numbers(file.path, r"(?P<snapnum>[0-9]+)\D*\.properties").get("snapnum"),
            aexp=aexp,
            chunk=counts["File_id"],
            chunk_count=counts["Num_of_files"],
            detail=_Properties(counts["Num_of_groups"], counts["Total_num_of_groups"], units, is_sublevels),
            companions=(*members.values(), *filter(None, [settings])),
            table_name="subhalos" if is_sublevels else "halos",
        )

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        only_sublevels = all(header.detail.is_sublevels for header in headers)
        subject = _SUBLEVELS if only_sublevels else _HALOS
        if request.part == "members":
            return _members(headers, request, subject)
        source = array_source(headers, list(map(_arrays, headers)), request, _GLOSSARY.describe, _ROLES)
        return replace(
            source,
            kind=TableKind.HALOES,
            links=Links(ids_restart=True),
            description="Haloes found by VELOCIraptor",
            # Whether a halo keeps its unbound particles is among the options of the run.
            masses={"Mass_tot": replace(BOUND, assumed=True), "Mvir": ASSUMED_VIRIAL},
            no_host=NoHost(),
            holdings=tuple(Coverage(each.snapnum, rows=each.detail.rows, total=each.detail.total) for each in headers),
            subject=subject,
        )


def _is_properties(file: InputFile) -> bool:
    return has_paths(file, "Num_of_groups") and "Length_unit_to_kpc" in file.hdf5.attrs


def _members(headers: Sequence[Header], request: Request, subject: str) -> Source:
    source = array_source(headers, list(map(member_arrays, headers)), request, _GLOSSARY.describe)
    bare = [header.path.name for header in headers if "members" not in header.parts and header.detail.rows]
    fragment = f"{len(bare):,} of its files, such as {bare[0]}, have no lists beside them" if bare else ""
    description = "The particles of VELOCIraptor's haloes. Those of a subhalo are not listed for its host."
    haloes = Reference("haloID", subject, "The halo that the particle belongs to")
    return as_members(replace(source, fragment=fragment), description, haloes, "particleID")


def _arrays(header: Header) -> FileArrays:
    units: FileUnits = header.detail.units
    with open_file(header) as root:
        datasets = {name: dataset for name, dataset in datasets_in(root).items() if name not in _COUNTS}
        stored = dataset_arrays(header, datasets, header.detail.rows)
        converted = converted_names(datasets)
        fields = [units.described(field, datasets[field.name].attrs, converted) for field in stored.fields]
    positive = {field.name for field in fields if _POSITIVE.fullmatch(field.name)}
    arrays = only_positive(replace(stored, fields=fields), positive)
    if units.is_comoving:
        return arrays
    # Physical positions lie in a box that grows, and a table has one box.
    power, expansion = int(units.is_cosmological), header.aexp or 1
    comoving = [ArrayField(axis, np.dtype(float), unit=header.run.length_unit, a_exponent=power) for axis in "xyz"]
    return arrays.with_computed(comoving, lambda _, values: [values[name] / expansion for name in _CENTRE])
