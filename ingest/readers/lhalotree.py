"""Reads LHaloTree's merger trees: the binary files of Millennium and SAGE, and the HDF5 files of Illustris and TNG."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ingest.readers import gadget_family as gadget
from ingest.readers.arrays import ArrayField, FileArrays, Slice, array_source
from ingest.readers.base import Header, InputFile, Reader, Request, damaged, register, reported_as_damaged
from ingest.readers.code_units import Units
from ingest.readers.gadget_columns import ILLUSTRIS, describer, with_gaps, with_usual_length
from ingest.readers.glossary import Glossary
from ingest.readers.hdf5 import dataset_arrays, datasets_in, has_paths, open_file, root_group
from ingest.readers.hdf5_attributes import attr_number
from ingest.readers.runs import snapshot_at
from ingest.source import Source
from tapservice.errors import InputError
from tapservice.formats.text.files import COPY_AGAIN
from tapservice.metadata import Simulation, TableKind

DESCRIPTION = "Merger trees of subhaloes, made by LHaloTree"
IDS_PER_FILE = 10**10
RECORD = np.dtype(
    [
        *((name, "i4") for name in ("Descendant", "FirstProgenitor", "NextProgenitor")),
        *((name, "i4") for name in ("FirstHaloInFOFgroup", "NextHaloInFOFgroup", "Len")),
        *((name, "f4") for name in ("M_Mean200", "Mvir", "M_TopHat")),
        *(("Pos", "f4", 3), ("Vel", "f4", 3), ("VelDisp", "f4"), ("Vmax", "f4"), ("Spin", "f4", 3)),
        *(("MostBoundID", "i8"), ("SnapNum", "i4"), ("FileNr", "i4"), ("SubhaloIndex", "i4"), ("SubHalfMass", "f4")),
    ]
)


@register
class LHaloTreeBinary(Reader):
    """The format has no magic number, but the sizes of its trees add up to its count of haloes."""

    name = "lhalotree-binary"
    lenient = True  # SAGE's binary output begins in the same way
    kind = TableKind.HALOES

    def recognises(self, file: InputFile) -> bool:
        return _byte_order(file) is not None

    def header(self, file: InputFile) -> Header:
        order = _byte_order(file)
        if order is None:
            raise damaged(file.path, self.name, "the sizes of its trees do not add up to its count of haloes")
        trees, halos = map(int, np.frombuffer(file.start, f"{order}i4", 2))
        found, expected = file.size - 4 * (2 + trees), halos * RECORD.itemsize
        if found != expected:
            each = f", or {found // halos} each" if halos and found > 0 and found % halos == 0 else ""
            raise InputError(
                f"{file.path} has {max(found, 0):,} bytes for its {halos:,} haloes{each}, but LHaloTree's records of "
                f"{RECORD.itemsize} bytes need {expected:,}. It is cut off or damaged, or a variant with other "
                f"records, which must be converted to HDF5 or CSV first. {COPY_AGAIN}"
            )
        return Header(
            file.path, self.name, chunk=gadget.chunk_of(file), detail=(order, trees, halos), table_name="trees"
        )

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        files = [self._arrays(*each, request) for each in zip(headers, _file_numbers(headers), strict=True)]
        units = with_usual_length(Units(assumed=True), max(map(_reach, headers)))
        # Subhaloes have no Mvir, so the particle count is the one mass that every row has.
        roles = {**gadget.ID_ROLES, "mass": "Len", "x": "Pos_0", "y": "Pos_1", "z": "Pos_2"}
        source = array_source(headers, files, request, describer(units, Glossary("lhalotree", "subfind")), roles)
        return replace(source, links=gadget.ID_LINKS, description=DESCRIPTION, masses=gadget.MASSES)

    def _arrays(self, header: Header, number: int, request: Request) -> FileArrays:
        order, trees, halos = header.detail
        record = RECORD.newbyteorder(order)
        names = RECORD.names or ()

        def slices(step: int) -> Iterator[Slice]:
            with header.path.open("rb") as file:
                file.seek(4 * (2 + trees))
                for start in range(0, halos, step):
                    count = min(step, halos - start)
                    records = np.frombuffer(file.read(count * record.itemsize), record, count)
                    yield {name: records[name] for name in names}

        fields = [ArrayField(name, RECORD[name].base, math.prod(RECORD[name].shape)) for name in names]
        with reported_as_damaged(header.path, self.name):
            sizes = np.fromfile(header.path, f"{order}i4", trees, offset=8)
        return _with_ids(FileArrays(halos, fields, slices), header, request, number, sizes)


def _reach(header: Header) -> float:
    """Return the largest coordinate of some haloes from all over the file."""
    order, trees, halos = header.detail
    record, reach = RECORD.newbyteorder(order), 0.0
    with reported_as_damaged(header.path, header.format), header.path.open("rb") as file:
        for row in range(0, halos, halos // 32 + 1):
            file.seek(4 * (2 + trees) + row * record.itemsize)
            reach = max(reach, *np.frombuffer(file.read(record.itemsize), record)["Pos"][0].tolist())
    return reach


def _byte_order(file: InputFile) -> str | None:
    if file.size < 8:
        return None
    for order in "<>":
        trees, halos = map(int, np.frombuffer(file.start, f"{order}i4", 2))
        if trees == halos == 0 and file.size == 8:
            return order
        if 0 < trees <= halos and 4 * (2 + trees) <= file.size:
            first = np.frombuffer(file.start, f"{order}i4", min(trees, len(file.start) // 4 - 2), 8)
            if first.sum() <= halos and np.fromfile(file.path, f"{order}i4", trees, offset=8).sum() == halos:
                return order if first.min() >= 0 else None
    return None


@register
class LHaloTreeHdf5(Reader):
    """A whole file has a group for each tree. One branch, as TNG's web service gives it, has only datasets."""

    name = "lhalotree-hdf5"
    kind = TableKind.HALOES

    def recognises(self, file: InputFile) -> bool:
        return has_paths(file, "Header/TreeNHalos") or has_paths(file, "Descendant", "FirstProgenitor", "SubhaloNumber")

    def header(self, file: InputFile) -> Header:
        root = root_group(file, self.name)
        if "Header" not in root:
            return Header(file.path, self.name, table_name="trees")
        attrs = root["Header"].attrs
        redshifts = root["Header/Redshifts"][()].tolist() if "Header/Redshifts" in root else []
        run = Simulation(
            "",
            particle_mass=attr_number(attrs, "ParticleMass") * 1e10 or None,
            snapshots=tuple(snapshot_at(snapnum, zred=zred) for snapnum, zred in enumerate(redshifts)),
        )
        files = int(attr_number(attrs, "NumberOfOutputFiles"))
        return Header(file.path, self.name, run, chunk=gadget.chunk_of(file), chunk_count=files, table_name="trees")

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        files = []
        for header, number in zip(headers, _file_numbers(headers), strict=True):
            with open_file(header) as root:
                if "Header" in root:
                    files.append(_tree_groups(header, root, request, number))
                else:
                    files.append(with_gaps(dataset_arrays(header, datasets_in(root), len(root["Descendant"]))))
        roles = {**gadget.ID_ROLES, "mass": "SubhaloMass SubhaloLen", **gadget.POSITION_ROLES}
        source = array_source(headers, files, request, describer(ILLUSTRIS), roles)
        source = replace(gadget.with_catalogue_references(source), description=DESCRIPTION, masses=gadget.MASSES)
        if "id" in source.roles:
            return replace(source, links=gadget.ID_LINKS)
        note = "The links count rows of the whole tree, which is not in the file, so no tree is made."
        return replace(source, links=None, notes=(*source.notes, note), fragment="its files hold single branches")


def _tree_groups(header: Header, root: Any, request: Request, number: int) -> FileArrays:
    sizes = root["Header/TreeNHalos"][()].astype(np.int64)
    found = sum(bool(re.fullmatch(r"Tree\d+", name)) for name in root)
    if found != len(sizes):
        raise damaged(header.path, header.format, f"it declares {len(sizes):,} trees but holds {found:,}")
    first = dataset_arrays(header, datasets_in(root["Tree0"]) if found else {}, int(sizes[:1].sum()))

    def slices(step: int) -> Iterator[Slice]:
        gathered: list[Slice] = []
        rows = 0
        with open_file(header) as root:
            for tree, size in enumerate(sizes):
                group = root[f"Tree{tree}"]
                datasets = {field.name: group[field.name] for field in first.fields}
                if any(len(dataset) != size for dataset in datasets.values()):
                    raise damaged(header.path, header.format, f"Tree{tree} does not have the {size} haloes declared")
                for start in range(0, size, step):
                    gathered.append({name: dataset[start : start + step] for name, dataset in datasets.items()})
                    rows += min(step, size - start)
                    # Most trees are tiny, and each slice costs as much as thousands of rows.
                    if rows >= step or len(gathered) >= 1000:
                        yield _joined(gathered)
                        gathered, rows = [], 0
        if gathered:
            yield _joined(gathered)

    return _with_ids(replace(first, rows=int(sizes.sum()), slices=slices), header, request, number, sizes)


def _joined(slices: Sequence[Slice]) -> Slice:
    return {name: np.concatenate([values[name] for values in slices]) for name in slices[0]}


def _file_numbers(headers: Sequence[Header]) -> Sequence[int]:
    """Prefer the numbers in the names, so that a file's ids are the same whichever others are loaded with it."""
    chunks = {header.chunk: None for header in headers if header.chunk is not None}
    return list(chunks) if len(chunks) == len(headers) else range(len(headers))


def _with_ids(arrays: FileArrays, header: Header, request: Request, number: int, sizes: np.ndarray) -> FileArrays:
    ends = np.cumsum(sizes, dtype=np.int64)
    starts = ends - sizes

    def places(start: int, values: Slice) -> gadget.TreePlaces:
        stop, first_id = start + len(values["Descendant"]), number * IDS_PER_FILE
        trees = slice(np.searchsorted(ends, start, side="right"), np.searchsorted(starts, stop))
        rows = np.minimum(ends[trees], stop) - np.maximum(starts[trees], start)
        ids = np.arange(first_id + start, first_id + stop)
        return gadget.TreePlaces(ids, np.repeat(first_id + starts[trees], rows), np.repeat(sizes[trees], rows))

    links = "Descendant", "FirstProgenitor", "FirstHaloInFOFgroup"
    return gadget.with_tree_ids(with_gaps(arrays), header, request, links, places)
