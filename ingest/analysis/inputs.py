"""Checks that the snapshots to analyse are of one run, and reads their dark matter."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from pathlib import Path

import numpy as np

from ingest.analysis.discovery import headers_at, with_all_chunks
from ingest.analysis.particles import dark_matter
from ingest.batches import Columns
from ingest.finders.snapshot import SnapshotInfo
from ingest.finders.units import LENGTH
from ingest.readers import Header
from ingest.readers.code_units import density_parameter, length_by_density
from ingest.readers.runs import check_one_run, number_snapshots
from ingest.readers.selection import without_asides, without_copies
from ingest.readers.snapshots.particles import DARK_MATTER, IDS, MASSES, POSITIONS, VELOCITIES, ParticleFile
from ingest.readers.snapshots.reader import why_incomplete
from tapservice.errors import InputError
from tapservice.metadata import Simulation, Snapshot

# The plausible range of the dark matter's share of Omega_m. The rest is baryons and neutrinos.
_DARK_SHARE = 0.5, 1.05
_WHOLE_BOXES = "Only whole periodic boxes with one dark matter mass can be analysed; `cosmotap ingest` loads any."


@dataclass(frozen=True)
class InputSnapshot:
    """One snapshot's files in order, and the factors that convert their values to Mpc/h and peculiar km/s."""

    files: tuple[Header, ...]
    info: SnapshotInfo
    length_factor: float
    velocity_factor: float
    stored_mass: float

    @property
    def name(self) -> str:
        return str(self.files[0].path) + (f" (with its {len(self.files) - 1} other files)" if self.files[1:] else "")

    def batches(self, rows: int, advance: Callable[[float], None] = lambda count: None) -> Iterator[Columns]:
        """Yield the dark matter's `ids`, `positions` and `velocities`, and tell `advance` how many were read."""
        low, high = math.inf, -math.inf
        for header in self.files:
            for start, values in dark_matter(header, (IDS, POSITIONS, VELOCITIES, MASSES), rows):
                batch = self._converted(header, start, values)
                low, high = min(low, batch[POSITIONS].min()), max(high, batch[POSITIONS].max())
                yield batch
                advance(len(batch[IDS]))
        # Initial conditions reach a little beyond the faces. A box that the user gave may also be too large.
        filled = (high - low) / self.info.box_size
        if filled > 1.2 or (filled < 0.8 and not self.files[0].run.box_size):
            raise InputError(
                f"{self.name} has positions from {low / self.length_factor:g} to {high / self.length_factor:g}, which "
                f"do not fit a box of side {self.info.box_size / self.length_factor:g}. "
                "The box, and --box-size, must be in the unit of the file's positions."
            )

    def _converted(self, header: Header, start: int, values: Columns) -> Columns:
        for meaning in IDS, POSITIONS, VELOCITIES:
            valid = values[meaning] >= 0 if meaning == IDS else np.isfinite(values[meaning])
            if not valid.all():
                index = np.argwhere(~valid)[0]
                raise InputError(
                    f"{header.path}: dark matter particle {start + index[0] + 1} has {values[meaning][tuple(index)]} "
                    f"among its {meaning}. The file is damaged; copy it again."
                )
        stored = values.get(MASSES, np.empty(0))
        if len(others := stored[~np.isclose(stored, self.stored_mass, rtol=1e-4, atol=0)]):
            raise InputError(
                f"{header.path} has dark matter of the masses {self.stored_mass:g} and {others[0]:g}. {_WHOLE_BOXES}"
            )
        return {
            IDS: values[IDS].astype(np.int64, copy=False),
            POSITIONS: values[POSITIONS] * np.float64(self.length_factor),
            VELOCITIES: (values[VELOCITIES] * np.float64(self.velocity_factor)).astype(np.float32),
        }


@dataclass(frozen=True)
class Inputs:
    snapshots: dict[int, InputSnapshot]  # by snapnum, in order of time
    run: Simulation  # in the published units
    notes: tuple[str, ...]


def open_inputs(paths: Sequence[Path], box_size: float | None = None) -> Inputs:
    """Each path is a snapshot's file, any one of its files, their common stem, or a folder of snapshots."""
    files = {file: header for path in paths for file, header in headers_at(path).items()}
    headers, asides = without_asides([header for header in files.values() if header])
    headers, copies = without_copies(headers)
    headers = with_all_chunks(headers)
    for header in headers:
        _check_usable(header)
    check_one_run(headers)
    alone = len({header.aexp for header in headers}) == 1 and headers[0].snapnum is None
    headers, notes = number_snapshots(headers, 0 if alone else None)
    notes += asides + copies
    notes += [f"{file} is not a snapshot, and was left out." for file, header in files.items() if not header]
    snapshots = [_snapshot(tuple(chunks), box_size) for _, chunks in groupby(headers, lambda header: header.snapnum)]
    for earlier, later in pairwise(snapshots):
        _check_sequence(earlier, later)
    first, info = headers[0], snapshots[0].info
    if assumed := next((each for each in snapshots if each.files[0].detail.units.assumed), None):
        notes.append(
            f"{assumed.files[0].path} states no units. Gadget's usual 10^10 solMass/h and km/s are assumed, and "
            f"{'Mpc' if assumed.length_factor == 1 else 'kpc'}/h, which gives the box a cosmic density."
        )
    if not first.run.omega_matter:
        notes.append(
            f"The files state no cosmology. Their masses give Omega_m = {info.omega_matter:.4g}, "
            "and finders that need it take the universe as flat."
        )
    run = replace(
        first.run,
        box_size=info.box_size,
        length_unit=LENGTH,
        particle_mass=info.particle_mass,
        snapshots=tuple(Snapshot(each.info.snapnum, each.files[0].aexp, each.files[0].zred) for each in snapshots),
    )
    return Inputs({each.info.snapnum: each for each in snapshots}, run, tuple(notes))


def _check_usable(header: Header) -> None:
    content: ParticleFile = header.detail
    if not content.units.cosmological:
        raise InputError(f"{header.path} is not from a cosmological run. `cosmotap ingest` can load its particles.")
    if header.aexp is None:
        raise InputError(
            f"{header.path} has the time {content.time:g}, which is not the scale factor of its redshift "
            f"{content.zred:g}. Mend its header; `cosmotap ingest` can load its particles as they are."
        )
    if reason := why_incomplete(header, DARK_MATTER):
        raise InputError(f"{header.path} is no whole snapshot: {reason}. {_WHOLE_BOXES}")
    if content.unequal_sides or not content.periodic:
        shape = f"a box of {content.sides_text}, which is no cube" if content.unequal_sides else "no periodic box"
        raise InputError(f"{header.path} has {shape}. `cosmotap ingest --not-periodic` can load its particles.")
    lacking = [each for each in (POSITIONS, VELOCITIES, IDS) if not content.find(DARK_MATTER, each)]
    if lacking and content.counts[DARK_MATTER]:
        raise InputError(f"{header.path} has no {' or '.join(lacking)} for its dark matter. Analyse a full snapshot.")


def _snapshot(files: tuple[Header, ...], given_box: float | None) -> InputSnapshot:
    first = files[0]
    content: ParticleFile = first.detail
    count, stored_mass = _count(files), _stored_mass(files)
    stored_box = _stored_box(first, given_box)
    units = content.units
    if not (h := 1 if units.per_h else content.hubble):
        raise InputError(f"{first.path} gives no h, so its lengths cannot be put in Mpc/h. Mend its header.")
    particle_mass = stored_mass * units.mass * h
    if not (length := units.length or length_by_density(particle_mass * count, stored_box)):
        raise InputError(
            f"{first.path} states no units, and its dark matter has no cosmic density in a box of {stored_box:g} "
            f"kpc/h or Mpc/h with masses in 10^10 solMass/h. Check the box. {_WHOLE_BOXES}"
        )
    box_size = float(f"{stored_box * length * h:.12g}")
    omega_dark = density_parameter(particle_mass * count, box_size)
    if content.omega_matter and not _DARK_SHARE[0] < omega_dark / content.omega_matter < _DARK_SHARE[1]:
        raise InputError(
            f"{first.path}: its {count:,} dark matter particles add up to Omega = {omega_dark:.3g}, but its header has "
            f"Omega_m = {content.omega_matter:g}. It may be a zoom run or a cut-out. {_WHOLE_BOXES}"
        )
    in_table = float(np.dot(content.masses, content.totals)) * units.mass * h
    omega_matter = content.omega_matter or max(density_parameter(in_table, box_size), omega_dark)
    omega_lambda = content.omega_lambda if content.omega_matter else 1 - omega_matter
    info = SnapshotInfo(first.snapnum or 0, content.time, box_size, count, particle_mass, omega_matter, omega_lambda)
    velocity_factor = units.velocity * content.time**units.velocity_exponent
    return InputSnapshot(files, info, length * h, velocity_factor, stored_mass)


def _count(files: Sequence[Header]) -> int:
    first = files[0]
    for one, other in pairwise(files):
        if one.chunk == other.chunk or one.chunk_count != other.chunk_count:
            raise InputError(f"{one.path} and {other.path} are both snapshot {one.snapnum}. Name only one of them.")
    count, total = sum(each.detail.counts[DARK_MATTER] for each in files), first.detail.totals[DARK_MATTER]
    if (count - total) % 2**32:
        raise InputError(
            f"{first.path} announces {total:,} dark matter particles, but the snapshot's {len(files)} file(s) hold "
            f"{count:,}. A file is missing or is from another run; copy the snapshot again."
        )
    if not count:
        raise InputError(f"{first.path} has no dark matter (type 1). `cosmotap ingest --part` loads other types.")
    return count


def _stored_mass(files: Sequence[Header]) -> float:
    first = next(header for header in files if DARK_MATTER in header.detail.fields)
    mass: float = first.detail.masses[DARK_MATTER]
    if not mass and first.detail.find(DARK_MATTER, MASSES):
        mass = float(next(dark_matter(first, [MASSES], 1))[1][MASSES][0])
    if not mass > 0:
        raise InputError(f"{first.path} gives no mass for its dark matter. Put it in the header's mass table.")
    return mass


def _stored_box(header: Header, given: float | None) -> float:
    stated: float = header.detail.box_size
    if given is not None and not 0 < given < math.inf:
        raise InputError(f"--box-size is {given:g}. Give the side of the box, in the unit of the file's positions.")
    if not (stated or given):
        raise InputError(f"{header.path} has a box of 0. Give its side with --box-size, in the unit of its positions.")
    if stated and given and not math.isclose(stated, given, rel_tol=1e-4):
        raise InputError(f"{header.path} has a box of {stated:g}, but --box-size is {given:g}. Leave the option out.")
    return stated or given or 0


def _check_sequence(earlier: InputSnapshot, later: InputSnapshot) -> None:
    one, other = earlier.info, later.info
    for words, a, b, tolerance in (
        ("dark matter counts", one.count, other.count, 0),
        ("particle masses", one.particle_mass, other.particle_mass, 1e-4),
        ("boxes", one.box_size, other.box_size, 1e-6),
    ):
        if not math.isclose(a, b, rel_tol=tolerance):
            raise InputError(
                f"{earlier.name} and {later.name} are from different runs: their {words} are {a:.10g} and {b:.10g}. "
                "Analyse them as separate simulations."
            )
    if other.aexp <= one.aexp:
        raise InputError(
            f"{later.name} has a higher number than {earlier.name}, but is not later: their scale factors are "
            f"{other.aexp:g} and {one.aexp:g}. They may be from different runs; if not, rename them in order of time."
        )
