"""Reads the Catshort files of the Bound Density Maximum halo finder."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

from ingest.readers.base import Header, InputFile, register
from ingest.readers.glossary import Glossary
from ingest.readers.masses import ASSUMED_VIRIAL, VIRIAL
from ingest.readers.runs import name_numbers
from ingest.readers.text import TextReader, line_index, numeric_layout
from ingest.source import Links, Source
from tapservice.formats.text import TextTable
from tapservice.metadata import MassDefinition, NoHost, Simulation, TableKind
from tapservice.science.cosmology import matter_share, virial_overdensity

# The usual columns.
NAMES = (
    *("x", "y", "z", "vx", "vy", "vz", "Mbound", "Mtot", "Rvir", "Vrms", "Vcirc", "Nhalo", "Cvir", "Nparticles"),
    *("Distinct/Sub", "Xoff", "virialRatio", "Lambda", "RadRMS", "b/a", "c/a"),
    *("MajorAxis_x", "MajorAxis_y", "MajorAxis_z"),
)
# The labels that stand for several columns, or that are not their names. Others are taken as they are.
_NAMES_OF = {"XYZ": NAMES[:3], "Vxyz": NAMES[3:6], "2K/Ep-1": ("virialRatio",), "MajorAxis:": NAMES[-3:]}
_LABELS = r"\s*XYZ\(Mpch\)(?=.*\sM(?:bound|vir|tot))(?!.*\s-?[0-9]+\.[0-9])"


@register
class Catshort(TextReader):
    name = "bdm-catshort"
    glossary = Glossary("bdm")
    roles = {"id": "Nhalo", "host": "Distinct_Sub", "mass": "Mbound Mvir Mtot", "x": "x", "y": "y", "z": "z"}
    description = "Haloes found by the Bound Density Maximum finder"
    kind = TableKind.HALOES
    no_host = NoHost(zero=True)

    def recognises(self, file: InputFile) -> bool:
        return line_index(file, rf"{_LABELS}|\s*I\s*=\s*\d+\s+Nrow\s*=") is not None

    def header(self, file: InputFile) -> Header:
        labels = self.find_line(file, _LABELS)
        title = max(self.find_line(file, r"\s*A\s*=") - 1, 0)
        run = Simulation(
            "",
            hubble=self.stated(file, r"hubble\s*="),
            omega_matter=self.stated(file, r"Omega_0\s*="),
            omega_lambda=self.stated(file, r"Omega_(?:L|DE)\s*="),
            particle_mass=self.stated(file, r"Mass of smallest particle.*="),
        )
        return Header(
            file.path,
            self.name,
            run,
            snapnum=name_numbers(file.path, r"Catshort\w*\.(?P<snapnum>[0-9]+)").get("snapnum"),
            aexp=self.stated(file, r"^\s*A\s*="),
            detail=numeric_layout(file, title, _names(file.lines[labels]), first_line=labels + 2),
        )

    def complete(self, source: Source, table: TextTable, headers: Sequence[Header]) -> Source:
        masses = dict.fromkeys(("Mbound", "Mtot", "Mvir"), _mass_definition(headers[0]))
        return replace(source, links=Links(ids_restart=True), masses=masses)


def _names(labels: str) -> list[str]:
    """Turn the line of labels, with their units, into a name for each column."""
    # GLAM cuts RadRMS/kpch off after the k.
    bare = re.sub(r"\((?:[kM]pch|km/s)\)|/(?:Msunh|k(?:pch)?)|(?<=MajorAxis:)\s*x\s+y\s+z", " ", labels)
    return [name for label in bare.split() for name in _NAMES_OF.get(label, (label,))]


def _mass_definition(header: Header) -> MassDefinition:
    """Infer the definition from the header, which gives any overdensity relative to the mean density at that time."""
    limit = re.search(r"Overdensity limit\s*=\s*([0-9]+\.?[0-9]*)", "\n".join(header.detail.file.head()))
    matter = header.run.omega_matter
    if not (limit and matter and header.aexp and 0 < matter <= 1 and header.aexp > 0):
        return ASSUMED_VIRIAL
    omega = matter_share(header.aexp, matter, 1 - matter)
    over_critical = float(limit[1]) * omega
    if math.isclose(over_critical, 200, rel_tol=5e-3):
        return MassDefinition("critical", 200)
    is_virial = math.isclose(over_critical, virial_overdensity(omega), rel_tol=0.02)
    return VIRIAL if is_virial else MassDefinition("mean", float(limit[1]))
