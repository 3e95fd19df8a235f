"""Sorts AHF's files into snapshots by their names, PREFIX[.RANK].zREDSHIFT.AHF_KIND, and numbers the snapshots."""

import os
import re
import time
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

from ingest.readers.runs import LARGEST_SNAPNUM

TREE_KINDS = ("croco", "mtree", "mtree_idx")  # from the one that says most
REDSHIFT_ROUNDING = 5.1e-4  # a name has the redshift to three places
_REDSHIFT = r"z(?P<z>(?:-0|[0-9]+)\.[0-9]+)"  # a run that ends just after a = 1 may print z-0.000
_NAME = re.compile(
    rf"(?P<prefix>.*?)(?:(?:\.(?P<rank>[0-9]{{4}})(?=\.z))?\.?{_REDSHIFT})?"
    r"(?:\.AHF|(?=_mtree|_croco))_(?P<kind>halos|profiles|particles|mtree_idx|mtree|croco)(?P<suffix>(?:\.\w+)*)"
)
_PACKED = ("", ".gz", ".bz2", ".xz", ".zst", ".zstd")
_SNAP = re.compile(r"snap(?:shot|dir)?_?([0-9]+)")
_DIGITS = re.compile(r"[0-9]+")
_SEPARATE = re.compile(r"(?<![^._-])[0-9]{2,}(?![^._-])")
_SETTLED_SECONDS = 2  # a folder's time of change is coarse, so a newer one may change again without showing it


@dataclass(frozen=True)
class Name:
    path: Path
    prefix: str
    rank: int | None  # of the MPI task that wrote it
    zred: float | None
    kind: str


@dataclass(eq=False)
class Output:
    """The files of one snapshot."""

    folder: Path
    prefix: str
    zred: float | None
    files: dict[str, dict[int | None, Path]] = field(default_factory=dict)  # by kind and rank, in order
    logs: tuple[Path, ...] = ()
    empty: set[Path] = field(default_factory=set)  # those of later ranks that found no haloes
    snapnum: int | None = None
    by_time: bool = False  # its number is its place among the snapshots beside it, since its name has none
    series: list["Output"] = field(default_factory=list)  # the run's snapshots that have haloes, from the earliest
    earlier: "Output | None" = None
    later: "Output | None" = None

    @property
    def tree_files(self) -> list[Path]:
        return [path for kind in TREE_KINDS for path in self.files.get(kind, {}).values()]


def parse_name(path: Path) -> Name | None:
    if not (found := _NAME.fullmatch(path.name)):
        return None
    rank, zred = found["rank"], found["z"]
    return Name(path, found["prefix"], int(rank) if rank else None, float(zred) if zred else None, found["kind"])


def kind_in_name(path: Path) -> str:
    return name.kind if (name := parse_name(path)) else ""


def states_snapnum(path: Path) -> bool:
    return bool(_SNAP.search(path.name))


def output_of(path: Path) -> tuple[Output, int | None]:
    """Return a file's snapshot and its rank. A file that was renamed or copied stands alone."""
    path = path.absolute()
    folders = _folders(path.parent)
    changes = tuple(folder.stat().st_mtime for folder in folders)
    index = _index if time.time() - max(changes) > _SETTLED_SECONDS else _index.__wrapped__
    if found := index(folders, changes).get(path):
        return found
    redshift, number = re.search(rf"{_REDSHIFT}\.AHF_", path.name), _SNAP.search(path.name)
    zred = float(redshift[1]) if redshift else None
    return Output(path.parent, path.name, zred, snapnum=int(number[1]) if number else None), None


def _listed(folder: Path) -> list[str]:
    try:
        return sorted(os.listdir(folder))  # noqa: PTH208
    except OSError:
        return []


def _folders(folder: Path) -> tuple[Path, ...]:
    """Return the folders of a run's snapshots, which is only this one unless it is called like snapdir_010."""
    if not _SNAP.search(folder.name):
        return (folder,)
    alike = (name for name in _listed(folder.parent) if _SNAP.sub("", name) == _SNAP.sub("", folder.name))
    return tuple(sorted({folder, *filter(Path.is_dir, (folder.parent / name for name in alike))}))


@lru_cache(maxsize=4)
def _index(folders: tuple[Path, ...], changes: tuple[float, ...]) -> dict[Path, tuple[Output, int | None]]:
    index: dict[Path, tuple[Output, int | None]] = {}
    for folder in folders:
        listed = _listed(folder)
        logs = defaultdict(list)
        for entry in listed:
            if found := re.fullmatch(r"(.*)\.(?:log|parameter)", entry):
                # With MPI each task has a log, and the first serves.
                for prefix in {found[1], re.sub(r"\.0+$", "", found[1])}:
                    logs[prefix].append(folder / entry)
        outputs: dict[tuple[str, float | None], Output] = {}
        for name in sorted(_names(folder, listed), key=lambda name: name.kind in TREE_KINDS):
            key = name.prefix, name.zred
            output = outputs.get(key) or _named_by_tree(name, outputs.values())
            output = output or outputs.setdefault(key, Output(folder, *key, logs=tuple(logs[name.prefix])))
            output.files.setdefault(name.kind, {}).setdefault(name.rank, name.path)
            index[name.path] = output, name.rank
    alike = defaultdict(list)
    for output in dict.fromkeys(output for output, _ in index.values()):
        output.empty = _of_empty_ranks(output)
        alike[_DIGITS.sub("0", output.prefix)].append(output)
    for group in alike.values():
        for series in _numbered_series(group):
            _put_in_order(series)
    return index


def _of_empty_ranks(output: Output) -> set[Path]:
    """Return the empty tables of ranks that found no haloes. One that is empty beside a full one was badly copied."""
    tables = [output.files.get(kind, {}) for kind in ("halos", "profiles")]
    ranks = ([each[rank] for each in tables if rank in each] for rank in {*tables[0], *tables[1]} if rank)
    return {
        path for paths in ranks if all(each.is_file() and not each.stat().st_size for each in paths) for path in paths
    }


def _names(folder: Path, listed: list[str]) -> list[Name]:
    """Parse the names. Without a file of rank 0 beside it, the number in `run.0128.z0.000` is not a rank."""
    known = (entry for entry in listed if (found := _NAME.fullmatch(entry)) and found["suffix"] in _PACKED)
    names = [name for entry in known if (name := parse_name(folder / entry))]
    has_first = {(name.prefix, name.zred) for name in names if name.rank == 0}
    has_others = {(name.prefix, name.zred) for name in names if name.rank}
    counts_snapshots = {prefix for prefix, _ in has_others - has_first}
    ranked = {key for key in has_first if key in has_others or key[0] not in counts_snapshots}
    return [
        name
        if name.rank is None or (name.prefix, name.zred) in ranked
        else replace(name, prefix=f"{name.prefix}.{name.rank:04}", rank=None)
        for name in names
    ]


def _named_by_tree(name: Name, outputs: Iterable[Output]) -> Output | None:
    """Find the snapshot of a file such as snap_010_mtree: MergerTree lets its user choose any prefix."""
    if name.kind not in TREE_KINDS:
        return None
    fitting = [each for each in outputs if "halos" in each.files and name.zred in (None, each.zred)]
    found = [each for each in fitting if each.prefix.rstrip("._") == name.prefix.rstrip("._")]
    if not found and (number := _SNAP.fullmatch(name.prefix)):
        found = [each for each in fitting if (own := _SNAP.search(each.prefix)) and int(own[1]) == int(number[1])]
    return found[0] if len(found) == 1 else None


def _numbered_series(group: list[Output]) -> Iterable[list[Output]]:
    """Number snapshots whose prefixes differ only in digits, and split them into runs by their other numbers."""
    fields = zip(*(_DIGITS.findall(each.prefix) for each in group), strict=True)
    varying = [place for place, values in enumerate(fields) if len(set(values)) > 1]
    runs = defaultdict(list)
    for output in group:
        prefix, in_folder = output.prefix, _SNAP.search(output.folder.name)
        if stated := _SNAP.search(prefix):
            start, end = stated.span(1)
        elif varying:
            start, end = list(_DIGITS.finditer(prefix))[varying[-1]].span()
        else:
            separate = [] if in_folder else [each.span() for each in _SEPARATE.finditer(prefix)]
            start, end = separate[-1] if separate else (0, 0)
        digits = prefix[start:end] or (in_folder[1] if in_folder else "")
        output.snapnum = int(digits) if digits else None
        runs[prefix[:start], prefix[end:]].append(output)
    return runs.values()


def _put_in_order(series: list[Output]) -> None:
    times = {(each.snapnum, each.zred) for each in series if each.zred is not None}
    numbers = {each.snapnum for each in series}
    is_usable = len({number for number, _ in times}) == len(times) and max(n or 0 for n in numbers) <= LARGEST_SNAPNUM
    if not is_usable and not _SNAP.search(series[0].prefix):
        order = sorted(times, key=lambda each: (-each[1], each[0] or 0))
        for output in series:
            output.by_time = len(order) > 1 and output.zred is not None
            output.snapnum = order.index((output.snapnum, output.zred or 0.0)) if output.by_time else None
    ordered = sorted((each for each in series if "halos" in each.files), key=lambda each: each.snapnum or 0)
    for output in ordered:
        output.series = ordered
    for earlier, later in pairwise(ordered):
        runs_backwards = None not in (earlier.zred, later.zred) and (earlier.zred or 0) < (later.zred or 0)
        if earlier.snapnum != later.snapnum and not runs_backwards:
            earlier.later, later.earlier = later, earlier
