"""The catalogues of SOAP, which measures haloes in SWIFT's snapshots.

A file has more columns than a table can hold, so each kind of aperture is a part, with the haloes' ids and centres.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ingest.readers.arrays import Contents, Field, array_source
from ingest.readers.base import Header, InputFile, Reader, Request, register
from ingest.readers.dimensions import composed_unit
from ingest.readers.gadget_family import stated_run
from ingest.readers.glossary import Glossary, present
from ingest.readers.hdf5 import (
    attributes,
    dataset_contents,
    datasets_in,
    holds,
    opened,
    root_of,
    stated_a_exponent,
    stated_number,
)
from ingest.readers.masses import BOUND, mass_in_name
from ingest.readers.runs import name_numbers
from ingest.readers.snapshots.units import MPC_IN_CM, SOLAR_MASS_IN_G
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
        return holds(file, "InputHalos")

    def header(self, file: InputFile) -> Header:
        root = root_of(file, self.name)
        stated = attributes(root)
        run, _ = stated_run(stated)
        named = name_numbers(file.path, r"_(?P<snapnum>[0-9]+)\.").get("snapnum")
        return Header(
            file.path,
            self.name,
            run,
            tuple(path for name in _APERTURES if name in root for path in _groups(root[name])) or ("InputHalos",),
            snapnum=int(stated_number(stated, "snapshot_nr")) if "snapshot_nr" in stated else named,
            aexp=stated_number(stated, "Scale-factor") or None,
            zred=stated_number(stated, "Redshift"),
        )

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        files = [_contents(header, request.part or "") for header in headers]
        source = array_source(headers, files, request, Glossary("soap").describe)
        part = request.part or ""
        # SO/5xR_500_crit is a multiple of that sphere's radius.
        mass = BOUND if part == "BoundSubhalo" else None if "xR" in part else mass_in_name(part)
        return replace(
            source,
            roles={**source.roles, **present(source.columns, _ROLES)},
            links=Links(ids_restart=True),
            description=f"Haloes measured by SOAP: {request.part}",
            masses={"TotalMass": mass} if mass else {},
            no_host=NoHost(),
        )


def _groups(group: Any) -> list[str]:
    """List this group and those below it that hold datasets."""
    own = datasets_in(group)
    return [group.name.strip("/")] * bool(own) + [
        path for name in group if name not in own for path in _groups(group[name])
    ]


def _contents(header: Header, part: str) -> Contents:
    with opened(header) as root:
        datasets: dict[str, Any] = {}
        for path in (*_groups(root["InputHalos"]), *(["SOAP"] if "SOAP" in root else []), part):
            prefix = "" if path in ("InputHalos", part) else path.rpartition("/")[2] + "_"
            datasets |= {prefix + name: dataset for name, dataset in datasets_in(root[path]).items()}
        contents = dataset_contents(header, datasets, len(root[_CENTRE]))
        fields = [_with_unit(field, datasets[field.name].attrs) for field in contents.fields]
    # SOAP's links are numbers of rows.
    index = Field("SOAPIndex", np.dtype(np.int64))
    return replace(contents, fields=fields).plus(
        [index], lambda start, rows: [start + np.arange(len(rows["HaloCentre"]))]
    )


def _with_unit(field: Field, stated: Mapping[str, Any]) -> Field:
    length, mass, time, heat, current = (stated_number(stated, f"U_{base} exponent") for base in "LMtTI")
    in_cgs = stated_number(stated, "Conversion factor to CGS (not including cosmological corrections)")
    # Times are expressed by a length and a velocity, which gives km/s where it is due.
    size = in_cgs / (MPC_IN_CM ** (length + time) * SOLAR_MASS_IN_G**mass * 1e5**-time)
    others = f"K**({heat:g})*littleh**({stated_number(stated, 'h-scale exponent'):g})"
    unit = "" if current else composed_unit(size, length + time, mass, -time, others)
    power = stated_a_exponent(stated)
    comoving = f" Comoving: multiply by a**{power:g} for the physical value." if power else ""
    return replace(field, unit=unit, description=f"{field.description}{comoving}".strip(), a_exponent=power)
