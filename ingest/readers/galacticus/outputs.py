"""Reads the galaxies that Galacticus computes, `Outputs/OutputN/nodeData`, with each output as a snapshot."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ingest.readers.arrays import ArrayField, FileArrays, Slice, array_source
from ingest.readers.base import Header, InputFile, Reader, Request, register
from ingest.readers.galacticus.forests import Forests, id_step, read_forests, with_forest_columns
from ingest.readers.galacticus.trees import GalacticusTrees
from ingest.readers.galacticus.units import IN_SI, attrs_of, describe, positive
from ingest.readers.hdf5 import dataset_arrays, datasets_in, has_paths, open_file, root_group
from ingest.readers.hdf5_attributes import attr_text
from ingest.readers.masses import ASSUMED_VIRIAL
from ingest.readers.runs import snapshot_at
from ingest.source import Links, Source
from tapservice.errors import InputError
from tapservice.formats.text.options import DEFAULT_OPTIONS
from tapservice.metadata import NoHost, Simulation, TableKind
from tapservice.units import to_vounit

_ALL = "Outputs"
_BOUNDS = "mergerTreeStartIndex", "mergerTreeCount"
_OF_TREES = {name: name for name in ("mergerTreeIndex", "mergerTreeWeight")}
_ROLES = {"id": "nodeId", "host": "hostId", "mass": "basicMass"}
_HOST_FROM = {"parentIndex", "nodeIsIsolated"}
_STEP = 1 << 20
# Older versions give only a unit's size in SI, by which the code's own units can be told apart.
_BY_SIZE = {
    "solMass": IN_SI["mass"],
    "Mpc": IN_SI["length"],
    "km/s": IN_SI["velocity"],
    "Gyr": IN_SI["time"],
    "solMass/Gyr": IN_SI["mass"] / IN_SI["time"],
    "solMass.Mpc.km.s**-1": IN_SI["mass"] * IN_SI["length"] * IN_SI["velocity"],
}


@dataclass(frozen=True)
class _Output:
    header: Header  # with its snapnum
    arrays: FileArrays
    trees: Forests | None  # None if it has no nodes, or no ids and index of trees


@register
class GalacticusOutput(Reader):
    name = "galacticus-output"
    kind = TableKind.GALAXIES
    table_names = {_ALL: "galaxies"}

    def recognises(self, file: InputFile) -> bool:
        return has_paths(file, _ALL) and bool(_outputs(file.hdf5))

    def header(self, file: InputFile) -> Header:
        root = root_group(file, self.name)
        if not (outputs := _outputs(root)):
            raise InputError(f"{file.path} has no group Outputs/OutputN/nodeData. Check --format.")
        cosmology = attrs_of(root, "Parameters/cosmologyParameters")
        times = {number: positive(root[name].parent.attrs, "outputExpansionFactor") for number, name in outputs.items()}
        run = Simulation(
            "",
            hubble=(positive(cosmology, "HubbleConstant") or 0) / 100 or None,
            omega_matter=positive(cosmology, "OmegaMatter"),
            omega_lambda=positive(cosmology, "OmegaDarkEnergy"),
            omega_baryon=positive(cosmology, "OmegaBaryon"),
            snapshots=tuple(snapshot_at(number, aexp) for number, aexp in times.items()),
        )
        aside = "it numbers its snapshots unlike the trees beside it, and needs a simulation of its own"
        header = Header(file.path, self.name, run, (_ALL, *outputs.values()), detail=outputs, drafted_parts=(_ALL,))
        return replace(header, aside=aside) if _has_trees_beside(file.path) else header

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        if other := next((each for each in headers if each.run.snapshots != headers[0].run.snapshots), None):
            raise InputError(f"{headers[0].path} and {other.path} differ in their output times. Load them apart.")
        opened: list[_Output] = []
        for number, name in headers[0].detail.items():
            if request.part in (_ALL, name):
                opened += _with_ids([_open(replace(header, snapnum=number), name) for header in headers])
        _check_same_columns([each for each in opened if each.arrays.rows], headers[0].detail)
        source = array_source([o.header for o in opened], [o.arrays for o in opened], request, describe, _ROLES)
        return replace(
            source,
            roles={"id": "", "host": "", **source.roles},
            links=Links(ids_restart=True),
            description="Galaxies and haloes of the semi-analytic model Galacticus",
            masses={"basicMass": ASSUMED_VIRIAL},
            no_host=NoHost(own_id=True),
            periodic=False,
            fragment="its trees need not fill a box, and each counts as much as its mergerTreeWeight says",
        )


def _outputs(root: Any) -> dict[int, str]:
    found = (re.fullmatch(r"Output([0-9]{1,4})", str(name)) for name in root.get(_ALL, ()))
    names = {int(each[1]): f"{_ALL}/{each[0]}/nodeData" for each in found if each}
    return {number: name for number, name in sorted(names.items()) if name in root}


def _check_same_columns(outputs: Sequence[_Output], parts: Mapping[int | None, str]) -> None:
    for one, other in pairwise(outputs):
        differing = {field.name for field in one.arrays.fields} ^ {field.name for field in other.arrays.fields}
        if differing and one.header.snapnum != other.header.snapnum:
            raise InputError(
                f"Only one of the outputs {one.header.snapnum} and {other.header.snapnum} in {other.header.path} has "
                f"{min(differing)}. Load each as a table of its own, as with --part {parts[other.header.snapnum]}."
            )


def _has_trees_beside(path: Path) -> bool:
    series = {re.sub(r"[0-9]+", "", each.name): each for each in path.parent.glob("*.hdf5")}
    for other in series.values():
        with suppress(InputError), ExitStack() as cleanup:
            if GalacticusTrees().recognises(InputFile(other, DEFAULT_OPTIONS, cleanup)):
                return True
    return False


def _open(header: Header, name: str) -> _Output:
    with open_file(header) as root:
        output, datasets = root[name].parent, datasets_in(root[name])
        # The wavelengths or radii that go with a column of arrays lie beside it.
        columns = {key: each for key, each in datasets.items() if not key.endswith("Columns")}
        aexp = positive(output.attrs, "outputExpansionFactor")
        columns = dict(zip(_without_own_redshift(list(columns), aexp), columns.values(), strict=True))
        rows = len(columns.get("nodeIndex", next(iter(columns.values()), ())))
        arrays = dataset_arrays(header, columns, rows)
        arrays = replace(arrays, fields=[_with_unit(field, columns[field.name].attrs) for field in arrays.fields])
        if not rows or "nodeIndex" not in columns or not all(each in output for each in _BOUNDS):
            return _Output(header, arrays, None)
        trees = read_forests(header, output, _BOUNDS, _OF_TREES, name, rows)
    return _Output(replace(header, detail=name), with_forest_columns(arrays, trees), trees)


def _without_own_redshift(names: list[str], aexp: float | None) -> list[str]:
    """A luminosity has its output's redshift in its name, and so would be another column in each output."""

    def unless_own(found: re.Match[str]) -> str:
        return "" if aexp and math.isclose(float(found[1]), 1 / aexp - 1, abs_tol=1e-4) else found[0]

    short = [re.sub(r":z([0-9]+\.[0-9]{4})(?=:|$)", unless_own, str(name)) for name in names]
    return short if len(set(short)) == len(names) else names


def _with_unit(field: ArrayField, attrs: Any) -> ArrayField:
    stated = np.ravel(attrs["units"])[0] if "units" in attrs else None
    known = dict(zip(stated.dtype.names or (), stated.tolist(), strict=True)) if isinstance(stated, np.void) else {}
    size = known.get("unitsInSI") or positive(attrs, "unitsInSI") or 1
    by_size = (unit for unit, each in _BY_SIZE.items() if math.isclose(size, each, rel_tol=2e-3))
    unit = to_vounit(attr_text(known, "quantity")) or next(by_size, "")
    description = attr_text(attrs, "comment") or field.description
    if size != 1 and not unit:
        description = f"{description} (times {size:g} for SI units)".lstrip()
    is_comoving = known.get("isComoving")
    a_exponent = None if is_comoving is None or not unit else {"Mpc": 1}.get(unit) if is_comoving else 0
    return replace(field, unit=unit, description=description, a_exponent=a_exponent)


def _with_ids(outputs: Sequence[_Output]) -> Iterator[_Output]:
    """Add ids that are distinct within one snapshot, though each tree may count its nodes from 1."""
    step, earlier = id_step((each.trees, _node_indices(each.header)) for each in outputs if each.trees), 0
    for each in outputs:
        if each.trees:
            has_hosts = {field.name for field in each.arrays.fields} >= _HOST_FROM
            fields = [ArrayField(name, np.dtype(np.int64)) for name in ("nodeId", "hostId")[: 1 + has_hosts]]
            offsets = (earlier + np.arange(len(each.trees.starts))) * step
            earlier += len(offsets)
            yield replace(each, arrays=each.arrays.with_computed(fields, partial(_ids, each.trees, offsets, has_hosts)))
        else:
            yield each


def _node_indices(header: Header) -> Iterator[np.ndarray]:
    with open_file(header) as root:
        dataset = root[header.detail]["nodeIndex"]
        for start in range(0, len(dataset), _STEP):
            yield dataset[start : start + _STEP]


def _ids(trees: Forests, offsets: np.ndarray, has_hosts: bool, start: int, values: Slice) -> list[np.ndarray]:
    own = values["nodeIndex"]
    offset = trees.spread(offsets, start, len(own))
    hosts = [np.where(values["nodeIsIsolated"], own, values["parentIndex"]) + offset] if has_hosts else []
    return [own + offset, *hosts]
