"""Reads Rockstar's `halos_N.M.bin`: a header, a record for each halo, and the ids of each halo's particles in turn."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ingest.readers.arrays import ArrayField, FileArrays, Slice, array_source
from ingest.readers.base import Header, InputFile, Reader, Request, damaged, register, variant
from ingest.readers.glossary import MPC, Glossary
from ingest.readers.masses import ASSUMED_VIRIAL
from ingest.readers.records import record_arrays
from ingest.readers.rockstar.columns import SUBJECT, in_words, mass_definition, without_placeholders
from ingest.readers.rockstar.folder import folder_of, missing_chunks
from ingest.readers.rockstar.records import HEADER_BYTES, byte_order_of, file_header, possible_records
from ingest.readers.runs import name_numbers
from ingest.readers.sources import SNAPNUM, as_members
from ingest.source import Links, Reference, Source
from tapservice.metadata import Column, Simulation, TableKind

HALOES, MEMBERS = "halos", "members"
_FORMAT = "rockstar-binary"
_GLOSSARY = Glossary("rockstar_binary", "rockstar")
_ROLES = {"id": "id", "mass": "m", "x": "x", "y": "y", "z": "z"}
_UNPUBLISHED = ("desc", "p_start")  # descendants are found after the file is written, and p_start is a place in it
_SETTINGS = dict.fromkeys(("m", "mgrav"), "MASS_DEFINITION") | {
    f"alt_m_{n}": f"MASS_DEFINITION{n + 2}" for n in range(4)
}
_TEXT_INSTEAD = "Load the same haloes from out_*.list or halos_*.ascii, whose headers name their columns."
_MEMBERS_ARE = (
    "The particles that Rockstar assigned to each halo itself, bound or not, and within its radius or beyond. Those "
    "of its subhaloes are listed only for them, though they count in its mass"
)
_HALOES_AT_ONCE = 1 << 14


@dataclass(frozen=True)
class _Contents:
    record: np.dtype
    haloes: int
    members: int
    bounds: list[float]


@register
class RockstarBinary(Reader):
    name = _FORMAT
    table_names = {HALOES: "halos", MEMBERS: "members"}

    def recognises(self, file: InputFile) -> bool:
        return bool(byte_order_of(file.start))

    def header(self, file: InputFile) -> Header:
        if (fields := file_header(file.start)) is None:
            raise damaged(file.path, self.name, "its header is missing or cut off")
        if fields["particle_type"] == 2 and not fields["num_halos"]:
            remedy = "Load the snapshot that Rockstar read instead."
            raise variant(file.path, self.name, "it is a dump of particles, and has no haloes", remedy)
        haloes, members, chunk = (int(fields[name]) for name in ("num_halos", "num_particles", "chunk"))
        # As text, so that a value such as 0.7 stays that.
        stated = {name: float(str(fields[name])) for name in ("scale", "Om", "Ol", "h0", "box_size", "particle_mass")}
        if min(haloes, members, chunk) < 0 or not np.isfinite([*stated.values()]).all() or stated["scale"] <= 0:
            raise damaged(file.path, self.name, "its header has impossible values")
        run = Simulation(
            "",
            box_size=stated["box_size"] or None,
            length_unit=MPC,
            hubble=stated["h0"],
            omega_matter=stated["Om"],
            omega_lambda=stated["Ol"],
            particle_mass=stated["particle_mass"] or None,
        )
        folder = folder_of(file.path)
        return Header(
            file.path,
            self.name,
            run,
            parts=(HALOES, MEMBERS),
            snapnum=folder.snapnum(stated["scale"], run.box_size, _snapnum(file.path, int(fields["snap"]))),
            aexp=stated["scale"],
            chunk=chunk,
            chunk_count=folder.chunk_count(chunk),
            detail=_Contents(_find_record(file, fields), haloes, members, fields["bounds"].tolist()),
            companions=folder.settings_files,
            drafted_parts=(MEMBERS,) if folder.binary_is_copy and file.path.name.startswith("halos_") else (),
        )

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        source = _members(headers, request) if request.part == MEMBERS else _haloes(headers, request)
        holdings = tuple(missing_chunks(headers, [header.detail.bounds for header in headers]))
        return replace(source, holdings=holdings)


def _snapnum(path: Path, stated: int) -> int | None:
    """Prefer the name: runs on one processor all write snapshot 0, and their files are then renamed."""
    numbers = name_numbers(path, r"halos_(?:[^.]*?(?P<snapnum>[0-9]+)|.*)\.(?P<chunk>[0-9]+)\.bin$")
    return numbers.get("snapnum", stated) if numbers else stated or None


def _find_record(file: InputFile, fields: np.void) -> np.dtype:
    """Choose the record that fits the header, the size of the file, and the counts of particles in the records."""
    haloes, members, order = int(fields["num_halos"]), int(fields["num_particles"]), byte_order_of(file.start)

    def number_at(place: int) -> int | None:
        with file.path.open("rb") as opened:
            opened.seek(min(HEADER_BYTES + place, file.size))
            return int(np.frombuffer(found, f"{order}i8")[0]) if len(found := opened.read(8)) == 8 else None

    def has_size(size: int) -> bool:
        """Ids rise by one from record to record."""
        return (first := number_at(0)) is not None and number_at((haloes - 1) * size) == first + haloes - 1

    def ends_rightly(record: np.dtype) -> bool:
        fields_at: Mapping[str, tuple] = record.fields or {}
        places = ((haloes - 1) * record.itemsize + fields_at[name][1] for name in ("p_start", "num_p"))
        start, count = map(number_at, places)
        return start is not None and count is not None and start + count == members

    room = file.size - HEADER_BYTES - 8 * members
    records = possible_records(fields, order)
    for record in records:
        if room == haloes * record.itemsize and (ends_rightly(record) if haloes else not members):
            return record
    size, rest = divmod(room, haloes) if haloes else (0, room)
    is_known = haloes > 1 and any(has_size(each.itemsize) and ends_rightly(each) for each in records)
    if not rest and not is_known and (size >= 128 and not size % 4 and has_size(size) if haloes else not records):
        version = re.sub(r"[^!-~]", "", fields["version"].decode("latin-1")) or "not stated"
        difference = f"its records of {size} bytes, in revision {fields['format_revision']}, have no known layout"
        raise variant(file.path, _FORMAT, f"{difference} (its version is {version})", _TEXT_INSTEAD)
    cause = f"it declares {haloes:,} haloes with {members:,} particles, which its {file.size:,} bytes do not hold"
    raise damaged(file.path, _FORMAT, cause)


def _haloes(headers: Sequence[Header], request: Request) -> Source:
    files = []
    for header in headers:
        names = [name for name in header.detail.record.names if name not in _UNPUBLISHED]
        files.append(record_arrays(header, header.detail.record, header.detail.haloes, HEADER_BYTES, names))
    settings = folder_of(headers[0].path).settings
    chosen = {name: text for name, key in _SETTINGS.items() if mass_definition(text := settings.get(key, ""))}
    source = array_source(headers, files, request, lambda column: _describe(column, chosen), _ROLES)
    masses = {name: definition for name, text in chosen.items() if (definition := mass_definition(text))}
    return replace(
        without_placeholders(source),
        description="Haloes found by Rockstar",
        kind=TableKind.HALOES,
        links=Links(ids_restart=True),
        masses=dict.fromkeys(("m", "mgrav"), ASSUMED_VIRIAL) | masses,
        subject=SUBJECT,
    )


def _describe(column: Column, definitions: Mapping[str, str]) -> Column:
    column = _GLOSSARY.describe(column)
    if column.name not in definitions:
        return column
    return replace(column, description=f"{column.description}: {in_words(definitions[column.name])}")


def _members(headers: Sequence[Header], request: Request) -> Source:
    roles = {"snapshot": SNAPNUM.name}
    source = array_source(headers, [_member_arrays(header) for header in headers], request, _GLOSSARY.describe, roles)
    haloes = Reference("haloId", SUBJECT, "The halo that the particle is assigned to")
    return as_members(replace(source, links=None), _MEMBERS_ARE, haloes, "particleId")


def _member_arrays(header: Header) -> FileArrays:
    contents: _Contents = header.detail
    haloes = record_arrays(header, contents.record, contents.haloes, HEADER_BYTES, ("id", "num_p", "p_start"))
    stored = contents.record["id"]

    def slices(step: int) -> Iterator[Slice]:
        done = 0
        with header.path.open("rb") as file:
            file.seek(HEADER_BYTES + contents.haloes * contents.record.itemsize)
            for block in haloes.slices(_HALOES_AT_ONCE):
                starts, counts = block["p_start"], block["num_p"]
                ends = done + np.cumsum(counts.clip(0, contents.members))
                if (
                    (starts != ends - counts).any()
                    or starts[0] != done
                    or counts.min() < 0
                    or ends[-1] > contents.members
                ):
                    raise damaged(header.path, _FORMAT, "the haloes' counts of particles disagree with their places")
                for first in range(done, done := int(ends[-1]), step):
                    last = min(first + step, done)
                    shares = ends.clip(first, last) - starts.clip(first, last)
                    yield {
                        "haloId": np.repeat(block["id"], shares),
                        "particleId": np.fromfile(file, stored, last - first),
                    }

    fields = [ArrayField(name, np.dtype(np.int64)) for name in ("haloId", "particleId")]
    arrays = FileArrays(contents.members, fields, slices)
    if header.snapnum is None:
        return arrays
    # With only two other columns, looking up each row's file would take longer than reading it.
    number = np.int16(header.snapnum)
    field = ArrayField(SNAPNUM.name, number.dtype)
    return arrays.with_computed([field], lambda _, values: [np.full(len(values["haloId"]), number)])
