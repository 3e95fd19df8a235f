"""Reads Rockstar's text catalogues: `out_N.list`, with links to the next snapshot, and the chunks `halos_N.M.ascii`."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ingest.readers.base import READERS, Header, InputFile, Request, damaged, register
from ingest.readers.glossary import KPC, MPC
from ingest.readers.rockstar.columns import SUBJECT, RockstarGlossary, main_mass, without_placeholders
from ingest.readers.rockstar.folder import folder_of, missing_chunks
from ingest.readers.rockstar.helpers import bookkeeping_of, refusal_of
from ingest.readers.runs import name_numbers, snapnum_in_name
from ingest.readers.sources import with_nulls
from ingest.readers.text import TextReader, line_index, numeric_layout
from ingest.source import Links, Source
from tapservice.errors import InputError
from tapservice.formats.text import Layout, TextTable
from tapservice.metadata import Column, NoHost, Simulation, TableKind

# consistent-trees writes lists like Rockstar's while it works, with these columns added.
STAGE_NAMES = r"#\s*ID\s.*\sSuspicious\??\s"
# The header's words for each kind of length, and the unit that the glossary gives it.
_LENGTHS = {"Positions": MPC, "(?:Halo Distances, Lengths, and )?Radii": KPC}
_SIGNATURE = "#Unbound Threshold: "
# Its files may carry Rockstar's header too.
_OF_CONSISTENT_TREES = rf"{STAGE_NAMES}|#\s*scale\S*\s+id\b|#Desc_Scale: |#Consistent Trees Version "
# Below the signature, the names may be any choice in any order. Other lines of the header have ":" or "=".
_ANY_NAMES = r"(?:#|(?=ID\s))(?![^:=]*[:=])(?=.*\bID\b)(?=.*\b(?:DescID|Mvir|Vmax|X)\b)"
_PARENTS_WIDTHS = (15, 19, 34, 41, 42, 45)  # the numbers of values that the versions of find_parents write


class Rockstar(TextReader):
    names_line: str
    file_name: str
    glossary = RockstarGlossary("rockstar")
    roles = {"id": "ID", "descendant": "DescID", "host": "PID Parent_ID UPID", "x": "X", "y": "Y", "z": "Z"}
    description = "Haloes found by Rockstar"
    kind = TableKind.HALOES
    no_host = NoHost()

    def header(self, file: InputFile) -> Header:
        index = line_index(file, self.names_line)
        index = self.find_line(file, _ANY_NAMES) if index is None else index
        layout = _without_dropped_names(numeric_layout(file, index, file.lines[index].lstrip("#").split()), file.lines)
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
        numbers, aexp = name_numbers(file.path, self.file_name), self.stated(file, "^#a =")
        return Header(
            file.path,
            self.name,
            run,
            snapnum=numbers.get("snapnum", None if aexp or "chunk" in numbers else _only_number(file.path)),
            aexp=aexp,
            chunk=numbers.get("chunk"),
            detail=layout,
        )

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        unplaced = [each.path for each in headers if (each.snapnum, each.aexp, each.chunk) == (None, None, None)]
        if len(unplaced) > 1:
            raise InputError(
                f"Neither the names nor the headers of {unplaced[0]} and {unplaced[1]} tell their snapshots. Put each "
                "one's number in its name, as in out_85.list, or load one at a time with --snapnum and --append."
            )
        return super().read(headers, request)

    def describe(self, columns: Sequence[Column], layout: Layout) -> list[Column]:
        head = layout.file.head()
        units = {usual: _length_unit(head, f"#Units: {words} in") or usual for words, usual in _LENGTHS.items()}
        return [replace(each, unit=units.get(each.unit, each.unit)) for each in super().describe(columns, layout)]

    def complete(self, source: Source, table: TextTable, headers: Sequence[Header]) -> Source:
        names = headers[0].detail.names
        mass = {} if (index := main_mass(names)) is None else {"mass": source.columns[index].name}
        if "Parent_ID" in names:  # bgc2_to_ascii has no values for these
            source = with_nulls(source, {"Vrms": 0, "Rs": 0})
        bounds = [_bounds(each.detail) if each.chunk is not None else [] for each in headers]
        return replace(
            without_placeholders(source),
            roles={**source.roles, **mass},
            links=Links(ids_restart=True),
            holdings=tuple(missing_chunks(headers, bounds)),
            subject=SUBJECT,
        )


@register
class RockstarList(Rockstar):
    name = "rockstar-list"
    names_line = r"#\s*ID\s+DescID\s+M\w+\s+Vmax\b"
    # MPI-Rockstar can write a list in chunks: out_N.list-M.
    file_name = r"(?:out(?:bgc2)?|parents?)_?(?P<snapnum>[0-9]+)(?![0-9]|\.[0-9])(?:\.list-(?P<chunk>[0-9]+))?"

    def recognises(self, file: InputFile) -> bool:
        if refusal_of(file) or bookkeeping_of(file):
            return True
        # A file whose names are damaged is still Rockstar's.
        is_rockstars = line_index(file, f"{self.names_line}|{_SIGNATURE}") is not None
        return is_rockstars and line_index(file, _OF_CONSISTENT_TREES) is None and not RockstarAscii().recognises(file)

    def header(self, file: InputFile) -> Header:
        if refusal := refusal_of(file):
            raise refusal
        if reason := bookkeeping_of(file):
            return replace(READERS["whitespace"].header(file), aside=reason)
        header = super().header(file)
        is_second = {"PID", "Parent_ID"} & {*header.detail.names} and not re.match(r"out_[0-9]+\.list", file.path.name)
        return replace(header, table_name="parents" if is_second and folder_of(file.path).lists else "halos")


@register
class RockstarAscii(Rockstar):
    name = "rockstar-ascii"
    names_line = r"#\s*id\s+num_p\s+m\w+\s+mbound"
    file_name = r"halos_(?:[^.]*?(?P<snapnum>[0-9]+)|.*)\.(?P<chunk>[0-9]+)\.[A-Za-z]"

    def recognises(self, file: InputFile) -> bool:
        if line_index(file, self.names_line) is not None:
            return True
        has_names = line_index(file, rf"{_ANY_NAMES}(?=.*\b(?:num_p|mbound_\w+)\b)") is not None
        return has_names and line_index(file, _SIGNATURE) is not None and not refusal_of(file)

    def header(self, file: InputFile) -> Header:
        header, folder = super().header(file), folder_of(file.path)
        is_copy = folder.ascii_is_copy and file.path.name.startswith("halos_")
        return replace(
            header,
            snapnum=folder.snapnum(header.aexp, header.run.box_size, header.snapnum),
            chunk_count=folder.chunk_count(header.chunk),
            aside="the same haloes are in out_*.list, with their descendants" if is_copy else "",
            table_name="halo_chunks" if folder.lists else "halos",
        )


def _without_dropped_names(layout: Layout, lines: Sequence[str]) -> Layout:
    """find_parents copies the whole header and adds PID, but copies only as many values as its own version knows."""
    widths = {len(line.split()) for line in lines[layout.first_line - 1 :] if line.strip()}
    if layout.names[-1] != "PID" or len(widths) != 1 or (width := min(widths)) not in _PARENTS_WIDTHS:
        return layout
    if not (dropped := layout.names[width - 1 : -1]):
        return layout
    note = f"The header names {', '.join(dropped)}, which find_parents left out of the rows. Their last value is PID."
    return replace(layout, names=(*layout.names[: width - 1], "PID"), notes=(*layout.notes, note))


def _only_number(path: Path) -> int | None:
    with suppress(InputError):
        return snapnum_in_name(Path("/", path.name))
    return None


def _bounds(layout: Layout) -> list[float]:
    line = next((line for line in layout.file.head()[: layout.first_line] if line.startswith("#Bounds:")), "")
    return [float(number) for number in re.findall(r"-?[0-9]+\.[0-9]+", line)]


def _length_unit(lines: Sequence[str], start: str) -> str:
    found = (re.match(rf"{start} ([kM]pc) ?/ ?h\b", line) for line in lines)
    return next((f"{unit[1]}/'littleh'" for unit in found if unit), "")
