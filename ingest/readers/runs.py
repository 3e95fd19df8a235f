"""Compares the headers of several files: checks that they are of one run, numbers snapshots and notes gaps."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from ingest.coverage import Coverage, stored_coverage
from ingest.readers.base import Header
from ingest.source import Source
from tapservice.errors import InputError
from tapservice.metadata import Simulation, Snapshot, Table

_CONSTANTS = {
    "box_size": "box size",
    "hubble": "h",
    "omega_matter": "Omega_m",
    "omega_lambda": "Omega_Lambda",
    "omega_baryon": "Omega_b",
    "sigma8": "sigma_8",
    "spectral_index": "spectral index",
    "particle_mass": "particle mass",
}
_IN_MPC = {"Mpc/'littleh'": 1.0, "kpc/'littleh'": 1e-3}
_TOLERANCE = 1e-4  # headers print five or six digits
LARGEST_SNAPNUM = 2**15 - 1
_MAX_CHUNKS = 2**16  # a larger number in a name is a date or an id


def run_conflict(one: Simulation, other: Simulation) -> str:
    """Describe how two runs differ, as "box size 100 and 250". Return "" if they may be the same run."""
    for constant, words in _CONSTANTS.items():
        a, b = getattr(one, constant), getattr(other, constant)
        if a is None or b is None:
            continue
        if constant == "box_size" and one.length_unit != other.length_unit:
            if not {one.length_unit, other.length_unit} <= _IN_MPC.keys():
                continue
            a, b = a * _IN_MPC[one.length_unit], b * _IN_MPC[other.length_unit]
        if not math.isclose(a, b, rel_tol=_TOLERANCE):
            return f"{words} {a:g} and {b:g}"
    return ""


def check_one_run(headers: Sequence[Header]) -> None:
    seen: dict[Simulation, Header] = {}
    for header in headers:
        for run, earlier in seen.items():
            if conflict := run_conflict(run, header.run):
                raise InputError(
                    f"{earlier.path} and {header.path} are from different runs: their headers give {conflict}. "
                    "Load them into separate simulations."
                )
        seen.setdefault(header.run, header)


def name_numbers(path: Path, pattern: str) -> dict[str, int]:
    """Return the numbers that the pattern's named groups, such as `snapnum` and `chunk`, find in a file's name."""
    found = re.search(pattern, path.name)
    return {key: int(digits) for key, digits in found.groupdict().items() if digits} if found else {}


def snapnum_in_name(path: Path) -> int:
    """Return the number after "snap" in the name of a file or of its folder, else the one number in its name."""
    for name in path.name, path.absolute().parent.name:
        if found := re.search(r"(?i)snap[a-z]*[_-]?([0-9]+)", name):
            return int(found[1])
    stem = re.sub(r"(?:\.[A-Za-z]\w{0,6})+$", "", path.name)
    # A separate number is preferred to one inside a word, as in MDPL2_085.
    numbers = [each for each in re.split(r"[\s_-]", stem) if each.isdecimal()] or re.findall(r"[0-9][0-9.]*", stem)
    if len(numbers) != 1 or not numbers[0].isdecimal():
        raise InputError(
            f"--snapnum-from-names: the name of {path} has no single whole number. Name it like halos_085.csv, "
            "or like halos_snap085_3.csv if it has other numbers too."
        )
    return int(numbers[0])


def snapshot_at(snapnum: int, aexp: float | None = None, zred: float | None = None) -> Snapshot:
    """Return a snapshot, given its scale factor or its redshift."""
    if zred is not None and abs(zred) < 1e-9:  # a run ends within rounding of today, and users ask for `zred = 0`
        aexp, zred = 1.0, 0.0
    return Snapshot(snapnum, aexp, zred)


def _aexp(header: Header) -> float | None:
    return snapshot_at(0, header.aexp, header.zred).aexp


def number_snapshots(headers: Sequence[Header], snapnum: int | None) -> tuple[list[Header], list[str]]:
    """Give files of single snapshots their numbers, and put them in that order. Also return notes."""
    notes = []
    timed = [header for header in headers if header.snapnum is not None or _aexp(header) is not None]
    times = sorted({aexp for header in timed if (aexp := _aexp(header)) is not None})
    unnumbered = [header for header in timed if header.snapnum is None]
    if snapnum is not None and timed:
        if len(times) > 1 or len({header.snapnum for header in timed} - {None}) > 1:
            raise InputError(f"--snapnum is {snapnum}, but the files are of several snapshots. Leave it out.")
        headers = [replace(header, snapnum=snapnum) for header in headers]
    elif len(unnumbered) == len(headers) and len(times) > 1:
        headers = [replace(header, snapnum=times.index(_aexp(header) or 0)) for header in headers]
        notes.append("The files' names give no snapshot numbers, so they are numbered in order of time from 0.")
    elif len(unnumbered) == len(headers):
        notes.append(f"The snapshot at scale factor {times[0]:g} has no number. Give it one with --snapnum.")
    elif timed and (bare := next((header for header in headers if header.snapnum is None), None)):
        raise InputError(f"The name of {bare.path} gives no snapshot number, unlike the others. Rename it like them.")
    _check_times(headers)
    return sorted(headers, key=lambda header: (header.snapnum or 0, header.chunk or 0)), notes


def _check_times(headers: Sequence[Header]) -> None:
    first: dict[int, Header] = {}
    for header in headers:
        if header.snapnum is None:
            continue
        if not 0 <= header.snapnum <= LARGEST_SNAPNUM:
            raise InputError(
                f"{header.path} would be snapshot {header.snapnum}, but snapshots run from 0 to {LARGEST_SNAPNUM}. "
                "Rename it, or give its number with --snapnum."
            )
        earlier = first.setdefault(header.snapnum, header)
        a, b = _aexp(earlier), _aexp(header)
        if a is not None and b is not None and not math.isclose(a, b, rel_tol=_TOLERANCE):
            raise InputError(
                f"{earlier.path} and {header.path} are both snapshot {header.snapnum}, but at scale factors {a:g} "
                f"and {b:g}. They are from different runs; load them into separate simulations."
            )


def merged_run(run: Simulation, headers: Sequence[Header]) -> Simulation:
    """Fill what `run` leaves unset from the headers."""
    snapshots = {snapshot.snapnum: snapshot for snapshot in run.snapshots}
    for header in headers:
        missing = {name: getattr(header.run, name) for name in _CONSTANTS if getattr(run, name) is None}
        run = replace(run, **missing, length_unit=run.length_unit or header.run.length_unit)
        for snapshot in header.run.snapshots:
            snapshots.setdefault(snapshot.snapnum, snapshot)
        if header.snapnum is not None:
            snapshots.setdefault(header.snapnum, snapshot_at(header.snapnum, header.aexp, header.zred))
    return replace(run, snapshots=tuple(snapshots[snapnum] for snapnum in sorted(snapshots)))


def chunks_held(headers: Sequence[Header]) -> list[Coverage]:
    return [
        Coverage(each.snapnum, 1 << each.chunk, max(each.chunk + 1, each.chunk_count or 0))
        for each in headers
        if each.chunk is not None and 0 <= each.chunk < _MAX_CHUNKS
    ]


def gap_notes(headers: Sequence[Header], published: Table | None = None, by_step: bool = False) -> list[str]:
    held = {each.snapnum: each.chunks for each in stored_coverage(published)}
    # The first release did not record which chunks it had loaded.
    uncounted = set(published.snapshots if published else ()) - held.keys()
    by_snapshot: defaultdict[int | None, list[Header]] = defaultdict(list)
    for header in headers:
        by_snapshot[header.snapnum].append(header)
    notes = []
    snapnums = [snapnum for snapnum in by_snapshot if snapnum is not None]
    if snapnums and not by_step and (missing := gaps(snapnums, min(snapnums), max(snapnums))):
        notes.append(f"There is a gap among the snapshots: no file for {missing}.")
    for snapnum, files in by_snapshot.items():
        chunks = [header.chunk for header in files if header.chunk is not None]
        if snapnum in uncounted:
            continue
        bits = held.get(snapnum, 0)
        chunks += [chunk for chunk in range(bits.bit_length()) if bits >> chunk & 1]
        count = files[0].chunk_count
        if chunks and (missing := gaps(chunks, 0, max(*chunks, (count or 0) - 1))):
            of = (f" of {count}" if count else "") + ("" if snapnum is None else f" of snapshot {snapnum}")
            notes.append(f"There is a gap among the chunks: chunk(s) {missing}{of} are missing.")
    return notes


def merging_notes(headers: Sequence[Header], source: Source) -> list[str]:
    """Warn of files that became one snapshot, though nothing says that they are its chunks."""
    seen: dict[tuple[int, int | None], Header] = {}
    for header in headers if "snapshot" in source.roles else ():
        if header.snapnum is None:
            continue
        if (earlier := seen.setdefault((header.snapnum, header.chunk), header)) is not header:
            return [
                f"{earlier.path} and {header.path} are both taken as snapshot {header.snapnum}, and not as different "
                "chunks of it. If they are of different times, load one at a time with --snapnum and --append."
            ]
    return []


def gaps(present: Iterable[int], first: int, last: int) -> str:
    """List the numbers from `first` to `last` that are not present, as "1, 4 to 9"."""
    numbers = [first - 1, *sorted(set(present)), last + 1]
    spans = [(low + 1, high - 1) for low, high in pairwise(numbers) if high - low > 1]
    words = [str(low) if low == high else f"{low} to {high}" for low, high in spans]
    return ", ".join(words[:10]) + (" and more" if len(words) > 10 else "")
