"""Serves cosmological simulations through the Virtual Observatory's Table Access Protocol (TAP)."""

import re

__version__ = "0.1.0"


def is_newer(version: str) -> bool:
    """Whether that version of cosmotap is later than this one. It may store what this one would misread or drop."""
    theirs, ours = ([int(number) for number in re.findall(r"\d+", each)[:3]] for each in (version, __version__))
    return theirs > ours
