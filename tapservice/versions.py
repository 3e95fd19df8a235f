"""Compares versions of cosmotap."""

import re

from tapservice import __version__


def is_newer(version: str) -> bool:
    """Whether that version of cosmotap is later than this one. It may store what this one would misread or drop."""
    theirs, ours = ([int(number) for number in re.findall(r"\d+", each)[:3]] for each in (version, __version__))
    return theirs > ours
