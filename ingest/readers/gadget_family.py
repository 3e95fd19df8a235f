"""Holds the names, links and header that the catalogues and trees of Gadget, Arepo and their tools share."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ingest.readers.arrays import ArrayField, FileArrays, Slice
from ingest.readers.base import Header, InputFile, Request, damaged
from ingest.readers.code_units import Units
from ingest.readers.gadget_columns import GLOSSARY  # noqa: F401 (for readers in other packages)
from ingest.readers.glossary import find_columns
from ingest.readers.hdf5_attributes import attr_number, attr_units
from ingest.readers.masses import BOUND
from ingest.readers.runs import name_numbers
from ingest.source import Links, Reference, Source
from tapservice.metadata import MassDefinition, Simulation

CHUNK_NAME = r"\.(?P<chunk>[0-9]+)(?:\.hdf5|\.h5)?$"
POSITION_ROLES = {"x": "SubhaloPos_0", "y": "SubhaloPos_1", "z": "SubhaloPos_2"}
MASSES = {
    **dict.fromkeys(("SubhaloMass", "SubhaloLen", "Mass", "Len", "NumParticles"), BOUND),
    **dict.fromkeys(("GroupMass", "GroupLen"), MassDefinition("fof", 0.2, assumed=True)),
}
SUBHALO_SUBJECT, GROUP_SUBJECT = "subfind-subhaloes", "subfind-groups"

# For trees whose links count rows within one tree: ids that are distinct over all trees, and the links as such ids.
ID_ROLES = {"id": "haloId", "descendant": "descendantHaloId", "host": "hostHaloId", "snapshot": "SnapNum"}
ID_LINKS = Links(main_progenitor="mainProgenitorHaloId")


class TreePlaces(NamedTuple):
    """For each row of a slice, its id, and the first id and the size of its tree."""

    ids: np.ndarray
    first_ids: np.ndarray
    sizes: np.ndarray | int


def chunk_of(file: InputFile) -> int | None:
    return name_numbers(file.path, CHUNK_NAME).get("chunk")


def backup_note(file: InputFile) -> str:
    """Gadget-4 renames a file before it writes it again."""
    is_backup = file.path.name.startswith("bak-") and file.path.with_name(file.path.name[4:]).exists()
    return "it is an older copy of the file beside it" if is_backup else ""


def read_run(attrs: Mapping[str, Any]) -> tuple[Simulation, Units]:
    hubble, units = attr_units(attrs)
    run = Simulation("", box_size=attr_number(attrs, "BoxSize") or None, length_unit=units.length_text)
    cosmology = {
        "omega_matter": attr_number(attrs, "Omega0", "Omega_m") or None,
        "omega_lambda": attr_number(attrs, "OmegaLambda", "Omega_lambda") or None,
        "omega_baryon": attr_number(attrs, "OmegaBaryon", "Omega_b") or None,
    }
    stated: dict[str, Any] = cosmology if units.cosmological else {}
    return replace(run, hubble=hubble or None, **stated), units


def takes_role(request: Request, role: str) -> bool:
    """Rows that are appended get no role that the table was loaded without."""
    return not request.published or role in request.published.roles


def takes_column(request: Request, name: str, role: str) -> bool:
    """Tell whether to add a computed column. A published table may lack it, or have it under another name."""
    columns = request.published.columns if request.published else ()
    return takes_role(request, role) or any(column.name == name for column in columns)


def with_tree_ids(
    arrays: FileArrays,
    header: Header,
    request: Request,
    links: tuple[str, str, str],
    places: Callable[[int, Slice], TreePlaces],
) -> FileArrays:
    """Add ids, and as such ids the `links`: the rows of the descendant, main progenitor and group's main subhalo."""
    names = {"descendantHaloId": links[0], "mainProgenitorHaloId": links[1]}
    central = next((field.name for field in arrays.fields if field.name.lower() == links[2].lower()), None)
    if central and takes_column(request, "hostHaloId", "host"):
        names["hostHaloId"] = central

    def compute(start: int, values: Slice) -> list[np.ndarray]:
        ids, first_ids, sizes = places(start, values)
        found = [ids]
        for name in names.values():
            link = values[name].astype(np.int64)
            if (outside := (link < -1) | (link >= sizes)).any():
                raise damaged(header.path, header.format, f"a halo's {name} is {link[outside][0]}, outside its tree")
            is_none = link < 0
            link += first_ids
            np.putmask(link, is_none | (link == ids) if name == central else is_none, -1)
            found.append(link)
        return found

    return arrays.with_computed([ArrayField(name, np.dtype(np.int64)) for name in ("haloId", *names)], compute)


def with_catalogue_references(source: Source) -> Source:
    """Tie the rows of trees to the subhaloes and groups that they name."""
    names = {SUBHALO_SUBJECT: "SubfindID SubhaloNumber SubhaloNr", GROUP_SUBJECT: "SubhaloGrNr GroupNr"}
    words = {SUBHALO_SUBJECT: "The subhalo in its snapshot's catalogue", GROUP_SUBJECT: "The subhalo's group"}
    found = find_columns(source.columns, names)
    return replace(source, references=tuple(Reference(found[each], each, words[each]) for each in found))
