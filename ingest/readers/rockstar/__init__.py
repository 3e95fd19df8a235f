"""Reads Rockstar's catalogues, as text and in binary."""

from ingest.readers.rockstar.text import Rockstar, RockstarAscii, RockstarList

__all__ = ["Rockstar", "RockstarAscii", "RockstarList"]
