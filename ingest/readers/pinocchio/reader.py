"""Provides what the readers of Pinocchio's tables share: both forms of a file, its run and its units."""

import math
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ingest.readers.arrays import array_source
from ingest.readers.base import Header, InputFile, Request, helper_file
from ingest.readers.glossary import MPC, Glossary, with_assumed_unit
from ingest.readers.pinocchio.binary import Blocks, find_blocks
from ingest.readers.pinocchio.headings import parse_name, read_headings
from ingest.readers.pinocchio.parameters import Parameters, candidates, settings
from ingest.readers.text import TextReader, line_index
from ingest.source import Source
from tapservice.errors import InputError
from tapservice.formats.text import Layout
from tapservice.formats.text.options import DEFAULT_OPTIONS
from tapservice.metadata import Column, Simulation

CATALOGUE_TITLE = r"#\s*Group catalog for redshift"
_HELPERS = {
    "mf": "Pinocchio's own mass function",
    "nz": "Pinocchio's count of haloes by redshift",
    "cosmology": "Pinocchio's record of its cosmology",
    "scaledep": "Pinocchio's record of its growth rates",
    "FmaxPDF": "Pinocchio's histogram of collapse times",
    "CTtable": "Pinocchio's look-up table of collapse times",
    "geometry": "Pinocchio's record of the boxes in its light cone",
}


@dataclass(frozen=True)
class Contents:
    form: Layout | Blocks
    per_h: bool | None = None  # None where the file does not say
    particle_mass: float | None = None  # as its first row shows, in its own unit


class PinocchioReader(TextReader):
    """`Header.detail` is a `Layout` or `Blocks`. `run.length_unit` is set if the units are known."""

    glossary = Glossary("pinocchio")
    title: str  # the pattern of the text form's first line
    what: str  # the word in the file's name
    table_name: str

    def recognises(self, file: InputFile) -> bool:
        return line_index(file, self.title) is not None or _is_binary(file, self.what)

    def header(self, file: InputFile) -> Header:
        name, contents = parse_name(file.path), _contents(file, self.name, self.what, self.title)
        header = Header(file.path, self.name, chunk=name.chunk, detail=contents.form, table_name=self.table_name)
        if found := _parameters(file.path, contents):
            count = None if name.chunk is None else found.file_count
            header = replace(header, run=found.run, chunk_count=count, companions=found.files)
        elif contents.per_h is not None:
            mass = float(f"{contents.particle_mass:.6g}") if contents.per_h and contents.particle_mass else None
            header = replace(
                header, run=Simulation("", length_unit=MPC if contents.per_h else "Mpc", particle_mass=mass)
            )
        return self.finish_header(header, file, found)

    def finish_header(self, header: Header, file: InputFile, parameters: Parameters | None) -> Header:
        return header

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        first = headers[0]
        for other in headers[1:]:
            _check_alike(first, other)
        if isinstance(first.detail, Layout):
            source = super().read(headers, request)
        else:
            files = [header.detail.arrays(header) for header in headers]
            source = array_source(headers, files, request, self.glossary.describe, self.roles)
        columns = tuple(_in_units(column, first.run.length_unit) for column in source.columns)
        return replace(source, columns=columns, description=self.description, masses=self.masses)


def _is_binary(file: InputFile, what: str) -> bool:
    return parse_name(file.path).what == what and b"\0\0" in file.start[:4] and not file.lines


def _contents(file: InputFile, format: str, what: str, title: str) -> Contents:
    first: dict[str, float] = {}
    if _is_binary(file, what):
        contents = Contents(blocks := find_blocks(file, format, what))
        for offset, _ in [span for span in blocks.spans if span[1]][:1]:
            [row] = np.fromfile(file.path, blocks.record, 1, offset=offset).tolist()
            first = dict(zip(blocks.record.names or (), row, strict=True))
    elif (index := line_index(file, title)) is None:
        raise InputError(
            f"{file.path} has neither the header of {format}, nor Pinocchio's name for it. Check --format."
        )
    else:
        layout, per_h = read_headings(file, format, index)
        contents = Contents(layout, per_h)
        with suppress(ValueError, IndexError):  # reading the rows will say what is wrong
            first = dict(zip(layout.names, map(float, file.lines[layout.first_line - 1].split()), strict=True))
    has_both = first.get("npart", 0) > 0 and 0 < first.get("mass", 0) < math.inf
    return replace(contents, particle_mass=first["mass"] / first["npart"]) if has_both else contents


def _parameters(path: Path, contents: Contents) -> Parameters | None:
    """Return the parameters beside a file, if they have its RunFlag and fit its units and its particle mass."""
    flag = parse_name(path).flag
    if not (flag and (found := list(candidates(path.parent, flag)))):
        return None
    mass = contents.particle_mass or _particle_mass_beside(path, flag)
    fitting = [
        each
        for each in found
        if contents.per_h in (None, each.per_h)
        and (not mass or math.isclose(mass, each.written_particle_mass, rel_tol=1e-3))
    ]
    return fitting[0] if len({each.run for each in fitting}) == 1 else None


def _particle_mass_beside(path: Path, flag: str) -> float | None:
    for other in sorted(path.parent.glob("pinocchio.*.catalog.out*")):
        if parse_name(other).flag == flag:
            with ExitStack() as cleanup, suppress(InputError):
                file = InputFile(other, DEFAULT_OPTIONS, cleanup)
                if mass := _contents(file, "pinocchio-catalog", "catalog", CATALOGUE_TITLE).particle_mass:
                    return mass
    return None


def _check_alike(one: Header, other: Header) -> None:
    if len(flags := {parse_name(each.path).flag for each in (one, other)} - {""}) > 1:
        difference = f"are from different runs, {' and '.join(sorted(flags))}"
    elif len({each.run.length_unit for each in (one, other)} - {""}) > 1:
        difference = "differ in whether their units have h"
    elif type(one.detail) is not type(other.detail):
        difference = "are one in text and one in binary"
    else:
        return
    raise InputError(f"{one.path} and {other.path} {difference}. Load them into separate simulations.")


def _in_units(column: Column, length_unit: str) -> Column:
    if "littleh" not in column.unit or length_unit == MPC:
        return column
    return replace(column, unit=column.unit.partition("/")[0]) if length_unit else with_assumed_unit(column)


def refuse_helper(file: InputFile) -> None:
    """Raise the error for a file of Pinocchio's that holds no haloes."""
    remedy = "Name the files that end in catalog.out, plc.out or histories.out."
    if what := _HELPERS.get(parse_name(file.path).what):
        raise helper_file(file.path, what, f"{remedy} To load its numbers all the same, add --format whitespace.")
    if settings(file.lines):
        raise helper_file(file.path, "a file of Pinocchio's parameters", f"{remedy} It is read if it lies beside them.")


def is_helper(file: InputFile) -> bool:
    return parse_name(file.path).what in _HELPERS or bool(settings(file.lines))
