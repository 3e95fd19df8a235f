"""Knows those of AHF's files that are not read as tables, and says what each is."""

import re

from ingest.readers.ahf.parameters import LOGO
from ingest.readers.base import InputFile, helper_file, variant
from tapservice.errors import InputError

_NAME_HALOS = "Name the *.AHF_halos files."
_HELPERS = {
    "substructure": ("AHF's list of each halo's subhaloes", f"The column hostHalo says the same. {_NAME_HALOS}"),
    "halos.geom": ("AHF's drawing of its haloes", _NAME_HALOS),
    "centres": ("AHF's list of the places where it looked for haloes", _NAME_HALOS),
    "mass": ("AHF's list of its haloes' masses", _NAME_HALOS),
    "fpos": ("an index into *.AHF_particles", "Name that file."),
    r"\w+_info": ("AHF's list of the columns of a binary file", _NAME_HALOS),
}
_OWN_SCRIPT = "To publish it, write its rows as CSV with the id of their halo."
_UNREAD = {
    "disks": ("it has each halo's line of the catalogue between the rows of its profile", _OWN_SCRIPT),
    r"particlesSTARDUST\w*": ("it lists stars for the program STARDUST", _OWN_SCRIPT),
    r"\w+_bin": ("it is binary", "Build AHF without -DAHFbinary, so that it writes text."),
}


def refusal(file: InputFile) -> InputError | None:
    if any(map(LOGO.match, file.lines[:12])):
        return helper_file(file.path, "a log of AHF's", f"It is read with the catalogues beside it. {_NAME_HALOS}")
    if not (found := re.search(r"\.AHF_(.*?)(?:\.(?:gz|bz2|xz|zstd?))?$", file.path.name)):
        return None
    for kind, words in _HELPERS.items():
        if re.fullmatch(kind, found[1]):
            return helper_file(file.path, *words)
    for kind, words in _UNREAD.items():
        if re.fullmatch(kind, found[1]):
            return variant(file.path, "AHF's output", *words)
    return None
