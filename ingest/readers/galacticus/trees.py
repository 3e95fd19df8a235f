"""Reads Galacticus' files of merger trees: version 1, with `haloTrees`, and version 2, with `forestHalos`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ingest.readers.arrays import ArrayField, FileArrays, array_source
from ingest.readers.base import Header, InputFile, Reader, Request, damaged, register, variant
from ingest.readers.galacticus.epochs import TIMES, Epochs, as_published, distinct_times, find_epochs, rising
from ingest.readers.galacticus.forests import Forests, id_step, read_forests, with_distinct_ids, with_forest_columns
from ingest.readers.galacticus.units import Units, describe, read_run, read_units, unit_of
from ingest.readers.hdf5 import dataset_arrays, datasets_in, has_paths, open_file, read_slice, root_group
from ingest.readers.hdf5_attributes import attr_number
from ingest.readers.masses import ASSUMED_VIRIAL
from ingest.readers.matter import missing_matter
from ingest.source import Source
from tapservice.metadata import NoHost, TableKind

_GROUPS = "forestHalos", "haloTrees"
_DESCENDANTS = "descendantIndex", "descendentIndex"
_SIZES = "mass", "length"
_STEP = 1 << 20
_ROLES = {
    "id": "nodeId nodeIndex",
    "descendant": "descendantId descendantIndex descendentIndex",
    "host": "hostId hostIndex",
    "mass": "nodeMass",
    "snapshot": "snapnum",
    **{axis: f"position_{number}" for number, axis in enumerate("xyz")},
}


@dataclass(frozen=True)
class _Nodes:
    rows: int
    units: Units
    time: str  # the dataset with each node's time
    descendant: str
    periodic: bool


@register
class GalacticusTrees(Reader):
    name = "galacticus-trees"
    kind = TableKind.HALOES
    table_names = dict.fromkeys(_GROUPS, "trees")

    def recognises(self, file: InputFile) -> bool:
        return any(has_paths(file, group) for group in _GROUPS)

    def header(self, file: InputFile) -> Header:
        root = root_group(file, self.name)
        part = next((group for group in _GROUPS if group in root), _GROUPS[0])
        datasets = _node_datasets(root[part])
        time, descendant = (next((name for name in names if name in datasets), "") for names in (TIMES, _DESCENDANTS))
        needs = {name: name in datasets for name in ("nodeIndex", "nodeMass")}
        needs |= {"descendantIndex": bool(descendant), "time or redshift": bool(time)}
        needs["index of forests"] = "forestIndex" in root or "treeIndex" in root
        if lacking := [name for name, found in needs.items() if not found]:
            remedy = f"To load its nodes as a plain table, add --format hdf5 --part {part}."
            raise variant(file.path, self.name, f"it has no {lacking[0]}", remedy)
        units = read_units(root)
        run = read_run(root, units)
        # Physical positions wrap round a box that grows with time.
        is_comoving = unit_of("position", units)[1] != 0
        periodic = is_comoving and bool(attr_number(root[part].attrs, "positionsArePeriodic", default=1))
        nodes = _Nodes(len(datasets["nodeIndex"]), units, time, descendant, periodic)
        return Header(file.path, self.name, run, parts=(part,), detail=nodes, table_name="trees")

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        files, forests = zip(*map(_open, headers), strict=True)
        first, notes = headers[0], []
        if step := id_step((each, _slices(header, "nodeIndex")) for header, each in zip(headers, forests, strict=True)):
            files = tuple(_with_distinct_ids(headers, files, forests, step))
            notes.append(f"nodeIndex recurs between forests, so the id is nodeId: it adds {step:,} for each forest.")
        if epochs := _epochs(headers, forests, request):
            field = ArrayField("snapnum", np.dtype(np.int16))
            files = tuple(
                each.with_computed([field], lambda _, values: [epochs.snapnums(values[epochs.dataset])])
                for each in files
            )
            notes.append(f"The files number no snapshots, so their {len(epochs.numbers)} times are numbered in order.")
        else:
            notes.append("The nodes share no times, as in trees built by Monte Carlo, so the table has no snapshots.")
        source = array_source(headers, files, request, describe, _ROLES)
        return replace(
            source,
            run=replace(first.run, snapshots=epochs.snapshots if epochs else ()),
            description="Merger trees in the format of Galacticus",
            notes=(*source.notes, *notes),
            masses={"nodeMass": ASSUMED_VIRIAL},
            no_host=NoHost(own_id=True),
            periodic=first.detail.periodic,
            fragment=_fragment(headers, forests, None if request.published else epochs),
        )


def _node_datasets(group: Any) -> dict[str, Any]:
    """Leave out the descendants' second spelling, which old files have as a reference or a link to the first."""
    datasets = {name: dataset for name, dataset in datasets_in(group).items() if dataset.shape}
    if all(name in datasets for name in _DESCENDANTS) and datasets[_DESCENDANTS[0]] == datasets[_DESCENDANTS[1]]:
        del datasets[_DESCENDANTS[1]]
    return datasets


def _open(header: Header) -> tuple[FileArrays, Forests]:
    nodes = header.detail
    with open_file(header) as root:
        arrays = dataset_arrays(header, _node_datasets(root[header.parts[0]]), nodes.rows)
        prefix = "forest" if "forestIndex" in root else "tree"
        columns = {"forestIndex": f"{prefix}Index", "forestWeight": f"{prefix}Weight"}
        bounds = "firstNode", "numberOfNodes"
        forests = read_forests(header, root[f"{prefix}Index"], bounds, columns, header.parts[0], nodes.rows)
    arrays = with_forest_columns(arrays, forests)
    fields = []
    for field in arrays.fields:
        unit, a_exponent = unit_of(field.name, nodes.units)
        fields.append(replace(field, unit=unit, a_exponent=a_exponent))
    return replace(arrays, fields=fields), forests


def _slices(header: Header, name: str) -> Iterator[np.ndarray]:
    with open_file(header) as root:
        dataset = root[header.parts[0]][name]
        for start in range(0, header.detail.rows, _STEP):
            yield read_slice(dataset, start, start + _STEP)


def _with_distinct_ids(
    headers: Sequence[Header], files: Sequence[FileArrays], forests: Sequence[Forests], step: int
) -> Iterator[FileArrays]:
    earlier = 0
    for header, arrays, each in zip(headers, files, forests, strict=True):
        hosts = [field.name for field in arrays.fields if field.name == "hostIndex"]
        yield with_distinct_ids(arrays, each, earlier, step, ["nodeIndex", header.detail.descendant, *hosts])
        earlier += len(each.starts)


def _epochs(headers: Sequence[Header], forests: Sequence[Forests], request: Request) -> Epochs | None:
    if request.published and "snapshot" not in request.published.roles:
        return None
    dataset = headers[0].detail.time
    values = distinct_times(each for header in headers for each in _checked_times(header))
    if values is None or not len(values):
        return None
    is_simulated = headers[0].run.box_size or request.published
    progenitors = sum(header.detail.rows - len(each.starts) for header, each in zip(headers, forests, strict=True))
    epochs = find_epochs(dataset, values, None if is_simulated else progenitors)
    return as_published(epochs, request.published, headers[0].path) if epochs and request.published else epochs


def _checked_times(header: Header) -> Iterator[np.ndarray]:
    name = header.detail.time
    for values in _slices(header, name):
        extremes = rising(name, np.array([values.min(), values.max()]))
        if not (np.isfinite(extremes) & (extremes > 0)).all():
            raise damaged(header.path, header.format, f"{name} runs from {values.min():g} to {values.max():g}")
        yield values


def _fragment(headers: Sequence[Header], forests: Sequence[Forests], epochs: Epochs | None) -> str:
    run, nodes = headers[0].run, headers[0].detail
    weights = np.concatenate([each.columns.get("forestWeight", []) for each in forests])
    # The writer gives all forests the weight 1 if it has none for them.
    if (weights != 1).any() and not (run.box_size and np.allclose(weights * run.box_size**3, 1, rtol=1e-3)):
        return "its forests are a selection, and each counts as much as its forestWeight says"
    if run.box_size and epochs and sum(len(each.starts) for each in forests) == 1:
        return "it holds a single forest"
    if not (epochs and epochs.dataset != "time" and run.hubble and set(_SIZES) <= nodes.units.keys()):
        return ""
    to_solar, to_mpc = (nodes.units[name].size * run.hubble ** (nodes.units[name].h_exponent + 1) for name in _SIZES)
    masses = (
        mass[rising(nodes.time, time) >= epochs.starts[-1]]
        for header in headers
        for mass, time in zip(_slices(header, "nodeMass"), _slices(header, nodes.time), strict=True)
    )
    return missing_matter(masses, to_solar, to_mpc, epochs.starts[-1], run)
