"""Defines what a table's rows mean. A reader or the TOML file sets this once, and nothing guesses it afterwards."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Literal


class TableKind(StrEnum):
    HALOES = "haloes"
    PARTICLES = "particles"
    PROFILES = "profiles"  # a row for each shell of each halo
    MEMBERS = "members"  # which particle is in which halo
    GALAXIES = "galaxies"
    OTHER = "other"


@dataclass(frozen=True)
class MassDefinition:
    """What the column with the role `mass` measures."""

    kind: Literal["virial", "critical", "mean", "fof", "bound"]  # "bound": all that is bound to a subhalo
    value: float | None = None  # the overdensity for "critical" and "mean", and the linking length for "fof"
    assumed: bool = False  # nothing states the definition, so the usual one is assumed


@dataclass(frozen=True)
class NoHost:
    """How the column with the role `host` says that a halo is distinct. NULL always says so."""

    negative: bool = True
    zero: bool = False
    own_id: bool = False


@dataclass(frozen=True)
class Completeness:
    """How much of the box's contents a table holds."""

    kind: Literal["whole", "sample", "fragment", "region"] = "whole"  # "whole" unless something shows otherwise
    fraction: float | None = None  # of the rows, or for "region" of the volume, where it is known
    reason: str = ""  # for users, to follow a colon: "its files hold 1,593 of 4,371,211 rows"

    @property
    def is_whole(self) -> bool:
        return self.kind == "whole"
