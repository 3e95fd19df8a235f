"""Reads the HDF5 snapshots of Gadget, Arepo, GIZMO and SWIFT."""

import math
import re
from collections import ChainMap
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np

from ingest.readers.arrays import FileArrays, Slice
from ingest.readers.base import Header, InputFile, damaged, register, variant
from ingest.readers.code_units import Units
from ingest.readers.hdf5 import check_sources, dataset_arrays, datasets_in, dtype_of, has_paths, open_file
from ingest.readers.hdf5_attributes import attr_a_exponent, attr_dataset_unit, attr_text
from ingest.readers.snapshots.hdf5_header import read_attributes
from ingest.readers.snapshots.particles import IDS, MASSES, POSITIONS, VELOCITIES, ParticleField, ParticleFile
from ingest.readers.snapshots.reader import SnapshotReader

_FORMAT = "gadget-hdf5"
_INTEGER_POSITIONS = "IntCoordinates"
_QUANTITIES = {
    "Coordinates": POSITIONS,
    _INTEGER_POSITIONS: POSITIONS,
    "Velocities": VELOCITIES,
    "Velocity": VELOCITIES,
    "ParticleIDs": IDS,
    "Masses": MASSES,
    "Mass": MASSES,
}
# Gadget-3's and EAGLE's Subfind, and SWIFT's FoF and lines of sight, write these below a snapshot's header.
_OTHER_TABLES = re.compile(r"Subhalos?|SUBFIND|FOF|Groups?|LOS_0+")
_OF_HALOES = re.compile(r"(Group|Subhalo)(Len|Length|Mass|Pos|Position)|GLEN|MSUB")


@register
class GadgetHdf5(SnapshotReader):
    name = _FORMAT
    lenient = True  # SOAP's membership files have a snapshot's header
    mass_name = "Masses"

    def recognises(self, file: InputFile) -> bool:
        header = file.hdf5["Header"].attrs if has_paths(file, "Header") else {}
        # SOAP's catalogues have a snapshot's header too.
        return "NumPart_ThisFile" in header and "NumSubhalos_ThisFile" not in header

    def open(self, file: InputFile) -> ParticleFile:
        if not self.recognises(file):
            raise damaged(file.path, _FORMAT, "it is not HDF5, or has no Header with NumPart_ThisFile")
        if tables := _other_tables(file.hdf5):
            remedy = (
                f"Load one snapshot's files as a plain table, without units or links, with --format hdf5 and --part "
                f"{' or '.join(tables)}."
            )
            raise variant(file.path, _FORMAT, "it has a snapshot's header, but holds other tables", remedy)
        content = read_attributes(file.hdf5)
        fields, left_out, pieces = {}, {}, []
        for kind, count in enumerate(content.counts):
            name = f"PartType{kind}"
            if count and name in file.hdf5 and (datasets := datasets_in(file.hdf5[name])):
                _check_rows(file.path, name, datasets, count)
                found = {key: _field(key, each, count, content.units) for key, each in datasets.items()}
                if usable := [field for field in found.values() if field]:
                    fields[kind] = _with_one_position(file.path, usable, content)
                left_out[kind] = [f"{name}/{key}" for key in file.hdf5[name] if not found.get(key)]
                pieces += _files_behind(file.path, datasets.get("Coordinates", next(iter(datasets.values()))))
        # SWIFT's virtual file may count the files behind it.
        is_whole = bool(pieces) and all(a >= b for a, b in zip(content.counts, content.totals, strict=True))
        content = replace(content, file_count=1) if is_whole else content
        return replace(content, fields=fields, left_out=left_out, pieces=tuple(dict.fromkeys(pieces)))

    def arrays(self, header: Header, kind: int, fields: Sequence[ParticleField]) -> FileArrays:
        rows, group = header.detail.counts[kind], f"PartType{kind}"
        integers = next((field for field in fields if field.integer_bytes), None)
        with open_file(header) as root:
            stored = dataset_arrays(header, {f.name: root[group][f.name] for f in fields if f is not integers}, rows)
            if integers:
                check_sources(header.path, root[group][_INTEGER_POSITIONS])

        def slices(step: int) -> Iterator[Slice]:
            positions = _scaled_positions(header, group, integers, step) if integers else repeat({})
            for values, scaled in zip(stored.slices(step), positions, strict=False):
                yield ChainMap(scaled, values)  # type: ignore[arg-type]

        return FileArrays(rows, fields, slices)


def _other_tables(root: Any) -> list[str]:
    """Return the groups that hold a file's tables, if those are not of particles."""
    names = [name for name in root if isinstance(name, str)]
    types = {name: set(map(str, root[name])) for name in names if name.startswith("PartType")}
    of_haloes = [name for name, held in types.items() if any(map(_OF_HALOES.fullmatch, held))]
    if any(held & _QUANTITIES.keys() for held in types.values()):
        return []
    return [*filter(_OTHER_TABLES.fullmatch, names), *of_haloes]


def _check_rows(path: Path, group: str, datasets: dict[str, Any], count: int) -> None:
    rows = {name: (dataset.shape or (None,))[0] for name, dataset in datasets.items() if name in _QUANTITIES}
    if wrong := [name for name in rows if rows[name] != count]:
        difference = f"{group}/{wrong[0]} has the shape {datasets[wrong[0]].shape}, but there are {count} particles"
        if len(set(rows.values())) > 1:
            raise damaged(path, _FORMAT, difference)
        remedy = f"If it was cut out of a larger file, load it as a plain table with --format hdf5 --part {group}."
        raise variant(path, _FORMAT, f"{difference} in its header", remedy)


def _field(name: str, dataset: Any, count: int, units: Units) -> ParticleField | None:
    """Return the field of a dataset, if that has numbers for each particle."""
    shape = dataset.shape or ()
    if shape[:1] != (count,) or len(shape) > 2 or not name.isidentifier():
        return None
    if name == _INTEGER_POSITIONS and shape[1:] == (3,):
        size = dataset.id.get_type().get_size()
        return ParticleField("Coordinates", np.dtype(float), 3, quantity=POSITIONS, integer_bytes=size)
    if (dtype := dtype_of(dataset)).kind not in "iuf":
        return None
    attrs, quantity = dataset.attrs, _QUANTITIES.get(name, "")
    field = ParticleField(name, dtype, math.prod(shape[1:]), quantity=quantity)
    if quantity:
        return field
    description = attr_text(attrs, "Description") or attr_text(attrs, "VarDescription")
    unit = attr_dataset_unit(attrs, units)
    return replace(field, unit=unit, description=description, a_exponent=attr_a_exponent(attrs))


def _with_one_position(path: Path, fields: list[ParticleField], content: ParticleFile) -> list[ParticleField]:
    if sum(field.name == "Coordinates" for field in fields) > 1:
        return [field for field in fields if not field.integer_bytes]
    if any(field.integer_bytes for field in fields) and not content.box_size:
        raise damaged(path, _FORMAT, "its positions are fractions of the box, but its header gives no box")
    return fields


def _files_behind(path: Path, dataset: Any) -> list[Path]:
    sources = dataset.virtual_sources() if dataset.is_virtual else ()
    return [path.parent / source.file_name for source in sources if source.file_name != "."]


def _scaled_positions(header: Header, group: str, field: ParticleField, step: int) -> Iterator[Slice]:
    with open_file(header) as root:
        dataset = root[group][_INTEGER_POSITIONS]
        for start in range(0, len(dataset), step):
            # HDF5 converts integers of 128 bits too, which numpy lacks.
            values = np.empty((min(step, len(dataset) - start), 3))
            dataset.read_direct(values, np.s_[start : start + step])
            values *= header.detail.box_size / 256**field.integer_bytes
            yield {field.name: values}
