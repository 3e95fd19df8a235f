"""Holds the names, units and header that the catalogues and trees of Gadget, Arepo and their tools share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ingest.readers.arrays import ArrayField, Describe, Slice
from ingest.readers.base import Header, InputFile, damaged
from ingest.readers.code_units import Units
from ingest.readers.glossary import KPC, Glossary
from ingest.readers.hdf5_attributes import attr_number, attr_units
from ingest.readers.masses import BOUND
from ingest.readers.runs import name_numbers
from ingest.source import Links
from tapservice.metadata import Column, MassDefinition, Simulation

GLOSSARY = Glossary("subfind")  # in the units of Illustris
CHUNK_NAME = r"\.(?P<chunk>[0-9]+)(?:\.hdf5|\.h5)?$"
POSITION_ROLES = {"x": "SubhaloPos_0", "y": "SubhaloPos_1", "z": "SubhaloPos_2"}
MASSES = {
    **dict.fromkeys(("SubhaloMass", "SubhaloLen", "Mass", "Len", "NumParticles"), BOUND),
    **dict.fromkeys(("GroupMass", "GroupLen"), MassDefinition("fof", 0.2, assumed=True)),
}

# For trees whose links count rows within one tree: ids that are distinct over all trees, and the links as such ids.
ID_FIELDS = [ArrayField(name, np.dtype(np.int64)) for name in ("haloId", "descendantHaloId", "mainProgenitorHaloId")]
ID_ROLES = {"id": "haloId", "descendant": "descendantHaloId", "snapshot": "SnapNum"}
ID_LINKS = Links(main_progenitor="mainProgenitorHaloId")


def chunk_of(file: InputFile) -> int | None:
    return name_numbers(file.path, CHUNK_NAME).get("chunk")


def read_run(attrs: Mapping[str, Any]) -> tuple[Simulation, Units]:
    hubble, units = attr_units(attrs)
    run = Simulation(
        "",
        box_size=attr_number(attrs, "BoxSize") or None,
        length_unit=units.length_text,
        hubble=hubble or None,
        omega_matter=attr_number(attrs, "Omega0", "Omega_m") or None,
        omega_lambda=attr_number(attrs, "OmegaLambda", "Omega_lambda") or None,
        omega_baryon=attr_number(attrs, "OmegaBaryon", "Omega_b") or None,
    )
    return run, units


def describer(units: Units, is_gadget4: bool = False) -> Describe:
    """Return a function that describes columns in a file's units. Compound units with h need Illustris' base units."""
    own = {KPC: units.length_text, Units().mass_text: units.mass_text, "km/s": units.velocity_text}
    is_usual = all(usual == unit for usual, unit in own.items())

    def describe(column: Column) -> Column:
        described = GLOSSARY.describe(column)
        # Arepo divides these by the scale factor again, and Gadget-4 does not.
        if is_gadget4 and column.name.startswith(("SubhaloVmaxRad", "SubhaloHalfmassRad")):
            words = described.description.replace("comoving", "physical")
            described = replace(described, description=words, a_exponent=0)
        keeps_unit = is_usual or "littleh" not in described.unit
        return replace(described, unit=own.get(described.unit, described.unit if keeps_unit else ""))

    return describe


def links_as_ids(
    header: Header, values: Slice, links: tuple[str, str], first_ids: np.ndarray, sizes: np.ndarray | int
) -> list[np.ndarray]:
    """Convert links that are row numbers within a tree to ids. `first_ids` has the first id of each row's tree."""
    ids = []
    for name in links:
        link = values[name].astype(np.int64)
        if (outside := (link < -1) | (link >= sizes)).any():
            raise damaged(header.path, header.format, f"a halo's {name} is {link[outside][0]}, outside its tree")
        ids.append(np.where(link < 0, -1, first_ids + link))
    return ids
