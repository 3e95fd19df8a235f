"""Finds what a master file or a piece of SAGE's output holds, in either of two layouts.

sage-model writes a dataset for each property in `Snap_63`, and its master links `Core_0` to a whole piece. Mimic, like
the SAGE it came from, writes records in `Snap063/Galaxies`, and its master links `Snap063/File000/Galaxies` to them.
"""

import os
import re
from collections import ChainMap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ingest.readers.base import Header, damaged
from ingest.readers.code_units import MPC_IN_CM, SOLAR_MASS_IN_G, Units, rounded_unit
from ingest.readers.hdf5 import open_file
from ingest.readers.hdf5_attributes import attr_number, attr_text
from ingest.readers.runs import snapshot_at
from tapservice.errors import InputError
from tapservice.metadata import Simulation, Snapshot

FORMAT = "sage-hdf5"
_GROUPS = "RunProperties", "Header/Simulation", "Header/Runtime", "Header/Misc"
_COUNTS = "num_gals", "TotHalosPerSnap", "TotGalaxies"


@dataclass(frozen=True)
class Block:
    """The galaxies of one snapshot in one piece."""

    path: Path
    name: str  # of the group or the dataset in that file
    chunk: int | None
    snapnum: int | None = None  # None for all the snapshots below `name`
    rows: int | None = None  # as the master counts them


@dataclass(frozen=True)
class Output:
    blocks: tuple[Block, ...]
    units: Units | None  # None if no file states them
    volume: float | None  # the share of the box that the whole run processed, if that is stated
    chunk_count: int | None
    fields: Mapping[str, tuple[str, str]]  # the unit and the description of each, in later versions of Mimic


def numbered(group: Any, pattern: str) -> dict[int, str]:
    found = (re.fullmatch(pattern + "([0-9]+)", name) for name in group if isinstance(name, str))
    return dict(sorted((int(each[1]), each[0]) for each in found if each))


def stated_rows(item: Any) -> int | None:
    return next((int(attr_number(item.attrs, name)) for name in _COUNTS if name in item.attrs), None)


def is_sage(root: Any) -> bool:
    if "Header/Runtime" in root and (numbered(root, "Core_") or numbered(root, "Snap_")):
        return True
    if "TreeInfo" in root and numbered(root, "Snap_"):
        return True
    groups = [root[name] for name in numbered(root, "Snap").values()]
    return any(hasattr(each, "keys") and ("Galaxies" in list(each) or numbered(each, "File")) for each in groups)


def read_file(path: Path, root: Any) -> Header:
    """Return the header of a master, or of a piece with what the master beside it says."""
    if blocks := tuple(_linked_blocks(path, root)):
        pieces = tuple(dict.fromkeys(block.path for block in blocks if block.path != path))
        return replace(_header(path, root, blocks), pieces=pieces)
    name = re.fullmatch(r"(.+)_([0-9]{1,5})(\.\w+)", path.name)
    chunk = int(name[2]) if name else None
    if numbered(root, "Snap_"):
        return replace(_header(path, root, (Block(path, "/", chunk),)), chunk=chunk)
    blocks = tuple(Block(path, f"{group}/Galaxies", chunk, n) for n, group in numbered(root, "Snap").items())
    if name and (master := path.with_name(name[1] + name[3])).is_file():
        with open_file(Header(master, FORMAT)) as other:
            linked = tuple(block for block in _linked_blocks(master, other) if block.path.name == path.name)
            if linked:
                header = _header(master, other, linked)
                return replace(header, path=path, chunk=linked[0].chunk)
    return replace(_header(path, root, blocks), chunk=chunk)


def _linked_blocks(path: Path, root: Any) -> Iterator[Block]:
    attrs = _attributes(root)
    if cores := numbered(root, "Core_"):
        _check_count(path, "cores", len(cores), attr_number(attrs, "num_cores"))
    for chunk, name in cores.items():
        yield Block(*_target(path, root, name), chunk)
    snapshots = numbered(root, "Snap")
    for snapnum, group in snapshots.items():
        if files := numbered(root[group], "File"):
            _check_count(path, "snapshots", len(snapshots), attr_number(attrs, "NumOutputs"))
            if _has_piece_for_each_tree_file(attrs):
                _check_count(path, "files", len(files), _tree_files(attrs))
        for chunk, name in files.items():
            yield Block(
                *_target(path, root, f"{group}/{name}/Galaxies"), chunk, snapnum, stated_rows(root[group][name])
            )


def _check_count(path: Path, what: str, found: int, stated: float) -> None:
    if found < stated:
        raise damaged(path, FORMAT, f"it counts {stated:g} {what}, but lists {found}")


def _has_piece_for_each_tree_file(attrs: Mapping[str, Any]) -> bool:
    """Mimic divides other kinds of trees than LHaloTree's as it likes."""
    return "LastFile" in attrs and "lhalo" in (attr_text(attrs, "TreeType") or "lhalo")


def _tree_files(attrs: Mapping[str, Any]) -> float:
    return attr_number(attrs, "LastFile") - attr_number(attrs, "FirstFile") + 1


def _target(path: Path, root: Any, name: str) -> tuple[Path, str]:
    """Follow a link by hand: HDF5 would also look in the working directory, and might find another run's file."""
    link = root.get(name, getlink=True)
    if not hasattr(link, "filename"):
        return path, name
    target = Path(os.path.normpath(path.parent / link.filename))
    beside = path.with_name(target.name)
    return beside if beside.is_file() else target, link.path


def check_present(header: Header) -> None:
    if missing := [piece for piece in header.pieces if not piece.is_file()]:
        others = f", like {len(missing) - 1} more of its pieces" * (len(missing) > 1)
        raise InputError(
            f"{header.path} takes its galaxies from {missing[0]}, which is missing{others}. Copy it there. To load "
            "only the pieces that you have, name those and not this file."
        )


def _attributes(root: Any) -> Mapping[str, Any]:
    return ChainMap(*(root[name].attrs for name in _GROUPS if name in root))


def _header(path: Path, root: Any, blocks: tuple[Block, ...]) -> Header:
    attrs = _attributes(root)
    sizes = [attr_number(attrs, f"Unit{name}") for name in ("Length_in_cm", "Mass_in_g", "Velocity_in_cm_per_s")]
    units = None
    if all(size > 0 for size in sizes):
        length, mass, velocity = map(rounded_unit, np.divide(sizes, (MPC_IN_CM, SOLAR_MASS_IN_G, 1e5)).tolist())
        units = Units(length, mass, velocity)
    run = Simulation(
        "",
        box_size=attr_number(attrs, "box_size", "BoxSize") or None,
        length_unit=units.length_text if units else "",
        hubble=attr_number(attrs, "hubble_h", "Hubble_h") or None,
        omega_matter=attr_number(attrs, "omega_matter", "Omega") or None,
        omega_lambda=attr_number(attrs, "omega_lambda", "OmegaLambda") or None,
        particle_mass=(attr_number(attrs, "particle_mass", "PartMass") * units.mass or None) if units else None,
        snapshots=tuple(_snapshots(root)),
    )
    all_files = attr_number(attrs, "num_simulation_tree_files", "NumSimulationTreeFiles")
    volume = _tree_files(attrs) / all_files if all_files > 0 and "LastFile" in attrs else None
    # Mimic numbers a piece like its file of trees.
    last = [chunk for group in numbered(root, "Snap").values() for chunk in numbered(root[group], "File")]
    last += [int(attr_number(attrs, "LastFile"))] if _has_piece_for_each_tree_file(attrs) else []
    count = attr_number(attrs, "num_cores") or max(last, default=-1) + 1
    output = Output(blocks, units, volume, int(count) if 0 < count < 2**16 else None, _stated_fields(root))
    return Header(path, FORMAT, run, chunk_count=output.chunk_count, detail=output, table_name="galaxies")


def _stated_fields(root: Any) -> dict[str, tuple[str, str]]:
    places = (f"{group}/FieldMetadata" for group in ("RunProperties", *numbered(root, "Snap").values()))
    rows = next((root[place][: 2**12] for place in places if place in root), ())
    texts = ([row[key].decode(errors="replace") for key in ("field_name", "units", "description")] for row in rows)
    return {name: (unit, description) for name, unit, description in texts}


def _snapshots(root: Any) -> Iterator[Snapshot]:
    if "Header/output_snapshots" in root and "Header/snapshot_redshifts" in root:
        redshifts = root["Header/snapshot_redshifts"][: 2**15]
        for snapnum in sorted(root["Header/output_snapshots"][: 2**15].tolist()):
            yield snapshot_at(snapnum, zred=float(redshifts[snapnum]))
        return
    for snapnum, group in numbered(root, "Snap_?").items():
        stored = [np.ravel(value)[0] for name, value in root[group].attrs.items() if name in ("Redshift", "redshift")]
        # Going through text keeps a float32 from gaining spurious digits as a double.
        yield snapshot_at(snapnum, zred=float(str(stored[0])) if stored else None)
