"""Looks at the other files in Rockstar's output folder: its settings, and the same haloes in other formats."""

import math
import re
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from ingest.coverage import Coverage
from ingest.readers.base import Header
from ingest.readers.rockstar.records import file_header
from tapservice.errors import InputError
from tapservice.formats.text import TextFile

_SETTING = re.compile(r'\s*"?(\w+)"?\s*=\s*"?([^"#]*)')
_PACKED = r"(?:\.(?:gz|bz2|xz|zstd?))?"
_LIST = re.compile(rf"out_([0-9]+)\.list{_PACKED}")
_CHUNK = re.compile(rf"(halos_.+)\.([0-9]+)\.(ascii|bin){_PACKED}")
_SETTLED_SECONDS = 1  # a folder's time of change is too coarse to tell apart two changes that come sooner

Moment = tuple[float, float]  # the scale factor and the box size, which tell that two files are of one snapshot


@dataclass(frozen=True)
class OutputFolder:
    lists: Mapping[int, Moment]  # of each out_N.list
    settings: Mapping[str, str]
    settings_files: tuple[Path, ...]
    ascii_is_copy: bool  # all haloes of all the halos_*.ascii are in the lists too
    binary_is_copy: bool  # and those of the halos_*.bin in the lists or the ASCII chunks

    def snapnum(self, aexp: float | None, box_size: float | None, own: int | None) -> int | None:
        """Prefer the number of the snapshot's list. SNAPSHOT_NAMES gives chunks other names, but not lists."""
        numbers = _numbers_at(self.lists, (aexp or 0, box_size or 0))
        return numbers[0] if numbers and own not in numbers else own

    def chunk_count(self, chunk: int | None) -> int | None:
        writers = self.settings.get("NUM_WRITERS", "")
        return int(writers) if chunk is not None and writers.isdecimal() and chunk < int(writers) else None


def folder_of(path: Path) -> OutputFolder:
    folder = path.absolute().parent
    changed = folder.stat().st_mtime
    return (_survey if abs(time.time() - changed) > _SETTLED_SECONDS else _survey.__wrapped__)(folder, changed)


@lru_cache(maxsize=8)  # a folder may hold 100,000 chunks, each of which asks
def _survey(folder: Path, changed: float) -> OutputFolder:
    lists: dict[int, Moment] = {}
    chunks: dict[str, dict[tuple[str, str], Path]] = {"ascii": {}, "bin": {}}
    for path in sorted(folder.glob("*_*")):
        if (found := _LIST.fullmatch(path.name)) and (moment := _moment(path)):
            lists[int(found[1])] = moment
        elif found := _CHUNK.fullmatch(path.name):
            chunks[found[3]][found[1], found[2]] = path

    def are_listed(files: Mapping[tuple[str, str], Path]) -> bool:
        one_of_each = {snapshot: path for (snapshot, _), path in files.items()}.values()
        return all((moment := _moment(path)) and _numbers_at(lists, moment) for path in one_of_each)

    only_binary = {key: path for key, path in chunks["bin"].items() if key not in chunks["ascii"]}
    ascii_is_copy = bool(chunks["ascii"] and lists) and are_listed(chunks["ascii"])
    binary_is_copy = bool(chunks["bin"]) and are_listed(only_binary)
    return OutputFolder(lists, *settings_in(folder, "rockstar.cfg", "auto-rockstar.cfg"), ascii_is_copy, binary_is_copy)


def _moment(path: Path) -> Moment | None:
    with suppress(InputError, OSError, ValueError):
        if path.suffix == ".bin":
            with path.open("rb") as file:
                fields = file_header(file.read(256))
            return None if fields is None else (float(fields["scale"]), float(fields["box_size"]))
        text = "\n".join(head_of(path))
        scale, box = (re.search(rf"(?m)^#{start} *(\S+)", text) for start in ("a =", "Box size:"))
        if scale and box:
            return float(scale[1]), float(box[1])
    return None


def _numbers_at(lists: Mapping[int, Moment], moment: Moment) -> list[int]:
    return [
        snapnum
        for snapnum, (aexp, box_size) in lists.items()
        if abs(aexp - moment[0]) < 1e-6 and math.isclose(box_size, moment[1], rel_tol=1e-5)
    ]


def head_of(path: Path) -> list[str]:
    """Return the first lines of a file that was not named, and so may be absent or anything else."""
    with suppress(InputError, OSError):
        if path.is_file():
            return TextFile(path, str(path)).head()
    return []


def settings_in(folder: Path, *names: str) -> tuple[dict[str, str], tuple[Path, ...]]:
    """Return the settings in the first of these files that has any, and that file."""
    for name in names:
        if settings := {found[1]: found[2].strip() for found in map(_SETTING.match, head_of(folder / name)) if found}:
            return settings, (folder / name,)
    return {}, ()


def missing_chunks(headers: Sequence[Header], bounds: Sequence[Sequence[float]]) -> Iterator[Coverage]:
    """Count one more chunk for a snapshot whose chunks do not fill the box. No file says how many there are."""
    shares: defaultdict[int | None, list[float]] = defaultdict(list)
    for header, corners in zip(headers, bounds, strict=True):
        # A run on one processor writes the extent of its haloes instead, which does not begin at the origin.
        is_domain = len(corners) == 6 and (header.chunk or (not any(corners[:3]) and all(corners[3:])))
        if is_domain and header.chunk is not None and (box := header.run.box_size):
            shares[header.snapnum].append(math.prod((corners[axis + 3] - corners[axis]) / box for axis in range(3)))
    if shares and folder_of(headers[0].path).settings.get("PERIODIC") != "0":
        yield from (Coverage(snapnum, 0, len(each) + 1) for snapnum, each in shares.items() if sum(each) < 0.9999)
