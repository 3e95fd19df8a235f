"""Defines the constants that are written along with a result."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Param:
    """A constant that is written along with a result, such as the simulation's h."""

    name: str
    value: float | str
    unit: str = ""
    ucd: str = ""
    description: str = ""
