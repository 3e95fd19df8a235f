"""Finds the arrays in Gadget-3's unlabelled catalogues, whose build options show only in their sizes and values."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

from ingest.readers.subfind.chunks import GROUPS, MEMBERS, SUBHALOES
from ingest.readers.subfind.stored import StoredArray

FOF_HEADER, SUBFIND_HEADER, IDS_HEADER = "3iqi", "3iq3i", "3iqiI"
_MOST_FILES = 1 << 20
_SAMPLE_ROWS = 256
_SPHERES = "Mean200", "Crit200", "TopHat200"
Layout = dict[str, list[StoredArray]]
_Arrays = list[tuple[str, str, int]]  # names, types and widths, in the file's order


@dataclass(frozen=True)
class Counts:
    order: str
    size: int  # of the header
    files: int
    here: dict[str, int]
    totals: dict[str, int]


def read_counts(start: bytes, header: str) -> Counts | None:
    """Return the counts that begin a file, if they are plausible in either byte order."""
    if len(start) < (size := struct.calcsize(f"<{header}")):
        return None
    found = []
    for order in "<>":
        groups, all_groups, ids, all_ids, files, *more = struct.unpack_from(order + header, start)
        here, totals = {GROUPS: groups, MEMBERS: ids}, {GROUPS: all_groups, MEMBERS: all_ids}
        if header == SUBFIND_HEADER:
            here[SUBHALOES], totals[SUBHALOES] = more
        if 0 < files < _MOST_FILES and all(0 <= here[part] <= totals[part] <= all_ids < 2**44 for part in here):
            found.append(Counts(order, size, files, here, totals))
    return min(found, key=lambda counts: counts.files, default=None)


def _subfind_builds() -> Iterator[dict[str, _Arrays]]:
    for real, ids, has_dispersions, has_types in product(("f4", "f8"), ("u4", "u8"), (False, True), (False, True)):
        groups = [("GroupLen", "i4", 1), ("GroupOffset", "u4", 1), ("GroupMass", real, 1), ("GroupPos", real, 3)]
        groups += [(f"Group_{quantity}_{sphere}", real, 1) for sphere in _SPHERES for quantity in "MR"]
        groups += [(f"Group_VelDisp_{sphere}", real, 1) for sphere in _SPHERES] * has_dispersions
        groups += [("GroupContaminationLen", "i4", 1), ("GroupContaminationMass", real, 1)]
        groups += [("GroupNsubs", "i4", 1), ("GroupFirstSub", "i4", 1)]
        subhaloes = [("Len", "i4", 1), ("Offset", "u4", 1), ("Parent", "i4", 1), ("Mass", real, 1)]
        subhaloes += [(name, real, 3) for name in ("Pos", "Vel", "CM", "Spin")]
        subhaloes += [(name, real, 1) for name in ("VelDisp", "Vmax", "VmaxRad", "HalfmassRad")]
        subhaloes += [("IDMostbound", ids, 1), ("GrNr", "i4", 1), *[("MassType", real, 6)] * has_types]
        yield {GROUPS: groups, SUBHALOES: [(f"Subhalo{name}", kind, width) for name, kind, width in subhaloes]}


def _fof_builds() -> Iterator[dict[str, _Arrays]]:
    always = [("Len", "i4", 1), ("Offset", "u4", 1), ("Mass", "f4", 1), ("Pos", "f4", 3), ("Vel", "f4", 3)]
    always += [("LenType", "i4", 6), ("MassType", "f4", 6)]
    for extras in (), ("SFR",), ("Type",), ("SFR", "Type"), ("SFR", "BHMass", "BHMdot"):
        arrays = [*always, *((name, "i4" if name == "Type" else "f4", 1) for name in extras)]
        yield {GROUPS: [(f"Group{name}", kind, width) for name, kind, width in arrays]}


def layouts(path: Path, counts: Counts) -> Iterator[tuple[Layout, int]]:
    """Yield the layout of each known build, with the size that it gives the file. The smallest comes first."""
    for build in _subfind_builds() if SUBHALOES in counts.here else _fof_builds():
        layout: Layout = {part: [] for part in build}
        offset = counts.size
        for part, arrays in build.items():
            for name, kind, width in arrays:
                dtype = np.dtype(counts.order + kind)
                layout[part].append(StoredArray(name, dtype, width, path=path, offset=offset))
                offset += counts.here[part] * width * dtype.itemsize
        yield layout, offset


def first_rows(layout: Layout, counts: Counts, format: str, *names: str) -> dict[str, np.ndarray]:
    """Return the beginnings of those of the named arrays that have rows."""
    return {
        each.name: each.read(format, 0, min(counts.here[part], _SAMPLE_ROWS))
        for part, arrays in layout.items()
        for each in arrays
        if each.name in names and counts.here[part]
    }


def is_consistent(layout: Layout, counts: Counts, format: str) -> bool:
    """Tell whether the integers that follow the optional arrays are what they should be. Sizes alone can coincide."""
    names = "GroupLen", "GroupNsubs", "GroupFirstSub", "GroupType", "SubhaloLen", "SubhaloGrNr"
    rows = {name: values.astype(np.int64) for name, values in first_rows(layout, counts, format, *names).items()}
    checks = [rows[name] > 0 for name in ("GroupLen", "SubhaloLen") if name in rows]
    # A small integer looks like a subnormal float, and a float like a huge integer.
    for rates in first_rows(layout, counts, format, "GroupSFR").values():
        checks.append((rates == 0) | (rates >= np.finfo(np.float32).tiny))
    if "GroupType" in rows:
        checks.append(np.abs(rows["GroupType"]) < 2**23)
    if "GroupNsubs" in rows:
        number, first = rows["GroupNsubs"], rows["GroupFirstSub"]
        checks += [number >= 0, number <= rows["GroupLen"]]
        number, first = number[number > 0], first[number > 0]
        checks += [first + number <= counts.totals[SUBHALOES], np.diff(first) == number[:-1]]
    if "SubhaloGrNr" in rows:
        groups = rows["SubhaloGrNr"]
        checks += [np.diff(groups, prepend=0) >= 0, groups < counts.totals[GROUPS]]
    return all(check.all() for check in checks)
