"""Drafts a TOML description from the files in a folder."""

import json
import re
import textwrap
from pathlib import Path
from typing import Any

from ingest import meaning_options
from ingest.loader.assumptions import describe_assumed_units
from ingest.loader.definition import define_table
from ingest.loader.meaning import with_meaning
from ingest.loader.roles import with_roles, with_times
from ingest.loader.transforms import unprefixed_names, with_masses
from ingest.publication.description import CosmologySection
from ingest.publication.survey import NUMBER, Series, survey
from ingest.readers import READERS, Header, open_source
from ingest.readers.runs import merged_run
from ingest.source import Source
from tapservice.adql.units import factor
from tapservice.errors import InputError
from tapservice.metadata import Simulation
from tapservice.metadata.names import LONGEST_NAME, checked_name
from tapservice.units import as_typed
from tapservice.utils.names import unique_name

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
    found, warnings = survey(folder)
    run = merged_run(Simulation(""), [header for series in found for header in series.headers])
    tables: list[str] = []
    taken: set[str] = set()
    for series in found:
        first, reader = series.headers[0], READERS[series.headers[0].format]
        named = next((each.table_name for each in series.headers if each.table_name), "")
        parts = list(dict.fromkeys(part for each in series.headers for part in each.parts))
        drafted = list(dict.fromkeys(part for each in series.headers for part in each.drafted_parts)) or parts
        if others := [part for part in parts if part not in drafted]:
            tables += ["", *_comments(f"{first.path.name} also has parts that could be tables: {', '.join(others)}.")]
        for part in drafted or [""]:
            stem = part if len(parts) > 1 else named or _stem(first.path)
            name = reader.table_names.get(part) or _USUAL_TABLES.get(stem, stem)
            name = unique_name(_identifier(name, "data"), taken)
            preview = _preview(series.headers, part)
            if isinstance(preview, InputError) and reader.generic and any(map(_is_of_a_code, found)):
                warnings.append(f"Left out: {preview}")
                continue
            taken.add(name.lower())
            tables += _table_lines(name, series, part if len(parts) > 1 else "", preview, run)
    return "\n".join([*_comments(*warnings), *_simulation_lines(folder, run), *tables]), warnings


def _is_of_a_code(series: Series) -> bool:
    return not READERS[series.headers[0].format].generic


def _simulation_lines(folder: Path, run: Simulation) -> list[str]:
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


def _preview(headers: list[Header], part: str) -> Source | InputError | None:
    """Open the largest of the small files, if there is one."""
    paths = [each.path for each in headers if not part or part in each.parts]
    if not (small := [path for path in paths if path.stat().st_size <= _PREVIEW_BYTES]):
        return None
    try:
        with open_source([max(small, key=lambda path: path.stat().st_size)], part=part or None) as opened:
            return with_roles(with_times(with_masses(opened), {}), {})
    except InputError as error:
        return error


def _box_lines(series: Series, source: Source | None, run: Simulation) -> list[str]:
    """Provide for a table that may have positions, and whose own files give no box."""
    if source and source.unusable_box:
        return [f"periodic = false  # {source.unusable_box}"]
    if any(each.run.box_size for each in series.headers) or (source and not _lacks_box(source)):
        return []
    x = next(each for each in source.columns if each.name == source.roles["x"]) if source else None
    differs = x and x.unit and not x.unit_assumed and run.length_unit not in ("", x.unit)
    if x and differs and run.box_size and (scale := factor(run.length_unit, x.unit, run.hubble)):
        side = float(f"{run.box_size * scale:.10g}")
        return [f"{_toml_line('box_size', side)}  # that of the other files, in {as_typed(x.unit)}"]
    unit = f", in {as_typed(x.unit)}" if x and x.unit else ""
    if not _is_of_a_code(series):
        return [f"{_toml_line('box_size', None)}; needed here or above, unless periodic = false"] if source else []
    return [
        f"{_toml_line('box_size', None)}{unit}",
        'periodic = "auto"  # until box_size is given here or above, the positions load without a box',
    ]


def _lacks_box(source: Source) -> bool:
    return "x" in source.roles and source.periodic and not source.run.box_size


def _table_lines(
    name: str, series: Series, part: str, source: Source | InputError | None, run: Simulation
) -> list[str]:
    group = series.headers
    count = f"{len(group)} file{'s' * (len(group) > 1)}"
    lines = ["", f"[tables.{name}]", f"{_toml_line('files', series.patterns)}  # {count}, {group[0].format}"]
    lines += [_toml_line("part", part)] if part else []
    lines.append('# description = ""')
    if isinstance(source, InputError):
        return [*lines, *_comments(f"This will not load as it is: {source}")]
    lines += _box_lines(series, source, run)
    if source is None:
        return lines
    lines.append(f"# roles = {{ {', '.join(_toml_line(role, column) for role, column in source.roles.items())} }}")
    lines += _meaning_lines(name, source)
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
    if assumed := describe_assumed_units(table):
        lines += _comments(f"Units are {assumed.removesuffix('; see --unit')}. Correct one with columns.NAME.unit.")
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


def _stem(path: Path) -> str:
    if kind := re.search(r"AHF_(\w+)", path.name):
        return kind[1]
    return NUMBER.sub("", path.name).partition(".")[0].strip("_-")


def _identifier(text: str, prefix: str) -> str:
    name = re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_")
    return (name if name[:1].isalpha() else f"{prefix}_{name}".strip("_"))[: LONGEST_NAME - 4]


def _comments(*texts: str) -> list[str]:
    printable = ("".join(each if each.isprintable() else " " for each in text) for text in texts)
    return [f"# {line}" for text in printable for line in textwrap.wrap(text, 116, break_on_hyphens=False)]
