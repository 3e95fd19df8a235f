"""Reads what the name of a snapshot's file says: its number, its chunk, and whether it is a by-product."""

import re
from pathlib import Path

_CHUNK_NAME = re.compile(r"(?P<base>.*?)(?:\.(?P<chunk>[0-9]+))?(?P<suffix>\.(?:hdf5|hdf|h5|dat))?", re.DOTALL)
# The codes end a name with three digits or more, which EAGLE follows with the redshift. Any stem may have numbers.
_SNAPSHOT_NUMBERS = r"_([0-9]{3,})(?:_z[0-9]+p[0-9]+)?$", r"(?i)snap[a-z]*[_-]?([0-9]+)", r"_([0-9]+)$"
# The codes write these with the headers and numbers of snapshots, so only the names tell.
_SUBSETS = {
    "-prevmostboundonly": "it holds only particles that were once the most bound of a subhalo",
    "_subbox[0-9]": "it holds only a sub-box",
    "^eagle_subfind_(snip_)?particles_": "it holds only the particles in and near groups",
}
_COPIES = {
    "^bak-": "Gadget-4 has written a newer file in its place",
    "^snap.*_ics_000": "it holds the initial conditions",
}


def chunk_path(path: Path, chunk: int) -> Path:
    """Return the path of one of a snapshot's chunks. `path` is another of its chunks, or their common stem."""
    base, _, suffix = _split_name(path)
    return path.with_name(f"{base}.{chunk}{suffix}")


def chunk_in_name(path: Path) -> int | None:
    return _split_name(path)[1]


def snapshot_in_name(path: Path) -> int | None:
    base = _split_name(path)[0]
    return next((int(found[1]) for pattern in _SNAPSHOT_NUMBERS if (found := re.search(pattern, base))), None)


def why_subset(path: Path) -> str:
    return next((reason for pattern, reason in _SUBSETS.items() if re.search(pattern, path.name)), "")


def why_aside(path: Path) -> str:
    return next((reason for pattern, reason in (_SUBSETS | _COPIES).items() if re.search(pattern, path.name)), "")


def _split_name(path: Path) -> tuple[str, int | None, str]:
    name = _CHUNK_NAME.fullmatch(path.name)
    assert name
    return name["base"], int(name["chunk"]) if name["chunk"] else None, name["suffix"] or ""
