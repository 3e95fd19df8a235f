"""Turns one family of a Tipsy snapshot's particles into a table, with the values as they are in the file."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from ingest.readers.arrays import ArrayField, FileArrays, Slice, array_source
from ingest.readers.base import Header, InputFile, Reader, Request, damaged, helper_file, register
from ingest.readers.glossary import Glossary, with_assumed_unit
from ingest.readers.tipsy.auxiliary import IDS, Auxiliary, as_auxiliary, find_auxiliaries
from ingest.readers.tipsy.layout import DARK, GAS, HEADER_BYTES, STARS, Layout, head_of, layouts_of
from ingest.readers.tipsy.parameters import Parameters, find_parameters, read_parameters
from ingest.readers.tipsy.steps import snapnum_of, stem_and_step
from ingest.source import Links, Source
from tapservice.errors import InputError
from tapservice.metadata import Column, TableKind

_GLOSSARY = Glossary("tipsy")
_INDEX = "fileIndex"
_ROLES = {"id": f"{IDS} {_INDEX}", "mass": "mass", "x": "pos_0", "y": "pos_1", "z": "pos_2"}
_DESCRIPTIONS = {DARK: "Dark matter particles.", GAS: "Gas particles.", STARS: "Star particles."}
# Powers of the units of length, mass and velocity, and of the scale factor. Velocities are those of comoving positions.
_DIMENSIONS = {
    "mass": (0, 1, 0, 0),
    "massform": (0, 1, 0, 0),
    "pos": (1, 0, 0, 1),
    "vel": (0, 0, 1, 1),
    "eps": (1, 0, 0, 1),
    "hsmooth": (1, 0, 0, 1),
    "smoothlength": (1, 0, 0, 1),
    "rho": (-3, 1, 0, -3),
    "den": (-3, 1, 0, -3),
    "phi": (0, 0, 2, -1),
    "tform": (1, 0, -1, 0),
    "timeform": (1, 0, -1, 0),
    "time": (1, 0, -1, 0),
}
_LAST_SCALE_FACTOR = 1.01  # the last step may overshoot today
_HALF_BOX = 0.5001


@dataclass(frozen=True)
class Snapshot:
    layout: Layout
    parameters: Parameters
    auxiliaries: Mapping[str, Auxiliary]
    rival_parameters: Sequence[Path]


@register
class Tipsy(Reader):
    name = "tipsy"
    numbers_by_step = True
    kind = TableKind.PARTICLES
    table_names = {DARK: "particles", GAS: "gas", STARS: "stars"}

    def recognises(self, file: InputFile) -> bool:
        return bool(head_of(file.start) or _snapshot_of_array(file.path) or read_parameters(file.path))

    def header(self, file: InputFile) -> Header:
        if not (head := head_of(file.start)):
            if snapshot := _snapshot_of_array(file.path):
                raise helper_file(file.path, "an array of a Tipsy snapshot", f"Name {snapshot}, which reads it too.")
            if read_parameters(file.path):
                raise helper_file(file.path, "the parameters of a Tipsy run", "Name the snapshots, which read it too.")
            raise damaged(file.path, "Tipsy", "its header does not give three dimensions and counts that add up")
        parameters, rivals = find_parameters(file.path, stem_and_step(file.path)[0])
        layouts = layouts_of(file.path, head)
        layout = layouts[-1 if parameters.number("bDoubleVel") and not parameters.number("bDoublePos") else 0]
        auxiliaries = find_auxiliaries(file.path, head)
        is_cosmological = parameters.is_comoving if parameters.path else _looks_cosmological(layout)
        return Header(
            file.path,
            self.name,
            parameters.run,
            tuple(family for family in (DARK, GAS, STARS) if head.counts[family]),
            snapnum=snapnum_of(file.path),
            aexp=head.time if is_cosmological and head.time > 0 else None,
            detail=Snapshot(layout, parameters, auxiliaries, rivals),
            aside="it holds a finder's groups, written as star particles" * (file.path.suffix == ".gtp"),
            companions=(*(each.path for each in auxiliaries.values()), *filter(None, [parameters.path])),
        )

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        _check_series(headers)
        family, first = request.part or DARK, headers[0]
        parameters: Parameters = first.detail.parameters
        types, notes = _auxiliary_types(headers, family)
        files = [_file_arrays(header, family, each) for header, each in zip(headers, types, strict=True)]
        if any(header.aexp is None for header in headers):
            files = [_with_value(f, "time", h.detail.layout.head.time) for h, f in zip(headers, files, strict=True)]
        steps = [stem_and_step(header.path)[1] or 0 for header in headers]
        if any(stem_and_step(header.path)[1] not in (None, snapnum_of(header.path)) for header in headers):
            files = [_with_value(file, "step", step) for file, step in zip(files, steps, strict=True)]
            notes.append("The run's steps are too large for snapshot numbers, so its outputs are numbered from 0.")
        source = array_source(headers, files, request, partial(_describe, parameters), _ROLES)
        return replace(
            source,
            roles={**source.roles, "host": "", "descendant": ""},
            links=Links(ids_restart=True),
            description=_DESCRIPTIONS[family],
            notes=(*source.notes, *_parameter_notes(first), *notes),
            periodic=parameters.period is not None,
        )


def _snapshot_of_array(path: Path) -> Path | None:
    for dot in re.finditer(r"(?<=\w)\.", path.name):
        if (snapshot := path.with_name(path.name[: dot.start()])).is_file():
            with snapshot.open("rb") as file:
                head = head_of(file.read(HEADER_BYTES))
            if head and (path.name == f"{snapshot.name}.{IDS}" or as_auxiliary(path, snapshot, head)):
                return snapshot
    return None


def _looks_cosmological(layout: Layout) -> bool:
    """Cosmological runs, and hardly any others, use a box of side 1 round the origin."""
    in_box = all((np.abs(records["pos"]) <= _HALF_BOX).all() for records in layout.samples())
    return in_box and 0 < layout.head.time <= _LAST_SCALE_FACTOR


def _check_series(headers: Sequence[Header]) -> None:
    seen: dict[int | None, Header] = {}
    first = headers[0]
    for header in headers:
        if (earlier := seen.setdefault(header.snapnum, header)) is not header:
            raise InputError(
                f"{earlier.path} and {header.path} would be one snapshot, but each Tipsy file is a whole one. Name "
                "them by their steps, like run.00100, or load them one at a time with --snapnum and --append."
            )
        units = [[each.detail.parameters.unit(*powers) for powers in ((1, 0), (0, 1))] for each in (first, header)]
        if units[0] != units[1]:
            raise InputError(
                f"{first.path} and {header.path} differ in their units, or only one has a .param file. "
                "Put the run's .param beside both, or load them as separate tables."
            )
        if (IDS in header.detail.auxiliaries) != (IDS in first.detail.auxiliaries):
            raise InputError(
                f"Only one of {first.path} and {header.path} has its ids in a .{IDS} file. Copy the other's too, "
                "or load them as separate tables."
            )


def _auxiliary_types(headers: Sequence[Header], family: str) -> tuple[list[dict[str, np.dtype]], list[str]]:
    """Return for each file the types of the arrays that become columns, and notes on the others."""
    found = [
        {
            name: array.scalar_type()
            for name, array in header.detail.auxiliaries.items()
            if family == GAS or array.count == header.detail.layout.head.total
        }
        for header in headers
    ]
    names = sorted({name for each in found for name in each}, key=lambda name: (name != IDS, name))
    others = [name for name in names if any(each.get(name) is None for each in found)]
    if IDS in others:
        odd = next(header for header, each in zip(headers, found, strict=True) if each[IDS] is None)
        raise damaged(odd.detail.auxiliaries[IDS].path, "Tipsy array", "it has three ids for each particle")
    notes = [f"These arrays are left out, as they hold vectors or some snapshot lacks them: {', '.join(others)}."]
    return [{name: each[name] for name in names if name not in others} for each in found], notes * bool(others)


def _file_arrays(header: Header, family: str, types: Mapping[str, np.dtype]) -> FileArrays:
    snapshot: Snapshot = header.detail
    layout = snapshot.layout
    record, rows, first = layout.record(family), layout.head.counts[family], layout.head.first_index(family)
    own = [ArrayField(name, record[name].base, 3 if record[name].shape else 1) for name in record.names or ()]
    columns = {name: f"{name}_array" if name in (*(record.names or ()), "time", "step") else name for name in types}

    def slices(step: int) -> Iterator[Slice]:
        others = {columns[name]: snapshot.auxiliaries[name].slices(types[name], first, rows, step) for name in types}
        for start in range(0, rows, step):
            records = layout.read(family, start, min(step, rows - start))
            yield {each.name: records[each.name] for each in own} | {name: next(each) for name, each in others.items()}

    added = [ArrayField(columns[name], np.dtype(np.int64) if name == IDS else types[name]) for name in types]
    file = FileArrays(rows, [*own, *added], slices)
    return file if IDS in types else file.with_row_numbers(_INDEX, first)


def _with_value(file: FileArrays, name: str, value: float) -> FileArrays:
    field = ArrayField(name, np.dtype(type(value)))
    return file.with_computed([field], lambda start, values: [np.full(len(values["mass"]), value)])


def _describe(parameters: Parameters, column: Column) -> Column:
    column = _GLOSSARY.describe(column)
    name = re.sub(r"_[0-2]$", "", column.name)
    if name == "temp":  # the programs find it from the energy by their units
        return replace(column, unit="K" if parameters.unit(velocity=1) else "", a_exponent=0)
    if name not in _DIMENSIONS:
        return replace(column, description=column.description or f"From the array {name}, in the run's own units")
    *powers, a_exponent = _DIMENSIONS[name]
    column = replace(column, unit=parameters.unit(*powers))
    column = with_assumed_unit(column) if parameters.assumed else column
    # With bPhysicalSoft, the file holds today's softening, and not the one in use.
    if a_exponent and (not parameters.path or (name in ("eps", "hsmooth") and parameters.number("bPhysicalSoft"))):
        return column
    return replace(column, a_exponent=a_exponent if parameters.is_comoving else 0)


def _parameter_notes(header: Header) -> list[str]:
    snapshot: Snapshot = header.detail
    parameters = snapshot.parameters
    if parameters.path:
        unstated = "" if parameters.unit(velocity=1) else " It does not give both dKpcUnit and dMsolUnit."
        no_box = "" if parameters.period else " It describes no periodic cube."
        doubt = ", which does not name this snapshot" if parameters.assumed else ""
        return [f"The run's parameters are from {parameters.path}{doubt}.{unstated}{no_box}"]
    if snapshot.rival_parameters:
        names = ", ".join(path.name for path in snapshot.rival_parameters)
        cause, remedy = (
            f"The parameters in {names} disagree",
            f"Name the right one {stem_and_step(header.path)[0]}.param",
        )
    else:
        cause, remedy = f"There is no .param file beside {header.path.name}", "Put the run's there"
    notes = [f"{cause}, so no units, box or cosmology are known. {remedy}, or give a box with --box-size."]
    if header.aexp:
        notes.append("The positions fit a box of side 1, so the header's time is assumed to be the scale factor.")
    return notes
