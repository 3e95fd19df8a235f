"""Follows the links of `forest.h5`, in which uchuutools lists the files that hold a run's forests."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ingest.readers.base import damaged
from ingest.readers.hdf5_attributes import attr_number


@dataclass(frozen=True)
class Container:
    pieces: tuple[Path, ...]
    rows: int
    groups: tuple[str, ...]  # those that hold a piece themselves, as after the files were merged into one


def is_container(root: Any) -> bool:
    return {"Nfiles", "TotNforests", "TotNhalos"} <= root.attrs.keys()


def read_container(root: Any, path: Path, format: str) -> Container:
    import h5py

    links = {name: root.get(name, getlink=True) for name in root if re.fullmatch(r"File[0-9]+", name)}
    pieces = {_target(path, link.filename) for link in links.values() if isinstance(link, h5py.ExternalLink)}
    groups = tuple(name for name, link in links.items() if isinstance(link, h5py.HardLink))
    if (found := len(pieces) + len(groups)) != (count := attr_number(root.attrs, "Nfiles")) or not found:
        raise damaged(path, format, f"it declares {count:g} files, but has links to {found}")
    in_order = sorted(pieces, key=lambda piece: (piece_number(piece) or 0, piece))
    return Container(tuple(in_order), int(attr_number(root.attrs, "TotNhalos")), groups)


def _target(container: Path, name: str) -> Path:
    """A link has the path that the converter was given, which HDF5 itself follows only from where that was run."""
    places = container.parent / Path(name).name, container.parent / name
    return next((place for place in places if place.exists()), places[0])


def piece_number(path: Path) -> int | None:
    found = re.search(r"_([0-9]+)\.(?:h5|hdf5)$", path.name)
    return int(found[1]) if found else None


def piece_count(path: Path) -> int | None:
    """Return the number of files in the container that is beside this one, and named like it."""
    import h5py

    stem = path.stem.rpartition("_")[0]
    for name in f"{stem}{path.suffix}", f"{stem}_info{path.suffix}":  # Uchuu's releases use the second
        with suppress(OSError, KeyError, RuntimeError, ValueError), h5py.File(path.parent / name, "r") as root:
            if is_container(root):
                return int(attr_number(root.attrs, "Nfiles"))
    return None
