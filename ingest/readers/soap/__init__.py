"""Reads the catalogues of SOAP, which measures haloes in SWIFT's snapshots.

A file has more columns than a table can hold, so each kind of aperture is a part, with the haloes' ids and centres.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ingest.readers import hbt, hdf5
from ingest.readers.arrays import array_source
from ingest.readers.base import Header, InputFile, Reader, Request, helper_file, register, variant
from ingest.readers.gadget_family import read_run
from ingest.readers.glossary import Glossary
from ingest.readers.hdf5_attributes import attr_cosmological, attr_number, attr_text, attributes
from ingest.readers.masses import BOUND, VIRIAL
from ingest.readers.runs import name_numbers
from ingest.readers.soap.parts import CENTRE, groups_in, part_arrays
from ingest.source import Links, Reference, Source
from tapservice.metadata import MassDefinition, NoHost, TableKind

_BOUND = "BoundSubhalo"
_FIXED_APERTURES = ("ExclusiveSphere", "InclusiveSphere", "ProjectedAperture")
_USUAL_SPHERE, _USUAL_GALAXIES = "SO/200_crit", "ExclusiveSphere/50kpc"
_SUBJECT = "soap-subhalos"
_ROLES = {
    "id": "SOAPIndex",
    "descendant": "SOAP_DescendantIndex",
    "host": "SOAP_HostHaloIndex HostSOAPIndex",
    "mass": "TotalMass",
    **{axis: f"HaloCentre_{index}" for index, axis in enumerate("xyz")},
}
_NO_MERGERS = (
    "SOAP's links hold no mergers: each follows one subhalo to the next snapshot, so its trees are main branches only. "
    "For whole merger trees, load HBT's own catalogues."
)


@register
class Soap(Reader):
    name = "soap"
    table_names = {_BOUND: "soap_subhalos", _USUAL_SPHERE: "halos", _USUAL_GALAXIES: "galaxies"}

    def recognises(self, file: InputFile) -> bool:
        return hdf5.has_paths(file, "InputHalos") or _is_membership(file)

    def header(self, file: InputFile) -> Header:
        root = hdf5.root_group(file, self.name)
        if _is_membership(file):
            what = "a membership file of SOAP, which has a row for each particle of a snapshot but not their ids"
            raise helper_file(file.path, what, "For members, load those of the halo finder's own catalogue.")
        if CENTRE not in root:
            remedy = "Load a group of its datasets with --format hdf5 --part GROUP."
            raise variant(file.path, "SOAP", f"it has no {CENTRE}", remedy)
        attrs = attributes(root)
        named = name_numbers(file.path, r"_(?P<snapnum>[0-9]+)\.").get("snapnum")
        apertures = (name for name in (_BOUND, "SO", *_FIXED_APERTURES) if name in root)
        parts = tuple(path for name in apertures for path in groups_in(root[name])) or ("InputHalos",)
        expands = attr_cosmological(attrs)
        return Header(
            file.path,
            self.name,
            read_run(attrs)[0],
            parts,
            snapnum=int(attr_number(attrs, "snapshot_nr")) if "snapshot_nr" in attrs else named,
            aexp=(attr_number(attrs, "Scale-factor") or None) if expands else None,
            zred=attr_number(attrs, "Redshift") if expands else None,
            drafted_parts=_usual_parts(root, parts),
        )

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        part = request.part or ""
        files = [part_arrays(header, part) for header in headers]
        source = array_source(headers, files, request, Glossary("soap").describe, _ROLES)
        mass, is_fixed = _mass_definition(part), part.startswith(_FIXED_APERTURES)
        references = [
            Reference("SOAPIndex", _SUBJECT, "The bound subhalo that this aperture is centred on"),
            Reference("HBTplus_TrackId", hbt.SUBHALOS, "The same subhalo in HBT's catalogue"),
        ][part == _BOUND :]
        return replace(
            source,
            # A fixed aperture measures a galaxy, and a multiple of a sphere's radius defines no halo's mass.
            kind=TableKind.GALAXIES if is_fixed else TableKind.HALOES,
            roles={**source.roles} if mass or is_fixed else {**source.roles, "mass": ""},
            links=Links(ids_restart=True),
            description=f"Haloes measured by SOAP: {part}",
            notes=(*source.notes, *[_NO_MERGERS] * ("descendant" in source.roles)),
            masses={"TotalMass": mass} if mass else {},
            # A central names itself, and 0 is a row like any other.
            no_host=NoHost(own_id=True),
            subject=_SUBJECT if part == _BOUND else "",
            references=tuple(each for each in references if any(each.column == c.name for c in source.columns)),
        )


def _is_membership(file: InputFile) -> bool:
    if file.hdf5 is None:
        return False
    if "Header" in file.hdf5:
        return attr_text(file.hdf5["Header"].attrs, "OutputType") == "Membership"
    return any(f"PartType{kind}/GroupNr_bound" in file.hdf5 for kind in range(7))


def _usual_parts(root: Any, parts: Sequence[str]) -> tuple[str, ...]:
    """Choose among dozens of apertures: the bound particles, one overdensity and, if there are stars, one radius."""
    spheres = [part for part in (_USUAL_SPHERE, *parts) if part in parts and part != _BOUND and _mass_definition(part)]
    galaxies = [_USUAL_GALAXIES] * (f"{_USUAL_GALAXIES}/StellarMass" in root)
    return tuple(dict.fromkeys([parts[0], *spheres[:1], *galaxies]))


def _mass_definition(part: str) -> MassDefinition | None:
    if found := re.fullmatch(r"SO/([0-9]+)_(crit|mean)", part):
        return MassDefinition("critical" if found[2] == "crit" else "mean", float(found[1]))
    return {_BOUND: BOUND, "SO/BN98": VIRIAL}.get(part)
