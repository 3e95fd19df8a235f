"""Turns bound trees into SQL. Each engine has a dialect."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Dialect:
    name: str
