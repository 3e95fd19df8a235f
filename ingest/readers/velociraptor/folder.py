"""Knows the files that VELOCIraptor writes beside `*.properties`."""

import re
from pathlib import Path

from ingest.readers.base import HelperFileError, InputFile, helper_file, variant
from ingest.readers.hdf5 import has_paths

_NAME = re.compile(
    r"(?P<stem>.+)\.(?P<kind>properties|catalog_(?:groups|SOlist|part(?:icles|types)(?:\.unbound)?)|hierarchy|profiles"
    r"|configuration|siminfo|units)(?P<chunk>\.[0-9]+)?(?P<ending>\.hdf5|\.h5)?"
)
_SETTINGS = {"configuration": b"Particle_search_type", "siminfo": b"Cosmological_Sim", "units": b"Length_unit_to_kpc"}
_UNREAD = {
    "hierarchy": "list of each halo's direct parent",
    "profiles": "file of radial profiles",
    "catalog_SOlist": "list of the particles in spheres round haloes",
}
_LARGEST_SETTINGS = 1 << 16


def beside(path: Path, kind: str) -> Path | None:
    """Return the file of this kind that belongs to the same snapshot and chunk, if it is there."""
    if not (name := _NAME.fullmatch(path.name)):
        return None
    if kind in _SETTINGS:
        other = path.with_name(f"{name['stem'].removesuffix('.sublevels')}.{kind}")
    else:
        other = path.with_name(f"{name['stem']}.{kind}{name['chunk'] or ''}{name['ending'] or ''}")
    return other if other.is_file() else None


def read_settings(path: Path) -> dict[str, float]:
    """Return the numbers in a `.siminfo` file."""
    with path.open(errors="replace") as file:
        lines = re.findall(r"(?m)^(\w+) *: *(-?[0-9]+\.?[0-9]*(?:e[-+]?[0-9]+)?)\s", file.read(_LARGEST_SETTINGS))
    return {name: float(value) for name, value in lines}


def refusal(file: InputFile) -> Exception | None:
    """Say why the file gives no table, if it is one of VELOCIraptor's but not its properties in HDF5."""
    if re.match(rb"[0-9]+ [0-9]+\r?\n[0-9]+ [0-9]+\r?\nID\(1\) ", file.start):
        remedy = "Load it as a plain table, without units, with --format whitespace --header-line 3."
        return variant(file.path, "VELOCIraptor's properties", "it is text, and only HDF5 is read", remedy)
    if file.start[28:31] == b"ID\0" and file.start[68:74] == b"ID_mbp":
        remedy = "Run VELOCIraptor again with Binary_output=2, which writes HDF5."
        return variant(file.path, "VELOCIraptor's properties", "it is plain binary, and only HDF5 is read", remedy)
    kind = name["kind"] if (name := _NAME.fullmatch(file.path.name)) else "properties"
    if kind in _SETTINGS:
        what = "VELOCIraptor's record of its settings"
        is_known = _SETTINGS[kind] in file.start or beside(file.path, "properties")
        return helper_file(file.path, what, "Name only the *.properties files.") if is_known else None
    # Text and binary lists are bare numbers, so only their names and neighbours tell what they are.
    if kind == "properties" or not (has_paths(file, "File_id") or beside(file.path, "properties")):
        return None
    if kind in _UNREAD:
        remedy = " Its datasets load as a plain table with --format hdf5." * (file.hdf5 is not None)
        return HelperFileError(f"{file.path} is VELOCIraptor's {_UNREAD[kind]}, which has no reader.{remedy}")
    remedy = "For members, name the *.properties files, in HDF5, with --part members."
    return helper_file(file.path, "one of VELOCIraptor's lists of members", remedy)
