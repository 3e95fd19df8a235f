"""Reads the catalogues of SOAP, which measures haloes in SWIFT's snapshots.

A file has more columns than a table can hold, so each kind of aperture is a part, with the haloes' ids and centres.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ingest.readers import hdf5
from ingest.readers.arrays import ArrayField, FileArrays, array_source
from ingest.readers.base import Header, InputFile, Reader, Request, register
from ingest.readers.code_units import MPC_IN_CM, SOLAR_MASS_IN_G, composed_unit
from ingest.readers.gadget_family import read_run
from ingest.readers.glossary import Glossary
from ingest.readers.hdf5_attributes import attr_a_exponent, attr_number, attributes
from ingest.readers.masses import BOUND, mass_from_name
from ingest.readers.runs import name_numbers
from ingest.source import Links, Source
from tapservice.metadata import NoHost, TableKind

_APERTURES = ("BoundSubhalo", "SO", "ExclusiveSphere", "InclusiveSphere", "ProjectedAperture")
_CENTRE = "InputHalos/HaloCentre"
_ROLES = {
    "id": "SOAPIndex",
    "descendant": "SOAP_DescendantIndex",
    "host": "SOAP_HostHaloIndex",
    "mass": "TotalMass",
    **{axis: f"HaloCentre_{index}" for index, axis in enumerate("xyz")},
}


@register
class Soap(Reader):
    name = "soap"
    kind = TableKind.HALOES

    def recognises(self, file: InputFile) -> bool:
        return hdf5.has_paths(file, "InputHalos")

    def header(self, file: InputFile) -> Header:
        root = hdf5.root_group(file, self.name)
        attrs = attributes(root)
        run, _ = read_run(attrs)
        named = name_numbers(file.path, r"_(?P<snapnum>[0-9]+)\.").get("snapnum")
        return Header(
            file.path,
            self.name,
            run,
            tuple(path for name in _APERTURES if name in root for path in _groups(root[name])) or ("InputHalos",),
            snapnum=int(attr_number(attrs, "snapshot_nr")) if "snapshot_nr" in attrs else named,
            aexp=attr_number(attrs, "Scale-factor") or None,
            zred=attr_number(attrs, "Redshift"),
        )

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        part = request.part or ""
        files = [_arrays(header, part) for header in headers]
        source = array_source(headers, files, request, Glossary("soap").describe, _ROLES)
        # SO/5xR_500_crit is a multiple of that sphere's radius.
        mass = BOUND if part == "BoundSubhalo" else None if "xR" in part else mass_from_name(part)
        return replace(
            source,
            links=Links(ids_restart=True),
            description=f"Haloes measured by SOAP: {request.part}",
            masses={"TotalMass": mass} if mass else {},
            no_host=NoHost(),
        )


def _groups(group: Any) -> list[str]:
    """List this group and those below it that hold datasets."""
    own = hdf5.datasets_in(group)
    return [group.name.strip("/")] * bool(own) + [
        path for name in group if name not in own for path in _groups(group[name])
    ]


def _arrays(header: Header, part: str) -> FileArrays:
    with hdf5.open_file(header) as root:
        datasets: dict[str, Any] = {}
        for path in (*_groups(root["InputHalos"]), *(["SOAP"] if "SOAP" in root else []), part):
            prefix = "" if path in ("InputHalos", part) else path.rpartition("/")[2] + "_"
            datasets |= {prefix + name: dataset for name, dataset in hdf5.datasets_in(root[path]).items()}
        arrays = hdf5.dataset_arrays(header, datasets, len(root[_CENTRE]))
        fields = [_with_unit(field, datasets[field.name].attrs) for field in arrays.fields]
    return replace(arrays, fields=fields).with_row_numbers("SOAPIndex")  # SOAP's links are row numbers


def _with_unit(field: ArrayField, attrs: Mapping[str, Any]) -> ArrayField:
    length, mass, time, heat, current = (attr_number(attrs, f"U_{base} exponent") for base in "LMtTI")
    in_cgs = attr_number(attrs, "Conversion factor to CGS (not including cosmological corrections)")
    # Times are expressed by a length and a velocity, which gives km/s where it is due.
    size = in_cgs / (MPC_IN_CM ** (length + time) * SOLAR_MASS_IN_G**mass * 1e5**-time)
    others = f"K**({heat:g})*littleh**({attr_number(attrs, 'h-scale exponent'):g})"
    unit = "" if current else composed_unit(size, length + time, mass, -time, others)
    power = attr_a_exponent(attrs)
    comoving = f" Comoving: multiply by a**{power:g} for the physical value." if power else ""
    return replace(field, unit=unit, description=f"{field.description}{comoving}".strip(), a_exponent=power)
