"""Knows the files that Rockstar and consistent-trees write beside their catalogues."""

import re

from ingest.readers.base import InputFile, helper_file, variant
from ingest.readers.text import line_index
from tapservice.errors import InputError

_CATALOGUES = "Name the catalogues instead: out_*.list, halos_*.bin, tree_*.dat or hlist_*.list."
# The name, the start of some line, and what the file is.
_HELPERS = (
    (r".*", r'"?(?:SCALEFILE|TREE_OUTBASE)"? *= ', "the settings of consistent-trees"),
    (r".*", r'"?(?:FILE_FORMAT|FORCE_RES|OUTBASE)"? *= ', "the settings of Rockstar"),
    (r"profile\.[0-9]+", r"\[Prof\]|\[ *[0-9]+s\]", "a log of Rockstar"),
    (r"timing\.log", r".* started at ", "a log of consistent-trees"),
    (r"(?:cleanup_)?logfile_[0-9]+\.list.*", r"#Links from|#Good halos|.* halo", "a log of consistent-trees"),
)
_BGC2_MAGIC = 0x1234567801010101


def refusal_of(file: InputFile) -> InputError | None:
    """Return the error for a file of these programs that cannot be loaded, or None for any other file."""
    if file.start[4:12] in (_BGC2_MAGIC.to_bytes(8, "little"), _BGC2_MAGIC.to_bytes(8, "big")):
        remedy = "Rockstar's util/bgc2_to_ascii writes its haloes as a list, which can be loaded."
        return variant(file.path, "Rockstar's output", "it is in the format BGC2", remedy)
    if file.lines[:1] == ["#Halo table:"]:
        remedy = "The ids of the haloes' own particles are in halos_*.bin; load those with --part members."
        return variant(file.path, "Rockstar's output", "it has a table of haloes and one of particles", remedy)
    for name, line, what in _HELPERS:
        if re.fullmatch(name, file.path.name) and any(map(re.compile(line).match, file.lines)):
            return helper_file(file.path, what, _CATALOGUES)
    return None


def bookkeeping_of(file: InputFile) -> str:
    """Say why a plain table that consistent-trees wrote is left out of a folder. Return "" for any other file."""
    if line_index(file, r"#TreeRootID (?:ForestID|FileID)\b") is not None:
        return "it is an index of the trees"
    if line_index(file, r"#From scale \S+ to |#Mass_bin T G D |#ID DescID TidalId ") is not None:
        return "it holds the diagnostics of consistent-trees"
    return ""
