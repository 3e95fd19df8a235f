"""Defines how a format ties its tables to others of the same run. The catalogue makes foreign keys of that."""

from dataclasses import dataclass

PARTICLES = "particles"  # the subject of every table of particles that have ids


@dataclass(frozen=True)
class Reference:
    """A column that names a row of another table, in the same snapshot."""

    column: str
    subject: str  # that of the other table
    description: str
    target_column: str = ""  # by default its id


@dataclass(frozen=True)
class Relations:
    subject: str = ""  # what the table's rows are: "subfind-groups"
    references: tuple[Reference, ...] = ()
    # Where its first file lay, to tell two runs of one finder apart.
    folder_digest: str = ""
    file_name: str = ""
