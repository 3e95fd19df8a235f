"""What the catalogues and trees of Gadget, Arepo and their tools share: names, units and the header."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ingest.readers.arrays import Field, Slice
from ingest.readers.base import Header, damaged
from ingest.readers.glossary import KPC, Glossary
from ingest.readers.hdf5 import stated_number, stated_units
from ingest.readers.masses import BOUND
from ingest.readers.snapshots.units import Units
from ingest.source import Links
from tapservice.metadata import Column, MassDefinition, Simulation

GLOSSARY = Glossary("subfind")  # in the units of Illustris
POSITION_ROLES = {"x": "SubhaloPos_0", "y": "SubhaloPos_1", "z": "SubhaloPos_2"}
CHUNK_NAME = r"\.(?P<chunk>[0-9]+)(?:\.hdf5|\.h5)?$"
MASSES = {
    **dict.fromkeys(("SubhaloMass", "SubhaloLen", "Mass", "Len", "NumParticles"), BOUND),
    **dict.fromkeys(("GroupMass", "GroupLen"), MassDefinition("fof", 0.2, assumed=True)),
}

# For trees whose links count rows within one tree: ids that are distinct over all trees, and the links as such ids.
ID_FIELDS = [Field(name, np.dtype(np.int64)) for name in ("haloId", "descendantHaloId", "mainProgenitorHaloId")]
ID_ROLES = {"id": "haloId", "descendant": "descendantHaloId", "snapshot": "SnapNum"}
ID_LINKS = Links(main_progenitor="mainProgenitorHaloId")


def stated_run(stated: Mapping[str, Any]) -> tuple[Simulation, Units]:
    hubble, units = stated_units(stated)
    run = Simulation(
        "",
        box_size=stated_number(stated, "BoxSize") or None,
        length_unit=units.length_text,
        hubble=hubble or None,
        omega_matter=stated_number(stated, "Omega0", "Omega_m") or None,
        omega_lambda=stated_number(stated, "OmegaLambda", "Omega_lambda") or None,
        omega_baryon=stated_number(stated, "OmegaBaryon", "Omega_b") or None,
    )
    return run, units


def describer(units: Units, is_gadget4: bool = False) -> Callable[[Column], Column]:
    """Describe columns in a file's own units. Those of other dimensions get a unit only where it is Illustris'."""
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
    """Turn links that count from each row's tree's first row, whose id is in `first_ids`, into ids."""
    ids = []
    for name in links:
        link = values[name].astype(np.int64)
        if (outside := (link < -1) | (link >= sizes)).any():
            raise damaged(header.path, header.format, f"a halo's {name} is {link[outside][0]}, outside its tree")
        ids.append(np.where(link < 0, -1, first_ids + link))
    return ids
