"""Turns the particles of one type into a table, for all the snapshot formats."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ingest.coverage import Coverage
from ingest.readers.arrays import FileArrays, array_source, differing_files
from ingest.readers.base import Header, InputFile, Reader, Request, damaged
from ingest.readers.code_units import length_by_density
from ingest.readers.snapshots import names
from ingest.readers.snapshots.columns import describer, with_unit
from ingest.readers.snapshots.constants import header_constants, run_particle_mass, takes_column, with_constants
from ingest.readers.snapshots.particles import DARK_MATTER, IDS, MASSES, POSITIONS, ParticleField, ParticleFile
from ingest.source import Links, Source
from tapservice.errors import InputError
from tapservice.metadata import Simulation, TableKind

_TYPE_NAMES = {0: "Gas", DARK_MATTER: "Dark matter", 4: "Star", 5: "Black hole"}


class SnapshotReader(Reader):
    kind = TableKind.PARTICLES
    table_names = {"PartType0": "gas", "PartType1": "particles", "PartType4": "stars", "PartType5": "black_holes"}
    mass_name: str  # what the format calls the particles' masses

    @abstractmethod
    def open(self, file: InputFile) -> ParticleFile: ...

    @abstractmethod
    def arrays(self, header: Header, kind: int, fields: Sequence[ParticleField]) -> FileArrays:
        """Return some of the fields of one type."""

    def header(self, file: InputFile) -> Header:
        content = self.open(file)
        self._check(file.path, content)
        content = _with_units(content)
        number, aexp = names.snapshot_in_name(file.path), content.aexp
        counted = [kind for kind, both in enumerate(zip(content.totals, content.counts, strict=True)) if any(both)]
        types = sorted((kind for kind in counted if kind not in content.cut_out), key=lambda kind: kind != DARK_MATTER)
        return Header(
            file.path,
            self.name,
            _run(content),
            tuple(f"PartType{kind}" for kind in types),
            snapnum=0 if number is None and aexp is None else number,
            aexp=aexp,
            # A run's last step ends within rounding of today, and users ask for `zred = 0`.
            zred=None if aexp is None else content.zred if abs(content.zred) > 1e-9 else 0.0,
            chunk=names.chunk_in_name(file.path) if content.file_count > 1 else None,
            chunk_count=content.file_count if content.file_count > 1 else None,
            detail=content,
            pieces=content.pieces,
            aside=names.why_aside(file.path),
        )

    def _check(self, path: Path, content: ParticleFile) -> None:
        numbers = [*content.counts, *content.masses, content.box_size, content.hubble, content.omega_matter]
        if not all(0 <= number < math.inf for number in numbers):
            raise damaged(path, self.name, "its header holds a count, mass, box or cosmology that is negative or NaN")
        if content.cut_out and not content.fields:
            raise damaged(path, self.name, f"its header counts {sum(content.counts):,} particles, but it holds none")

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        kind = int((request.part or "").removeprefix("PartType") or DARK_MATTER)
        filled = _files_with(headers, kind)
        _check_times(headers)
        first: ParticleFile = filled[0].detail
        constants = [header_constants(header.detail, kind, self.mass_name) for header in filled]
        kept = [
            {f: value for f, value in each.items() if takes_column(request.published, f.name)} for each in constants
        ]
        files = [
            with_constants(self.arrays(header, kind, header.detail.fields[kind]), values)
            for header, values in zip(filled, kept, strict=True)
        ]
        units = replace(first.units, assumed=any(header.detail.units.assumed for header in filled))
        source = array_source(
            filled, files, request, describer([*first.fields[kind], *kept[0]], units), _roles(first, kind)
        )
        # An index on a constant would be wasted.
        is_constant = any(each.quantity == MASSES for each in kept[0])
        has_mass_role = not is_constant or (request.published and "mass" in request.published.roles)
        lost = [each.name for each in constants[0] if each not in kept[0]]
        notes = [note for header in filled for note in _notes(header, kind)]
        if lost:
            notes.append(f"The published table has no column {' or '.join(lost)}, so the new rows have none either.")
        return replace(
            source,
            roles=source.roles if has_mass_role else {**source.roles, "mass": ""},
            links=Links(ids_restart=True),
            description=_description(filled, kind),
            notes=tuple(dict.fromkeys((*source.notes, *notes))),
            holdings=tuple(_holding(header, kind) for header in filled),
            fragment=next(filter(None, (why_incomplete(header, kind) for header in filled)), ""),
            periodic=first.periodic,
            unusable_box=f"its box is no cube, but {first.sides_text}" if first.unequal_sides else "",
        )


def why_incomplete(header: Header, kind: int) -> str:
    """Say why a snapshot lacks particles of a type, though its header's totals do not show it."""
    if (share := header.detail.shares.get(kind)) is not None:
        return f"it holds only a random {100 * share:.3g}% of these particles"
    return names.why_subset(header.path)


def _with_units(content: ParticleFile) -> ParticleFile:
    units = content.units
    if not units.cosmological:
        # Headers repeat parameters that the run did not use. Its box is 0 if it had none.
        periodic = content.periodic and bool(content.box_size)
        content = replace(content, omega_matter=0, omega_lambda=0, omega_baryon=0, periodic=periodic)
    elif units.length is None and content.box_size:
        # Totals overflow in the largest runs, whose files are about equally full.
        estimates = (count * content.file_count for count in content.counts)
        totals = (guess if guess > 2**31 else total for guess, total in zip(estimates, content.totals, strict=True))
        mass = sum(mass * total for mass, total in zip(content.masses, totals, strict=True)) * units.mass
        units = replace(units, length=length_by_density(mass, content.box_size))
    fields = {kind: [with_unit(each, units) for each in fields] for kind, fields in content.fields.items()}
    return replace(content, units=units, fields=fields)


def _run(content: ParticleFile) -> Simulation:
    return Simulation(
        "",
        box_size=None if content.unequal_sides else content.box_size or None,
        length_unit=content.units.length_text,
        hubble=content.hubble or None,
        omega_matter=content.omega_matter or None,
        omega_lambda=content.omega_lambda if content.omega_matter else None,
        omega_baryon=content.omega_baryon or None,
        particle_mass=run_particle_mass(content) or None,
    )


def _files_with(headers: Sequence[Header], kind: int) -> list[Header]:
    if bare := next((header for header in headers if kind in header.detail.cut_out), None):
        raise InputError(
            f"{bare.path} counts {bare.detail.counts[kind]:,} particles of type {kind}, but holds none of them. "
            "Copy it again, or choose another --part."
        )
    filled = [header for header in headers if kind in header.detail.fields]
    if not filled:
        raise InputError(f"{headers[0].path} holds no particles of type {kind}. Name the snapshot's other files.")
    powers = {each.name: each.a_exponent for each in filled[0].detail.fields[kind]}
    for header in filled:
        for each in header.detail.fields[kind]:
            if powers.get(each.name, each.a_exponent) != each.a_exponent:
                raise differing_files(filled[0], header, each.name)
    return filled


def _check_times(headers: Sequence[Header]) -> None:
    """Keep apart the snapshots that have no scale factors to be compared by."""
    first: dict[int | None, Header] = {}
    for header in headers:
        earlier = first.setdefault(header.snapnum, header)
        one, other = earlier.detail.time, header.detail.time
        if header.aexp is None and header is not earlier and not math.isclose(one, other, rel_tol=1e-9):
            raise InputError(
                f"{earlier.path} and {header.path} would both be snapshot {header.snapnum}, but their times are "
                f"{one:g} and {other:g}. Name them like snap_001, or load one at a time with --snapnum and --append."
            )


def _roles(content: ParticleFile, kind: int) -> dict[str, str]:
    """Return the id and position columns, if this type has them: Arepo's tracers have no positions of their own."""
    roles = {"id": ids.name} if (ids := content.find(kind, IDS)) else {}
    if positions := content.find(kind, POSITIONS):
        roles |= {axis: f"{positions.name}_{index}" for index, axis in enumerate("xyz")}
    return roles


def _description(files: Sequence[Header], kind: int) -> str:
    content: ParticleFile = files[0].detail
    words = f"{_TYPE_NAMES.get(kind, f'Type {kind}')} particles."
    if kind == DARK_MATTER and (mass := run_particle_mass(content)) and not content.find(kind, MASSES):
        assumption = ", if masses are in Gadget's usual unit" * content.units.assumed
        words += f" Each has a mass of {mass:.7g} solMass/h{assumption}."
    return words


def _notes(header: Header, kind: int) -> list[str]:
    content: ParticleFile = header.detail
    notes = list(content.notes)
    if left_out := content.left_out.get(kind):
        notes.append(f"These cannot be read as columns: {', '.join(left_out)}.")
    if content.cut_out:
        types = ", ".join(f"PartType{each}" for each in content.cut_out)
        notes.append(f"The header counts particles of {types}, which the file does not hold.")
    if content.unequal_sides:
        notes.append(f"The box is no cube, but {content.sides_text}, so searches by position cannot wrap round it.")
    if not content.units.cosmological:
        notes.append("The run is not cosmological, so its values are physical and its snapshots have no redshifts.")
        if content.units.assumed:
            notes.append("The files state no units. Give those of the run's parameters with --unit.")
    elif content.aexp is None:
        notes.append(
            f"{header.path} has the time {content.time:g}, which is not the scale factor of its redshift "
            f"{content.zred:g}. Neither is recorded."
        )
    return notes


def _holding(header: Header, kind: int) -> Coverage:
    content: ParticleFile = header.detail
    is_counted = content.file_count > 1 and content.counts[kind] * content.file_count < 2**30  # far from overflow
    return Coverage(header.snapnum, rows=content.counts[kind], total=content.totals[kind] if is_counted else None)
