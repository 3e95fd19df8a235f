"""Sorts the files in a folder into series, one for each table, and says which are left out and why."""

import glob
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from ingest.publication.description import matching_files
from ingest.readers import READERS, Header, UnknownFormatError, read_header, run_conflict
from ingest.readers.base import HelperFileError
from ingest.readers.runs import merged_run
from ingest.readers.selection import companions_of, file_names, without_asides, without_copies
from tapservice.errors import InputError
from tapservice.metadata import Simulation

NUMBER = re.compile(r"(?:(?<=[_./-])|^)z\d+[.p]\d+|(?<=[_.-])z?\d+(?:\.\d+)?(?![A-Za-z\d])|\d{3,}")
# A suffix such as .hdf5 or .bz2 keeps its digit.
_DIGITS = re.compile(r"(?<!\.hdf)(?<!\.h)(?<!\.bz)\d+")
_TEXT_FORMATS = ("csv", "whitespace")
_TEXT_SUFFIXES = {".csv", ".tsv", ".tab", ".txt", ".dat", ".list", ".ascii"}
_NOT_DATA = ("readme", "license", "licence", "notes")
# What Gadget, Arepo and SWIFT write of their own progress.
_LOGS = re.compile(
    r"(?i)(?:balance|cpu|density|domain|energy|hydro|info|memory|sfr|statistics|timebins|timesteps|timings|"
    r"dependency_graph|task_level)[_0-9]*\.(?:txt|csv)"
)


@dataclass(frozen=True)
class Series:
    headers: list[Header]
    patterns: list[str]  # which match these files and no others


@dataclass
class _Run:
    constants: Simulation
    headers: list[Header]
    folders: set[Path]  # all those above its files


def survey(folder: Path) -> tuple[list[Series], list[str]]:
    """Return the series of the folder's largest run, and warnings."""
    headers, unread = _read_headers(folder)
    refused = {path: error for path, error in unread.items() if error and not isinstance(error, UnknownFormatError)}
    if not headers:
        helpers = [error for error in unread.values() if isinstance(error, HelperFileError)]
        raise next(iter([*refused.values(), *helpers]), None) or InputError(
            f"No file in {folder} is in a known format: {', '.join(sorted(READERS))}."
        )
    headers, asides = without_asides(headers)
    headers, copies = without_copies(headers)
    headers, warnings = _largest_run(headers)
    groups = _groups(folder, headers)
    in_series = {_wild(NUMBER, each.path.relative_to(folder)) for each in headers}
    for path, error in unread.items():
        is_known = error is None or isinstance(error, HelperFileError)
        if error and not is_known and _wild(NUMBER, path.relative_to(folder)) in in_series:
            raise error  # leaving it out would make a table with rows missing
    warnings += [*_briefly(asides), *_briefly(copies), *_briefly([f"Left out: {each}" for each in refused.values()])]
    if others := [path for path in unread if path not in refused]:
        warnings.append(f"Left out, as no table was recognised in them: {file_names(others)}.")
    return [Series(group, _patterns(folder, group)) for group in groups], warnings


def _briefly(notes: list[str]) -> list[str]:
    return notes if len(notes) <= 5 else [*notes[:4], f"{len(notes) - 4:,} more files are left out for such reasons."]


def _read_headers(folder: Path) -> tuple[list[Header], dict[Path, InputError | None]]:
    """Return the headers of files with tables, and the other files with any errors. Companions are in neither."""
    headers, unread = [], dict[Path, InputError | None]()
    for path in (folder / name for name in matching_files(folder, "**") if not name.endswith(".toml")):
        try:
            headers.append(read_header(path))
        except InputError as error:
            unread[path] = error if path.stat().st_size or NUMBER.search(path.name) else None
    is_of_a_code = any(not READERS[each.format].generic for each in headers)
    unread |= {each.path: None for each in headers if not _may_be_data(each, is_of_a_code)}
    companions = companions_of(headers)
    return (
        [each for each in headers if each.path not in unread and each.path.resolve() not in companions],
        {path: error for path, error in unread.items() if path.resolve() not in companions},
    )


def _may_be_data(header: Header, is_of_a_code: bool) -> bool:
    """Almost any text passes for a table, such as the list of file offsets beside consistent-trees' output."""
    if header.format not in _TEXT_FORMATS:
        return True
    if is_of_a_code and (header.format == "whitespace" or _LOGS.fullmatch(header.path.name)):
        return False
    suffixes = {each.lower() for each in header.path.suffixes}
    return bool(suffixes & _TEXT_SUFFIXES) and not header.path.name.lower().startswith(_NOT_DATA)


def _largest_run(headers: list[Header]) -> tuple[list[Header], list[str]]:
    """Return the files of the run with the most files, and a warning for each other run."""
    runs: list[_Run] = []
    # Files that say less fit more runs, so they come later, and join the one whose files lie nearest.
    for header in sorted(headers, key=lambda each: (not each.run.box_size, each.run == Simulation(""))):
        if not (fitting := [each for each in runs if not run_conflict(each.constants, header.run)]):
            runs += (fitting := [_Run(header.run, [], set())])
        folders = set(header.path.parents)
        run = max(fitting, key=lambda each: (len(each.folders & folders), len(each.headers)))
        run.constants = merged_run(run.constants, [Header(header.path, header.format, header.run)])
        run.headers.append(header)
        if header.run.box_size or not run.constants.box_size:
            run.folders |= folders
    own, *others = sorted(runs, key=lambda each: -len(each.headers))
    warnings = [
        f"Left out, as they are from a different run ({run_conflict(other.constants, own.constants)}): "
        f"{file_names([each.path for each in other.headers])}. Give that run a folder and a description of its own."
        for other in others
    ]
    boxless = [each.path for each in own.headers if not each.run.box_size and not READERS[each.format].generic]
    if others and boxless and own.constants.box_size:
        warnings.append(f"These state no box, so check that they are of this run: {file_names(boxless)}.")
    return sorted(own.headers, key=lambda each: each.path), warnings


def _groups(folder: Path, headers: list[Header]) -> list[list[Header]]:
    """Group files whose names differ only in numbers. Where headers tell them apart, any number will do: snap9."""
    groups = []
    for alike in _grouped(_DIGITS, folder, headers):
        places = {(each.snapnum, each.aexp, each.zred, each.chunk) for each in alike}
        groups += [alike] if len(places) == len(alike) else _grouped(NUMBER, folder, alike)
    return _joined(folder, groups)


def _joined(folder: Path, groups: list[list[Header]]) -> list[list[Header]]:
    """Join groups that differ only in a number's decimals, as hlist_1.list and hlist_0.5.list do."""
    joined: defaultdict[tuple[str, str], list[Header]] = defaultdict(list)
    for group in groups:
        joined[_wild(NUMBER, group[0].path.relative_to(folder)), group[0].format] += group
    return list(joined.values())


def _grouped(numbers: re.Pattern[str], folder: Path, headers: list[Header]) -> list[list[Header]]:
    groups: defaultdict[tuple[str, str], list[Header]] = defaultdict(list)
    for header in headers:
        groups[_wild(numbers, header.path.relative_to(folder)), header.format].append(header)
    return list(groups.values())


def _patterns(folder: Path, group: list[Header]) -> list[str]:
    """Return a pattern that will take in later files too, or else the files' names."""
    first, names = group[0].path.relative_to(folder), sorted(str(each.path.relative_to(folder)) for each in group)
    if len(group) > 1 or not READERS[group[0].format].generic:
        for pattern in _wild(NUMBER, first), _wild(_DIGITS, first), _wild(_DIGITS, first, "*[0-9]"):
            if matching_files(folder, pattern) == names:
                return [pattern]
    return list(map(glob.escape, names))


def _wild(numbers: re.Pattern[str], path: Path, wildcard: str = "*") -> str:
    return wildcard.join(map(glob.escape, numbers.split(str(path))))
