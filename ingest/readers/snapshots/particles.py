"""Describes one file of a snapshot, in the same terms for all the codes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ingest.readers.arrays import ArrayField
from ingest.readers.code_units import Units, is_scale_factor

DARK_MATTER = 1
POSITIONS, VELOCITIES, IDS, MASSES = "positions", "velocities", "ids", "masses"
WIDTHS = {POSITIONS: 3, VELOCITIES: 3, IDS: 1, MASSES: 1}


@dataclass(frozen=True, kw_only=True)
class ParticleField(ArrayField):
    """One quantity of one type of particle in one file."""

    quantity: str = ""  # POSITIONS, VELOCITIES, IDS, MASSES or nothing
    offset: int = 0  # of its first value, in a binary file
    integer_bytes: int = 0  # if positions are stored as integers whose range spans the box: the size of one


@dataclass(frozen=True, kw_only=True)
class ParticleFile:
    """One file's header and fields. Sequences are indexed by particle type. Numbers are in `units`, or 0 if absent."""

    counts: Sequence[int]
    totals: Sequence[int]  # over the snapshot's files; only the low 32 bits can be trusted
    masses: Sequence[float]
    file_count: int
    time: float  # the scale factor, in a cosmological run
    zred: float
    box_size: float
    units: Units
    hubble: float = 0.0
    omega_matter: float = 0.0
    omega_lambda: float = 0.0
    omega_baryon: float = 0.0
    periodic: bool = True
    unequal_sides: tuple[float, ...] = ()  # of a box that is no cube
    shares: Mapping[int, float] = field(default_factory=dict)  # of the types of which only a random sample was written
    fields: Mapping[int, Sequence[ParticleField]] = field(default_factory=dict)  # of the types that the file holds
    left_out: Mapping[int, Sequence[str]] = field(default_factory=dict)  # the data of a type that no field holds
    pieces: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()

    def find(self, particle_type: int, quantity: str) -> ParticleField | None:
        fields = self.fields.get(particle_type, ())
        return next((each for each in fields if each.quantity == quantity and each.width == WIDTHS[quantity]), None)

    @property
    def aexp(self) -> float | None:
        """The scale factor, if the run has one and the redshift confirms it."""
        return self.time if self.units.cosmological and is_scale_factor(self.time, self.zred) else None

    @property
    def cut_out(self) -> list[int]:
        """The types that the header counts, though the file has nothing of them."""
        return [kind for kind, count in enumerate(self.counts) if count and kind not in self.fields]

    @property
    def sides_text(self) -> str:
        return " by ".join(f"{side:g}" for side in self.unequal_sides)
