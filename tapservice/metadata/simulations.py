"""Defines a simulation: its box, cosmology, snapshots, credits and example queries."""

from dataclasses import dataclass, field
from datetime import date, datetime


@dataclass(frozen=True)
class Snapshot:
    """An output time. If only one of `aexp` and `zred` is given, the other is computed."""

    snapnum: int
    aexp: float | None = None
    zred: float | None = None

    def __post_init__(self) -> None:
        if self.aexp is None and self.zred is not None and self.zred > -1:
            object.__setattr__(self, "aexp", 1 / (1 + self.zred))
        elif self.zred is None and self.aexp is not None and self.aexp > 0:
            object.__setattr__(self, "zred", 1 / self.aexp - 1)


@dataclass(frozen=True)
class Example:
    name: str
    query: str
    description: str = ""
    tables: tuple[str, ...] = ()  # names within the simulation


@dataclass(frozen=True)
class Release:
    """Says of a simulation that it is a frozen state of another."""

    simulation: str  # the name that the other has now; it may have been dropped
    label: str
    made: datetime
    note: str = ""
    simulation_doi: str = ""  # the other's, at that time
    withdrawn: datetime | None = None
    reason: str = ""  # for the withdrawal


@dataclass(frozen=True)
class Simulation:
    name: str
    title: str = ""
    description: str = ""
    authors: tuple[str, ...] = ()
    licence: str = ""
    citation: str = ""
    doi: str = ""
    synthetic: bool = False
    box_size: float | None = None
    length_unit: str = ""  # of `box_size`
    hubble: float | None = None  # h
    omega_matter: float | None = None
    omega_lambda: float | None = None
    omega_baryon: float | None = None
    sigma8: float | None = None
    spectral_index: float | None = None
    particle_mass: float | None = None  # in solMass/'littleh'
    snapshots: tuple[Snapshot, ...] = ()  # the catalogue shows these as the table `redshifts`
    examples: tuple[Example, ...] = ()  # shown in place of those made from the tables' roles
    region: tuple[float, ...] = ()  # an excerpt's x0, y0, z0, x1, y1, z1, in the unit of `box_size`
    # While a correction of the box has reached only some tables, there is no `box_size`, and this tells users why.
    box_dispute: str = ""
    orcids: tuple[tuple[str, str], ...] = ()  # one of `authors`, and an ORCID iD such as 0000-0002-1825-0097
    subjects: tuple[str, ...] = ()
    licence_uri: str = ""
    created: date | None = None  # when the data were made
    published: date | None = None  # when they were first made available
    release: Release | None = None  # then `doi` is the release's own, or empty
    loaded: date | None = field(default=None, compare=False)  # when it first entered the catalogue

    @property
    def cited_doi(self) -> str:
        """The DOI to cite: its own, or for a release without one, that of its simulation."""
        return self.doi or (self.release.simulation_doi if self.release else "")
