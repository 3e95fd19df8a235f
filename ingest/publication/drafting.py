"""Drafts a TOML description from the files in a folder."""

import glob
import json
import re
import textwrap
from collections import defaultdict
from pathlib import Path
from typing import Any

from ingest import meaning_options
from ingest.loader.definition import define_table
from ingest.loader.meaning import with_meaning
from ingest.loader.roles import with_roles, with_times
from ingest.loader.transforms import unprefixed_names, with_masses
from ingest.publication.description import CosmologySection, matching_files
from ingest.readers import READERS, Header, open_source, read_header, run_conflict
from ingest.readers.runs import merged_run
from ingest.source import Source
from tapservice.errors import InputError
from tapservice.metadata import Simulation
from tapservice.metadata.names import LONGEST_NAME, checked_name
from tapservice.units import as_typed
from tapservice.utils.names import unique_name

_NUMBER = re.compile(r"(?<=[_.-])z?\d+(?:\.\d+)?(?![A-Za-z\d])|\d{3,}")
_TEXT_FORMATS = ("csv", "whitespace")
_TEXT_SUFFIXES = {".csv", ".tsv", ".tab", ".txt", ".dat", ".list", ".ascii"}
_NOT_DATA = ("readme", "license", "licence", "notes")
_USUAL_TABLES = {
    "out": "halos",
    "tree": "trees",
    "snap": "particles",
    "snapshot": "particles",
    "PartType0": "gas",
    "PartType1": "particles",
    "PartType4": "stars",
    "Group": "groups",
    "Subhalo": "subhalos",
}
_EXAMPLE_CREDITS = (
    'description = ""',
    'authors = ["An institute or team", { name = "Family, Given", orcid = "" }]',
    'licence = "CC-BY-4.0"',
    'citation = ""',
    'doi = ""',
    'subjects = ["n-body-simulations"]',
    "created = 2000-01-31",
    "published = 2000-01-31",
)
# A file up to this size is read, to show its columns.
_PREVIEW_BYTES = 30 * 2**20
_NOT_STATED = "not in the files"


def draft_description(folder: Path) -> tuple[str, list[str]]:
    """Return the TOML, and the warnings that it also holds as comments."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Name the one that holds the simulation's files.")
    folder = folder.resolve()
    headers, unread = _read_headers(folder)
    if not headers:
        raise InputError(f"No file in {folder} is in a known format: {', '.join(sorted(READERS))}.")
    own, warnings = _largest_run(headers)
    groups: defaultdict[tuple[str, str], list[Header]] = defaultdict(list)
    for header in own:
        groups[_pattern(header.path.relative_to(folder)), header.format].append(header)
    for path, error in unread.items():
        if error and any(pattern == _pattern(path.relative_to(folder)) for pattern, _ in groups):
            raise error  # leaving it out would make a table with rows missing
    if unread:
        warnings.append(f"Left out, as no table was recognised in them: {_file_names(list(unread))}.")

    lines = [*_comments(*warnings), *_simulation_lines(folder, own)]
    taken: set[str] = set()
    for (pattern, _), group in groups.items():
        names = [str(each.path.relative_to(folder)) for each in group]
        is_series = len(group) > 1 or not READERS[group[0].format].generic
        use_pattern = is_series and matching_files(folder, pattern) == sorted(names)
        parts: list[str | None] = [*dict.fromkeys(part for each in group for part in each.parts)]
        for part in parts if len(parts) > 1 else [None]:
            stem = part or _stem(group[0].path)
            name = unique_name(_identifier(_USUAL_TABLES.get(stem, stem), "data"), taken)
            taken.add(name.lower())
            lines += _table_lines(name, [pattern] if use_pattern else list(map(glob.escape, names)), part, group)
    return "\n".join(lines), warnings


def _read_headers(folder: Path) -> tuple[list[Header], dict[Path, InputError | None]]:
    headers, unread = [], dict[Path, InputError | None]()
    for path in (folder / name for name in matching_files(folder, "**") if not name.endswith(".toml")):
        try:
            header = read_header(path)
        except InputError as error:
            unread[path] = error
            continue
        # Almost any text passes for a table of one column.
        suffixes = {each.lower() for each in path.suffixes}
        is_data = suffixes & _TEXT_SUFFIXES and not path.name.lower().startswith(_NOT_DATA)
        if header.format in _TEXT_FORMATS and not is_data:
            unread[path] = None
        else:
            headers.append(header)
    if any(not READERS[each.format].generic for each in headers):
        # Such as the lists of forests and of file offsets that consistent-trees writes beside its trees.
        unread |= {each.path: None for each in headers if each.format == "whitespace"}
    return [each for each in headers if each.path not in unread], unread


def _largest_run(headers: list[Header]) -> tuple[list[Header], list[str]]:
    """Return the files of the run with the most files and those of no known run, and a warning for each other run."""
    runs: list[tuple[Simulation, list[Header]]] = []
    unknown = [each for each in headers if each.run == Simulation("")]
    for header in (each for each in headers if each.run != Simulation("")):
        index = next((index for index, (run, _) in enumerate(runs) if not run_conflict(run, header.run)), len(runs))
        if index == len(runs):
            runs.append((header.run, []))
        run, files = runs[index]
        files.append(header)
        runs[index] = merged_run(run, [Header(header.path, header.format, header.run)]), files
    (run, own), *others = sorted(runs, key=lambda each: -len(each[1])) or [(Simulation(""), [])]
    return sorted([*own, *unknown], key=lambda each: each.path), [
        f"Left out, as they are from a different run ({run_conflict(other, run)}): "
        f"{_file_names([each.path for each in files])}. Give that run a folder and a description of its own."
        for other, files in others
    ]


def _simulation_lines(folder: Path, headers: list[Header]) -> list[str]:
    run = merged_run(Simulation(""), headers)
    name = _identifier(folder.name, "run")
    try:
        checked_name(name, "simulation")
    except InputError:
        name += "_run"
    lines = [
        f"# Lines that end in '{_NOT_STATED}' are for you to fill in. Then run `cosmotap publish` on this file.",
        _toml_line("name", name),
        f'title = ""  # {_NOT_STATED}',
        *(f"# {line}  # {_NOT_STATED}" for line in _EXAMPLE_CREDITS),
        '# licence_uri = ""  # needed only for a licence that is not a well-known one',
        '# access = "public"  # or "registered", or the name of a group',
        '# storage = "auto"  # or "postgres", "parquet" or "both"; a table may have its own',
        _toml_line("folder", str(folder)),
        "",
        _toml_line("box_size", run.box_size),
        _toml_line("length_unit", as_typed(run.length_unit) or None, "Mpc/h"),
        _toml_line("particle_mass", run.particle_mass),
    ]
    if timed := [each for each in run.snapshots if each.aexp]:
        entries = [f"    {{ snapnum = {each.snapnum}, aexp = {each.aexp!r} }}," for each in timed]
        lines += ["snapshots = [", *entries, "]"]
    return [*lines, "", "[cosmology]", *(_toml_line(key, getattr(run, key)) for key in CosmologySection.model_fields)]


def _table_lines(name: str, files: list[str], part: str | None, group: list[Header]) -> list[str]:
    count = f"{len(group)} file{'s' * (len(group) > 1)}"
    lines = ["", f"[tables.{name}]", f"{_toml_line('files', files)}  # {count}, {group[0].format}"]
    lines += [_toml_line("part", part)] if part else []
    lines.append('# description = ""')
    small = [each.path for each in group if each.path.stat().st_size <= _PREVIEW_BYTES]
    if not small:
        return lines
    try:
        with open_source([max(small, key=lambda path: path.stat().st_size)], part=part) as opened:
            source = with_roles(with_times(with_masses(opened), {}), {})
    except InputError as error:
        return [*lines, *_comments(f"This will not load as it is: {error}")]
    lines.append(f"# roles = {{ {', '.join(_toml_line(role, column) for role, column in source.roles.items())} }}")
    lines += _meaning_lines(name, source)
    if "x" in source.roles and not source.run.box_size:
        lines.append(f"{_toml_line('box_size', None)}; needed here or above, unless periodic = false")
    if len(group) > 1 and READERS[source.format].generic and "snapshot" not in source.roles:
        lines.append("# snapnum_from_names = true  # if the files' numbers are those of snapshots")
    if unprefixed_names(source):
        lines.append("# strip_prefixes = true  # for the names that queries on CosmoSim use")
    # What the reader of a generic format leaves out, such as its other tables, shows only when it is read.
    notes = source.notes if READERS[source.format].generic else ()
    return [*lines, *_comments(*notes, f"Columns: {', '.join(each.name for each in source.columns)}")]


def _meaning_lines(name: str, source: Source) -> list[str]:
    """Show what the load would find. It is left as comments, since one file may differ from the others."""
    table = with_meaning(define_table("", name, source, 0), source, set(), {}, None)
    lines = [f"# {_toml_line('kind', table.kind)}" + f"  # a guess; {_NOT_STATED}" * (source.kind is None)]
    if mass := table.mass_definition:
        remark = f"  # {_NOT_STATED}" * mass.assumed
        lines.append(f"# {_toml_line('mass_definition', meaning_options.format_mass_definition(mass))}{remark}")
    if "host" in source.roles:
        remark = "  # or zero, self or null; else the rows decide" * (not source.no_host)
        lines.append(f"# {_toml_line('no_host', meaning_options.format_no_host(table.no_host))}{remark}")
    if times := [_toml_line(each.time, each.name) for each in source.columns if each.time]:
        lines.append(f"# times = {{ {', '.join(times)} }}")
    lines.append('# completeness = "whole"  # or "fragment", "region" or "sample:0.01"; else the files and rows decide')
    if table.radius and table.column(table.radius).a_exponent is None:
        lines.append(f"# columns.{table.radius}.a_exponent = 1  # if comoving, and 0 if physical; {_NOT_STATED}")
    return lines


def _toml_line(key: str, value: Any, example: Any = 0.0) -> str:
    if value is None:
        return f"# {key} = {json.dumps(example)}  # {_NOT_STATED}"
    return f"{key} = {json.dumps(value, ensure_ascii=False)}"  # TOML spells these values as JSON does


def _pattern(path: Path) -> str:
    return "*".join(map(glob.escape, _NUMBER.split(str(path))))


def _stem(path: Path) -> str:
    if kind := re.search(r"AHF_(\w+)", path.name):
        return kind[1]
    return _NUMBER.sub("", path.name).partition(".")[0].strip("_-")


def _identifier(text: str, prefix: str) -> str:
    name = re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_")
    return (name if name[:1].isalpha() else f"{prefix}_{name}".strip("_"))[: LONGEST_NAME - 4]


def _file_names(paths: list[Path]) -> str:
    return ", ".join(each.name for each in paths[:20]) + (f" and {len(paths) - 20} more" if len(paths) > 20 else "")


def _comments(*texts: str) -> list[str]:
    printable = ("".join(each if each.isprintable() else " " for each in text) for text in texts)
    return [f"# {line}" for text in printable for line in textwrap.wrap(text, 116, break_on_hyphens=False)]
