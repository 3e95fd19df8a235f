"""Reads `*.AHF_particles`, which lists the particles of each halo."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ingest.readers.ahf.appending import as_published
from ingest.readers.ahf.base import HALOES, naming_notes, snapshot_header
from ingest.readers.ahf.catalogue import read_haloes
from ingest.readers.ahf.lists import ListLayout, read_lists
from ingest.readers.ahf.outputs import kind_in_name, output_of
from ingest.readers.ahf.parameters import read_parameters
from ingest.readers.ahf.progenitors import leading_rows
from ingest.readers.ahf.spilled import list_source
from ingest.readers.base import Header, InputFile, Reader, Request, damaged, register, variant
from ingest.readers.glossary import Glossary
from ingest.source import PARTICLES, Reference, Source
from tapservice.errors import InputError
from tapservice.formats.text import TextOptions
from tapservice.metadata import TableKind

# By the number of values on a particle's line. The longest is that of -DSUSSING2013_particles.
_ENTRIES = {
    1: ("particleID",),
    2: ("particleID", "type"),
    3: ("particleID", "type", "particleMass"),
    8: ("particleID", "energy", "x", "y", "z", "vx", "vy", "vz"),
}


@register
class AhfMembers(Reader):
    name = "ahf-particles"
    kind = TableKind.MEMBERS

    def recognises(self, file: InputFile) -> bool:
        rows = leading_rows(file) if kind_in_name(file.path) == "particles" else []
        return bool(rows) and all(map(str.isdecimal, rows[0][1]))

    def header(self, file: InputFile) -> Header:
        rows = leading_rows(file)
        widths = [len(words) for _, words in rows[:3]]
        # The oldest files have only counts and ids. Later ones begin with the number of haloes.
        states_total = widths[:1] == [1] and widths != [1, 1, 1]
        halo, entry = [*widths[states_total:], 2, 2][:2]
        if not rows or halo > 2 or entry not in _ENTRIES:
            difference = "its lines are not a halo's count and id, and then each particle's id and type"
            raise variant(file.path, self.name, difference, "Write them as CSV, with a halo's and a particle's id.")
        names = ("npart", "haloID")[:halo]
        layout = ListLayout(file.text, rows[0][0], names, "npart", _ENTRIES[entry], "particles", states_total)
        return snapshot_header(file.path, self.name, layout, "members")

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        # The file of a rank without haloes does not show its layout.
        layouts = {each.detail.entry: each for each in headers if each.path.stat().st_size > 16} or {(): headers[0]}
        first, *others = layouts.values()
        if others:
            raise InputError(
                f"{first.path} and {others[0].path} have different values for a particle. Load them as separate tables."
            )
        source = list_source(
            as_published(headers, request),
            request,
            ("haloID", *first.detail.entry),
            lambda header: _members(header, request.options),
            Glossary("ahf_particles"),
        )
        notes, references = naming_notes(headers), [Reference("haloID", HALOES, "The halo")]
        if _is_of_tipsy(first):
            notes += ("For Tipsy, AHF numbers the particles itself, and not by iord, so they are not linked.",)
        else:
            references.append(Reference("particleID", PARTICLES, "The particle"))
        return replace(
            source,
            roles={**source.roles, **dict.fromkeys("xyz", "")},
            description="The particles of each AHF halo. Those of a subhalo may be listed for its host too.",
            notes=notes,
            references=tuple(references),
        )


def _is_of_tipsy(header: Header) -> bool:
    output, _ = output_of(header.path)
    return read_parameters(output).of_tipsy or (output.folder / f"{output.prefix}.iord").exists()


def _members(header: Header, options: TextOptions) -> Iterator[pa.RecordBatch]:
    """Yield a file's rows. Where it has no ids of haloes, they follow the order of the catalogue."""
    layout: ListLayout = header.detail
    if "haloID" in layout.halo:
        yield from read_lists(layout)
        return
    output, rank = output_of(header.path)
    if not (path := output.files.get("halos", {}).get(rank)):
        raise InputError(f"{header.path} has no ids of haloes. Put the *.AHF_halos of the same name beside it.")
    haloes = read_haloes(path, ("npart",), options)
    sizes = np.append(haloes.get("npart", []), -1)
    first = layout.file.head()[layout.first_line - 1].strip()
    if first == str(len(sizes) - 1) and first != f"{sizes[0]:.0f}":
        layout = replace(layout, states_total=True)
    total = 0
    for batch in read_lists(layout):
        rows = np.minimum(batch["halo"].to_numpy(), len(sizes) - 1)
        if len(odd := np.flatnonzero(sizes[rows] != batch["npart"].to_numpy())):
            cause = f"this halo has no id, and its count of particles is not npart of the same row of {path.name}"
            raise layout.file.error(batch["line"][odd[0]].as_py() - 1, f"{cause}. Put the right catalogue beside it.")
        total += len(batch)
        yield batch.append_column("haloID", pa.array(haloes["ID"][rows]))
    if total != sizes[:-1].sum():
        raise damaged(header.path, header.format, f"it lacks the last haloes of {path.name}")
