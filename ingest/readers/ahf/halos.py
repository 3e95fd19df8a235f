"""Reads `*.AHF_halos`, and the lines of one halo over time that ahfHaloHistory gathers from them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ingest.batches import floats
from ingest.readers.ahf.base import HALOES, Ahf, find_names, is_old
from ingest.readers.ahf.catalogue import first_row, names_haloes
from ingest.readers.ahf.descendants import with_descendants
from ingest.readers.ahf.other_files import refusal
from ingest.readers.ahf.outputs import kind_in_name, output_of
from ingest.readers.ahf.parameters import read_parameters
from ingest.readers.base import Header, InputFile, Request, register
from ingest.readers.glossary import MPC, with_assumed_unit
from ingest.readers.masses import ASSUMED_VIRIAL
from ingest.readers.sources import group_of_rows, with_column
from ingest.source import Links, Source
from tapservice.formats.text import Layout, TextTable
from tapservice.formats.text.options import DEFAULT_OPTIONS
from tapservice.metadata import Column, DataType, MassDefinition, TableKind

_MASSES = ("Mvir", "Mhalo")
_USUAL_OVERDENSITIES = (200, 500, 2500)


def _is_history(file: InputFile) -> bool:
    """Tell a halo's history from a catalogue that was given a column with its one redshift."""
    found = None if kind_in_name(file.path) == "halos" else find_names(file, names_haloes)
    if not found or "redshift" not in found[1]:
        return False
    place = found[1].index("redshift")
    redshifts = ["".join(line.split()[place : place + 1]) for line in file.lines[found[0] + 1 :] if line.strip()]
    return len(redshifts) < 2 or len(set(redshifts)) > 1


class _Haloes(Ahf):
    kind = TableKind.HALOES

    def fits(self, names: set[str]) -> bool:
        return names_haloes(names)

    def describe(self, columns: Sequence[Column], layout: Layout) -> list[Column]:
        described = super().describe(columns, layout)
        # Positions went from Mpc/h to kpc/h, somewhere between the layout with nvpart and that with hosts.
        is_between = is_old(layout) and "nvpart" not in layout.names
        return [with_assumed_unit(each) if is_between and each.unit == MPC else each for each in described]


@register
class AhfHalos(_Haloes):
    name = "ahf-halos"
    lenient = True  # VELOCIraptor's text has many of the same names, in other units
    file_kind = "halos"
    roles = {"id": "ID", "host": "hostHalo", "mass": "Mvir Mhalo", "x": "Xc", "y": "Yc", "z": "Zc"}
    description = "Haloes found by AHF"

    def recognises(self, file: InputFile) -> bool:
        return refusal(file) is not None or (super().recognises(file) and not _is_history(file))

    def header(self, file: InputFile) -> Header:
        if error := refusal(file):
            raise error
        header, (output, _) = super().header(file), output_of(file.path)
        run = header.run
        if is_old(header.detail) and run.box_size:
            run = replace(run, box_size=run.box_size / 1000, length_unit=MPC)
        linked = [each for each in (output, output.later) if each and output.series[1:]]
        trees = [path for each in linked for path in each.tree_files]
        # hostHalo repeats *.AHF_substructure, which is empty if no halo has subhaloes.
        catalogues = (path for path in (file.path, *output.empty) if ".AHF_halos" in path.name)
        lists = (path.with_name(path.name.replace(".AHF_halos", ".AHF_substructure")) for path in catalogues)
        repeated = sorted(filter(Path.exists, lists))
        return replace(header, run=run, companions=(*header.companions, *trees, *repeated))

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        source = _with_mass_definition(super().read(headers, request), headers)
        source = replace(source, links=Links(ids_restart=True), subject=HALOES)
        return with_descendants(source, headers, request) if "id" in source.roles else source

    def complete(self, source: Source, table: TextTable, headers: Sequence[Header]) -> Source:
        """Number the haloes of old versions by their rows, as their other files do."""
        if "id" in source.roles or not is_old(headers[0].detail):
            return source
        starts = np.cumsum([0, *table.file_rows[:-1]]) - [first_row(each.path, DEFAULT_OPTIONS) for each in headers]
        files = group_of_rows(table.file_rows)
        column = self.old_glossary.describe(Column("ID", DataType.BIGINT))
        column = replace(column, description="Row of the halo in its snapshot's catalogue, from 0")
        return with_column(
            source, column, lambda row, batch: row + np.arange(len(batch)) - starts[files(row, batch)], "id"
        )


@register
class AhfHistory(_Haloes):
    name = "ahf-history"
    roles = {"mass": "Mvir Mhalo", "x": "Xc", "y": "Yc", "z": "Zc"}
    description = "Haloes found by AHF, each followed back in time along its main progenitors"

    def recognises(self, file: InputFile) -> bool:
        return _is_history(file)

    def header(self, file: InputFile) -> Header:
        return Header(file.path, self.name, detail=self.layout(file), table_name="histories")

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        source = super().read(headers, request)
        # An id holds only within a snapshot, and nothing numbers the snapshots.
        return replace(
            source,
            roles={**source.roles, "id": "", "host": ""},
            links=None,
            masses=dict.fromkeys(_MASSES, _shown_definition(source, is_old(headers[0].detail))),
            fragment="it follows single haloes through time",
        )

    def complete(self, source: Source, table: TextTable, headers: Sequence[Header]) -> Source:
        """Tell the files' rows apart, by the id in each name."""
        found = [re.search(r"halo_([0-9]{1,20})(?![0-9])", each.path.name) for each in headers]
        ids = [int(each[1]) for each in found if each]
        if len(ids) < len(headers):
            return source
        is_long = max(ids) >= 2**63
        values, files = np.array(list(map(str, ids)) if is_long else ids), group_of_rows(table.file_rows)
        column = self.glossary.describe(Column("finalID", DataType.TEXT if is_long else DataType.BIGINT))
        return with_column(source, column, lambda row, batch: values[files(row, batch)])


def _with_mass_definition(source: Source, headers: Sequence[Header]) -> Source:
    """Take the definition from the logs. Without them, assume the overdensity that the haloes show."""
    stated = {mass for each in headers if (mass := read_parameters(output_of(each.path)[0]).mass)}
    notes = source.notes
    if len(stated) > 1:
        notes += ("AHF's logs give different overdensities for these files, so their masses cannot be compared.",)
    mass = stated.pop() if len(stated) == 1 else _shown_definition(source, is_old(headers[0].detail))
    return replace(source, masses=dict.fromkeys(_MASSES, mass), notes=notes)


def _shown_definition(source: Source, over_mean: bool) -> MassDefinition:
    if any(each.name == "ovdens" for each in source.columns):
        # A halo ends at the threshold, unless a neighbour cuts it off before. A virial one changes with time.
        values = [floats(batch, "ovdens")[:100] for batch in source.batches()]
        for usual in _USUAL_OVERDENSITIES if values else ():
            if all(np.mean(np.abs(each / usual - 1) < 0.01) >= 0.4 for each in (values[-1], np.concatenate(values))):
                return MassDefinition("mean" if over_mean else "critical", float(usual), assumed=True)
    return ASSUMED_VIRIAL
