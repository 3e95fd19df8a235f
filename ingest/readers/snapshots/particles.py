"""Turns the particles of one type into a table, for all the snapshot formats."""

import math
import re
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ingest.coverage import Coverage
from ingest.readers.arrays import ArrayField
from ingest.readers.base import Header, InputFile, Reader, Request, damaged, reported_as_damaged
from ingest.readers.code_units import Units, length_by_density
from ingest.readers.sources import row_locator, with_snapnum
from ingest.source import Links, Source
from tapservice.errors import InputError
from tapservice.formats.rows import arrow_type
from tapservice.metadata import Column, DataType, Simulation, TableKind

DARK_MATTER = 1
POSITIONS, VELOCITIES, IDS, MASSES = "positions", "velocities", "ids", "masses"

_TYPE_NAMES = {0: "Gas", DARK_MATTER: "Dark matter", 4: "Star", 5: "Black hole"}
_BATCH_ROWS = 65_536
_CHUNK_NAME = re.compile(r"(?P<base>.*?)(?:\.(?P<chunk>[0-9]+))?(?P<suffix>\.(?:hdf5|hdf|h5|dat))?", re.DOTALL)
_SNAPSHOT_NUMBERS = re.compile(r"snap[a-z]*[_-]?([0-9]+)", re.IGNORECASE), re.compile(r"_([0-9]+)$")


@dataclass(frozen=True, kw_only=True)
class ParticleField(ArrayField):
    """One quantity of one type of particle in one file."""

    read: Callable[[int, int], NDArray]  # the particles from one index up to another
    quantity: str = ""  # POSITIONS, VELOCITIES, IDS, MASSES or nothing


@dataclass(frozen=True)
class ParticleFile:
    """One file's header and fields. Sequences are indexed by particle type. Numbers are in `units`, or 0 if absent."""

    counts: Sequence[int]
    totals: Sequence[int]  # over the snapshot's files; only the low 32 bits can be trusted
    masses: Sequence[float]
    fields: Mapping[int, Sequence[ParticleField]]  # of the types that the file holds
    file_count: int
    aexp: float
    zred: float
    box_size: float
    hubble: float
    omega_matter: float
    omega_lambda: float
    omega_baryon: float = 0.0
    units: Units = field(default_factory=Units)
    left_out: Sequence[str] = ()  # the file's data that no field holds

    def find(self, particle_type: int, quantity: str) -> ParticleField | None:
        return next((each for each in self.fields.get(particle_type, ()) if each.quantity == quantity), None)

    @property
    def is_cosmological(self) -> bool:
        return self.aexp > 0 and math.isclose(self.aexp * (1 + self.zred), 1, rel_tol=1e-3)


def chunk_path(path: Path, chunk: int) -> Path:
    """Return the path of one of a snapshot's chunks. `path` is another of its chunks, or their common stem."""
    base, _, suffix = _split_name(path)
    return path.with_name(f"{base}.{chunk}{suffix}")


def _split_name(path: Path) -> tuple[str, int | None, str]:
    name = _CHUNK_NAME.fullmatch(path.name)
    assert name
    return name["base"], int(name["chunk"]) if name["chunk"] else None, name["suffix"] or ""


class SnapshotReader(Reader):
    kind = TableKind.PARTICLES

    @abstractmethod
    def open(self, file: InputFile) -> ParticleFile: ...

    def header(self, file: InputFile) -> Header:
        content = self.open(file)
        self._check(file.path, content)
        if content.units.length is None and content.box_size:
            mass = sum(np.multiply(content.masses, content.totals)) * content.units.mass
            content = replace(content, units=replace(content.units, length=length_by_density(mass, content.box_size)))
        base, chunk, _ = _split_name(file.path)
        number = next((found for pattern in _SNAPSHOT_NUMBERS if (found := pattern.search(base))), None)
        types = sorted(np.flatnonzero(np.add(content.totals, content.counts)), key=lambda kind: kind != DARK_MATTER)
        return Header(
            file.path,
            self.name,
            _run(content),
            tuple(f"PartType{kind}" for kind in types),
            snapnum=int(number[1]) if number else None if content.is_cosmological else 0,
            aexp=content.aexp if content.is_cosmological else None,
            # A run's last step ends within rounding of today, and users ask for `zred = 0`.
            zred=(content.zred if abs(content.zred) > 1e-9 else 0.0) if content.is_cosmological else None,
            chunk=chunk if content.file_count > 1 else None,
            chunk_count=content.file_count if content.file_count > 1 else None,
            detail=content,
        )

    def _check(self, path: Path, content: ParticleFile) -> None:
        numbers = [*content.counts, *content.masses, content.box_size, content.hubble, content.omega_matter]
        if not all(0 <= number < math.inf for number in numbers):
            raise damaged(path, self.name, "its header holds a count, mass, box or cosmology that is negative or NaN")
        if DARK_MATTER in content.fields:
            positions = content.find(DARK_MATTER, POSITIONS)
            if not (positions and positions.width == 3 and content.find(DARK_MATTER, IDS)):
                raise damaged(path, self.name, "its dark matter has no positions or no ids")

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        kind = int((request.part or "").removeprefix("PartType") or DARK_MATTER)
        filled = [header for header in headers if kind in header.detail.fields]
        if not filled:
            raise InputError(f"{headers[0].path} holds no particles of type {kind}. Name the snapshot's other files.")
        first: ParticleFile = filled[0].detail
        for header in filled:
            if _layout(header.detail, kind) != _layout(first, kind):
                raise InputError(
                    f"{filled[0].path} and {header.path} differ in their fields or units. Load them as separate tables."
                )
        columns, counts = _layout(first, kind), [header.detail.counts[kind] for header in filled]
        source = Source(
            self.name,
            tuple(columns),
            lambda: (batch for header in filled for batch in _batches(header, kind, columns)),
            sum(counts),
            row_locator(filled, counts),
            _roles(first, kind),
            Links(ids_restart=True),
            description=f"{_TYPE_NAMES.get(kind, f'Type {kind}')} particles.",
            notes=(f"These cannot be read as columns: {', '.join(first.left_out)}.",) if first.left_out else (),
            holdings=tuple(_holding(header, kind) for header in filled),
        )
        return with_snapnum(source, filled, counts)


def _holding(header: Header, kind: int) -> Coverage:
    content: ParticleFile = header.detail
    is_counted = content.file_count > 1 and content.counts[kind] * content.file_count < 2**30  # far from overflow
    return Coverage(header.snapnum, rows=content.counts[kind], total=content.totals[kind] if is_counted else None)


def read_field(header: Header, field: ParticleField, start: int, stop: int) -> NDArray:
    """Return values in this machine's byte order, with unsigned integers as int64."""
    with reported_as_damaged(header.path, header.format):
        values = field.read(start, stop)
    if values.dtype.kind != "u":
        return values.astype(values.dtype.newbyteorder("="), copy=False)
    if (largest := int(values.max(initial=0))) >= 2**63:
        raise InputError(f"{header.path}: {field.name} holds {largest}, which no bigint can. Renumber below 2^63.")
    return values.astype(np.int64)


def _run(content: ParticleFile) -> Simulation:
    units = content.units
    mass = content.masses[DARK_MATTER] * units.mass * (1 if units.per_h else content.hubble)
    return Simulation(
        "",
        box_size=content.box_size or None,
        length_unit=units.length_text,
        hubble=content.hubble or None,
        omega_matter=content.omega_matter or None,
        omega_lambda=content.omega_lambda if content.omega_matter else None,
        omega_baryon=content.omega_baryon or None,
        particle_mass=mass or None,
    )


def _layout(content: ParticleFile, kind: int) -> list[Column]:
    return [column for each in content.fields[kind] for column in _columns(each, content.units)]


def _roles(content: ParticleFile, kind: int) -> dict[str, str]:
    """Return the id and position columns, if this type has them: Arepo's tracers have no positions of their own."""
    roles = {"id": ids.name} if (ids := content.find(kind, IDS)) else {}
    if (positions := content.find(kind, POSITIONS)) and positions.width == 3:
        roles |= {axis: f"{positions.name}_{index}" for index, axis in enumerate("xyz")}
    return roles


def _columns(field: ParticleField, units: Units) -> list[Column]:
    velocity = "Peculiar velocity" + (f" divided by a^{units.velocity_exponent:g}" if units.velocity_exponent else "")
    unit, ucd, description = {
        POSITIONS: (units.length_text, "", "Comoving position"),
        VELOCITIES: (units.velocity_text, "phys.veloc;", velocity),
        IDS: ("", "meta.id;meta.main", "Id of the particle"),
        MASSES: (units.mass_text, "phys.mass", "Mass of the particle"),
    }.get(field.quantity, ("", "", f"{field.description or field.name} (in the simulation's own units)"))
    if field.dtype.kind == "f":
        data_type = DataType.REAL if field.dtype.itemsize <= 4 else DataType.DOUBLE
    else:
        data_type = DataType.INTEGER if np.can_cast(field.dtype, np.int32) else DataType.BIGINT
    power = {POSITIONS: 1, VELOCITIES: units.velocity_exponent, MASSES: 0}.get(field.quantity, field.a_exponent)
    column = Column(field.name, data_type, unit, ucd, description, principal=bool(field.quantity), a_exponent=power)
    if field.width == 1:
        return [column]
    if field.quantity in (POSITIONS, VELOCITIES) and field.width == 3:
        return [
            replace(column, name=f"{field.name}_{i}", ucd=f"{ucd}pos.cartesian.{x}", description=f"{description}, {x}")
            for i, x in enumerate("xyz")
        ]
    return [replace(column, name=f"{field.name}_{index}") for index in range(field.width)]


def _batches(header: Header, kind: int, columns: Sequence[Column]) -> Iterator[pa.RecordBatch]:
    content: ParticleFile = header.detail
    for start in range(0, content.counts[kind], _BATCH_ROWS):
        count = min(_BATCH_ROWS, content.counts[kind] - start)
        fields = [read_field(header, each, start, start + count).reshape(count, -1) for each in content.fields[kind]]
        arrays = (pa.array(values, from_pandas=True) for each in fields for values in each.T)
        yield pa.record_batch({c.name: array.cast(arrow_type(c)) for c, array in zip(columns, arrays, strict=True)})
