"""Says what the columns of consistent-trees mean, in whichever container they come."""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from ingest.readers.glossary import find_columns, identifier
from ingest.readers.masses import ASSUMED_VIRIAL
from ingest.readers.rockstar.columns import RockstarGlossary, without_placeholders
from ingest.readers.runs import snapshot_at
from ingest.source import Links, Source
from tapservice.errors import InputError
from tapservice.metadata import Simulation

GLOSSARY = RockstarGlossary("consistent_trees", "rockstar")
ROLES = {
    "id": "id",
    "descendant": "desc_id",
    "host": "pid upid",
    "mass": "Mvir",
    "snapshot": "Snap_num Snap_idx",
    "x": "x",
    "y": "y",
    "z": "z",
}


def own_descriptions(header: Iterable[str]) -> dict[str, str]:
    """Return what the header's lines say of columns, by their identifiers in lower case."""
    # A line about several columns, such as "X/Y/Z: ...", says less about each than the glossary does.
    lines = (re.fullmatch(r"#(\S+): (.+)", line.strip()) for line in header)
    return {identifier(line[1]).lower(): " ".join(line[2].split()) for line in lines if line}


def with_meaning(source: Source, ids_restart: bool = False) -> Source:
    found = find_columns(source.columns, {"flag": "mmp", "mass": "Mvir"})
    # The mass has this name whichever one the halo finder gave.
    masses = {found["mass"]: ASSUMED_VIRIAL} if "mass" in found else {}
    return replace(without_placeholders(source), links=Links(ids_restart, found.get("flag")), masses=masses)


class SnapshotTimes:
    """Collects the scale factor of each snapshot from rows, which must agree."""

    def __init__(self) -> None:
        self._found: dict[int, tuple[float, Path]] = {}

    def add(self, path: Path, snapnums: pa.Array, scales: pa.Array) -> None:
        rows = pa.table([snapnums, scales], names=["snapnum", "scale"]).drop_null()
        pairs = rows.group_by(rows.column_names, use_threads=False).aggregate([])
        for snapnum, value in zip(*(column.to_numpy() for column in pairs.columns), strict=True):
            aexp = float(str(value))  # as printed, also where it is held as float32
            known, earlier = self._found.setdefault(int(snapnum), (aexp, path))
            if abs(known - aexp) > 1e-4:
                raise InputError(
                    f"Snapshot {int(snapnum)} has the scale factor {known:g} in {earlier}, but {aexp:g} in {path}. "
                    "Either a file is damaged, or they are from different runs."
                )

    def run(self) -> Simulation:
        return Simulation("", snapshots=tuple(snapshot_at(n, aexp) for n, (aexp, _) in sorted(self._found.items())))
