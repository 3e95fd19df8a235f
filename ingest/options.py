"""Defines and checks the options of a load, which come from the command line or a TOML description."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from ingest import meaning_options
from tapservice.errors import InputError
from tapservice.formats.text.options import DEFAULT_OPTIONS, TextOptions
from tapservice.metadata import Simulation
from tapservice.metadata.names import checked_name
from tapservice.space.curves import CURVES
from tapservice.store.draft import check_choice
from tapservice.units import to_vounit

TIMES = ("aexp", "zred")


@dataclass(frozen=True)
class Options:
    format: str | None = None
    part: str | None = None
    text: TextOptions = DEFAULT_OPTIONS
    box_size: float | None = None
    periodic: bool = True
    curve: str | None = None
    snapnum: int | None = None
    snapnum_from_names: bool = False
    strip_prefixes: bool = False
    roles: Mapping[str, str] = field(default_factory=dict)  # an empty name means that no column has the role
    times: Mapping[str, str] = field(default_factory=dict)  # one of TIMES -> column, likewise
    ids_restart: bool = False
    across_gaps: bool = False
    sample: float | None = None
    renumber: bool = False
    append: bool = False
    replace: bool = False
    access: str | None = None
    shards: tuple[str, ...] = ()
    kind: str | None = None  # `meaning_options` parses this and the next three
    mass_definition: str | None = None
    no_host: str | None = None
    completeness: str | None = None
    comoving: tuple[str, ...] = ()  # columns of lengths
    physical: tuple[str, ...] = ()
    storage: str | None = field(default=None, kw_only=True)  # None: auto, or as the table appended to or replaced
    # The rest comes only from a description.
    rename: Mapping[str, str] = field(default_factory=dict)
    expressions: Mapping[str, str] = field(default_factory=dict)
    keep: tuple[str, ...] | None = None  # names of columns or arrays, or patterns with *; also from --keep
    units: Mapping[str, str] = field(default_factory=dict)  # also from --unit, whose names are as for `keep`
    simulation: Simulation | None = None
    needs_box: bool = True  # if not, positions whose box is unknown load without one

    def __post_init__(self) -> None:
        if self.box_size is not None and not 0 < self.box_size < math.inf:
            raise InputError(f"--box-size is {self.box_size}, but the side of a box is a positive number.")
        if not self.periodic and (self.box_size or self.curve):
            raise InputError("--not-periodic says that there is no box, so leave out --box-size and --curve.")
        if self.curve not in (None, *CURVES):
            raise InputError(f"There is no curve {self.curve}. Choose {' or '.join(CURVES)}.")
        if self.snapnum is not None and not 0 <= self.snapnum < 2**15:
            raise InputError(f"--snapnum is {self.snapnum}, but snapshots run from 0 to {2**15 - 1}.")
        if self.snapnum is not None and self.snapnum_from_names:
            raise InputError("Give --snapnum or --snapnum-from-names, not both.")
        if self.sample is not None and not 0 < self.sample <= 1:
            raise InputError(f"--sample is {self.sample}, but it is the fraction to keep, such as 0.01.")
        if self.access is not None and not self.access.strip():
            raise InputError("--access is empty. Give public, registered or the name of a group.")
        check_choice(self.storage)
        if self.append and self.replace:
            raise InputError("Give --append or --replace, not both.")
        if both := {*map(str.lower, self.comoving)} & {*map(str.lower, self.physical)}:
            raise InputError(f"{min(both)} is in --comoving and in --physical. Leave it out of one.")
        for name, unit in self.units.items():
            if to_vounit(unit) is None:
                raise InputError(f"--unit {name}: {unit!r} is not a known unit. Write it like km/s or '1e10 Msun/h'.")
        for key, text in self.stated.items():
            try:
                meaning_options.parse(key, text)
            except InputError as error:
                raise InputError(f"--{key.replace('_', '-')}: {error}") from None

    @property
    def stated(self) -> dict[str, str]:
        """The options that say what the table means, where they were given."""
        return {key: text for key in meaning_options.KEYS if (text := getattr(self, key)) is not None}


def split_name(name: str) -> tuple[str, str]:
    simulation, dot, table = name.partition(".")
    if not dot:
        raise InputError(f"Name the table as SIMULATION.TABLE, such as myrun.halos, before the files; not as {name!r}.")
    return checked_name(simulation, "simulation"), checked_name(table, "table")
