"""Reads Rockstar's text catalogues: `out_N.list`, with links to the next snapshot, and the chunks `halos_N.M.ascii`."""

import re
from collections.abc import Sequence
from dataclasses import replace

from ingest.readers.base import Header, InputFile, damaged, register
from ingest.readers.glossary import KPC, MPC, Glossary
from ingest.readers.runs import name_numbers
from ingest.readers.text import TextReader, line_index, numeric_layout
from ingest.source import Links, Source
from tapservice.formats.text import Layout, TextTable
from tapservice.metadata import Column, NoHost, Simulation, TableKind

# The header's words for each kind of length, and the unit that the glossary gives it.
_LENGTHS = {"Positions": MPC, "Halo Distances, Lengths, and Radii": KPC}


class Rockstar(TextReader):
    names_line: str
    file_name: str
    glossary = Glossary("rockstar")
    roles = {"id": "ID", "descendant": "DescID", "host": "PID", "x": "X", "y": "Y", "z": "Z"}
    description = "Haloes found by Rockstar"
    kind = TableKind.HALOES
    no_host = NoHost()

    def recognises(self, file: InputFile) -> bool:
        return line_index(file, self.names_line) is not None

    def header(self, file: InputFile) -> Header:
        index = self.find_line(file, self.names_line)
        layout = numeric_layout(file, index, file.lines[index].lstrip("#").split())
        if layout.first_line > len(file.lines) and line_index(file, "#Units: Angular") is None:
            raise damaged(file.path, self.name, "it ends inside its header")
        run = Simulation(
            "",
            box_size=self.stated(file, "^#Box size:"),
            length_unit=_length_unit(file.lines, r"#Box size: \S+") or MPC,
            hubble=self.stated(file, r"^#Om = .*\bh ="),
            omega_matter=self.stated(file, "^#Om ="),
            omega_lambda=self.stated(file, "^#Om = .*Ol ="),
            particle_mass=self.stated(file, "^#Particle mass:"),
        )
        numbers = name_numbers(file.path, self.file_name)
        return Header(
            file.path,
            self.name,
            run,
            snapnum=numbers.get("snapnum"),
            aexp=self.stated(file, "^#a ="),
            chunk=numbers.get("chunk"),
            detail=layout,
        )

    def describe(self, columns: Sequence[Column], layout: Layout) -> list[Column]:
        head = layout.file.head()
        units = {usual: _length_unit(head, f"#Units: {words} in") or usual for words, usual in _LENGTHS.items()}
        return [replace(each, unit=units.get(each.unit, each.unit)) for each in super().describe(columns, layout)]

    def complete(self, source: Source, table: TextTable, headers: Sequence[Header]) -> Source:
        # The third column is the mass of the definition that the run chose: Mvir, M200b and so on.
        roles = {**source.roles, "mass": source.columns[2].name}
        return replace(source, roles=roles, links=Links(ids_restart=True))


@register
class RockstarList(Rockstar):
    name = "rockstar-list"
    names_line = r"#\s*ID\s+DescID\s+M\w+\s+Vmax\b"
    file_name = r"(?:out|parents?)_?(?P<snapnum>[0-9]+)(?![0-9]|\.[0-9])"

    def recognises(self, file: InputFile) -> bool:
        # A file whose names are damaged is still Rockstar's.
        is_rockstars = line_index(file, "#Unbound Threshold: ") is not None
        return super().recognises(file) or (is_rockstars and not RockstarAscii().recognises(file))


@register
class RockstarAscii(Rockstar):
    name = "rockstar-ascii"
    names_line = r"#\s*id\s+num_p\s+m\w+\s+mbound"
    file_name = r"halos_(?:[^.]*?(?P<snapnum>[0-9]+)|[^.]*)\.(?P<chunk>[0-9]+)\."


def _length_unit(lines: Sequence[str], start: str) -> str:
    found = (re.match(rf"{start} ([kM]pc) ?/ ?h\b", line) for line in lines)
    return next((f"{unit[1]}/'littleh'" for unit in found if unit), "")
