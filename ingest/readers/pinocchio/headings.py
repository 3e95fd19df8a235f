"""Reads the names of Pinocchio's files, and the comments that number the columns of its text files."""

import re
from dataclasses import dataclass
from pathlib import Path

from ingest.readers.base import InputFile, damaged, variant
from ingest.readers.glossary import identifier
from ingest.readers.text import numeric_layout
from tapservice.formats.text import Layout

_NAME = re.compile(
    r"pinocchio\.(?:(?P<zred>-?[0-9]+\.[0-9]{4})\.)?(?P<flag>.+)\.(?P<what>\w+)\.out(?:\.(?P<chunk>[0-9]+))?"
    r"(?:\.(?:gz|bz2|xz|zstd?))?"
)
_HEADING = re.compile(r"#\s*(?P<first>[0-9]+)(?:\s*-\s*(?P<last>[0-9]+))?\)\s*(?P<label>.*?)\s*(?:\((?P<unit>.*)\))?")
_COLUMNS = {
    "group id": "group_id",
    "group mass": "mass",
    "initial position": "qx qy qz",
    "final position": "x y z",
    "comoving position": "x y z",
    "velocity": "vx vy vz",
    "number of particles": "npart",
    "true redshift": "redshift",
    "observed redshift": "observed_redshift",
    "peculiar velocity along the line-of-sight": "v_los",
    "index within the tree": "branch",
    "linking list": "next_branch",
    "merged with": "merged_with",
    "mass of halo at merger": "npart",
    "mass of main halo it merges with, at merger": "npart_main",
    "merger redshift": "z_merger",
    "redshift of peak collapse": "z_peak",
    "redshift at which the halo overtakes the minimal mass": "z_appear",
}


@dataclass(frozen=True)
class FileName:
    flag: str = ""  # the RunFlag
    what: str = ""  # "catalog", "mf" and so on
    zred: float | None = None
    chunk: int | None = None


def parse_name(path: Path) -> FileName:
    if not (found := _NAME.fullmatch(path.name)):
        return FileName()
    zred, chunk = found["zred"], found["chunk"]
    return FileName(found["flag"], found["what"], float(zred) if zred else None, int(chunk) if chunk else None)


def read_headings(file: InputFile, format: str, title: int) -> tuple[Layout, bool | None]:
    """Return the layout of the columns listed below the title, and whether their units have h, if any could."""
    names: list[str] = []
    per_h = set()
    for line in filter(str.strip, file.lines[title + 1 :]):
        if not (found := _HEADING.fullmatch(line.strip())):
            break
        first, label = int(found["first"]), found["label"]
        count = int(found["last"] or first) - first + 1
        if first != len(names) + 1 or not 0 < count < 100:
            raise damaged(file.path, format, f"its header lists column {first} after {len(names)} others")
        known = _COLUMNS.get(label.lower(), "").split()
        stem = identifier(label)
        names += known if len(known) == count else [stem] if count == 1 else [f"{stem}_{n}" for n in range(count)]
        if unit := re.fullmatch(r"(?:Msun|Mpc)(/h)?", found["unit"] or ""):
            per_h.add(bool(unit[1]))
    if not names and any(line.strip()[:1].isdecimal() for line in file.lines[title + 1 :]):
        remedy = "To load its values as col1, col2 and so on, add --format whitespace --header-line 0."
        raise variant(file.path, format, "its header does not list its columns", remedy)
    if not names or len(per_h) > 1:
        raise damaged(file.path, format, "its header's list of columns is cut off, or has units with and without h")
    return numeric_layout(file, title, names), per_h.pop() if per_h else None
