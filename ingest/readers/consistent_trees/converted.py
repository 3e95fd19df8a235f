"""Reads one file that uchuutools converted: it has a dataset for each column, or one compound dataset `halos`."""

import posixpath
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ingest.readers.arrays import FileArrays, LazySlice, Slice, array_source
from ingest.readers.base import Header, Reader, Request, damaged, variant
from ingest.readers.consistent_trees.columns import GLOSSARY, ROLES, own_descriptions, with_meaning
from ingest.readers.glossary import MPC, with_assumed_unit
from ingest.readers.hdf5 import dataset_arrays, datasets_in, open_file, open_member
from ingest.readers.hdf5_attributes import attr_number, attr_text
from ingest.readers.records import compound_arrays
from ingest.readers.rockstar.columns import RockstarGlossary
from ingest.readers.runs import LARGEST_SNAPNUM
from ingest.source import Source
from tapservice.errors import InputError
from tapservice.metadata import Column, DataType, NoHost, Simulation, TableKind

_CONSTANTS = {"box_size": "Boxsize", "hubble": "hubble", "omega_matter": "Omega_M", "omega_lambda": "Omega_L"}


@dataclass(frozen=True)
class _Contents:
    group: str
    rows: int
    names: tuple[str, ...]
    text_header: tuple[str, ...]  # of the file that was converted
    catalogue_type: str  # "Consistent Trees", "Consistent Trees (hlist)", "Rockstar", or "" if it is not stated


class Converted(Reader):
    kind = TableKind.HALOES

    def piece_header(self, root: Any, path: Path, group: str, count: str) -> Header:
        datasets = datasets_in(open_member(root, group))
        if not datasets or not all(each.shape for each in datasets.values()):
            raise variant(path, self.name, f"{group} does not hold columns", "Load its tables with --format hdf5.")
        rows = max(map(len, datasets.values()))
        # The converter makes room for more rows first, and writes their number last.
        if (declared := attr_number(root.attrs, count, default=rows)) != rows:
            raise InputError(
                f"{path} has room for {rows:,} haloes, but {count} is {declared:.0f}. Its conversion did not finish, "
                "or the file is damaged. Convert or copy it again."
            )
        constants = root["simulation_params"].attrs if "simulation_params" in root else {}
        stated: dict[str, Any] = {name: attr_number(constants, key) or None for name, key in _CONSTANTS.items()}
        kind = attr_text(root.attrs, "input_catalog_type")
        lines = np.ravel(root.attrs.get(f"{kind}_metadata", ()))
        text = tuple(line.decode(errors="replace") if isinstance(line, bytes) else str(line) for line in lines)
        names = datasets["halos"].dtype.names or () if "halos" in datasets else tuple(datasets)
        run = Simulation("", length_unit=MPC, **stated)
        return Header(path, self.name, run, detail=_Contents(posixpath.join(root.name, group), rows, names, text, kind))

    def joined(self, headers: Sequence[Header], request: Request) -> Source:
        contents: _Contents = headers[0].detail
        glossary = RockstarGlossary("rockstar") if contents.catalogue_type == "Rockstar" else GLOSSARY
        texts = own_descriptions(contents.text_header)

        def describe(column: Column) -> Column:
            column = glossary.describe(replace(column, description=texts.get(column.name.lower(), "")))
            return column if contents.catalogue_type else with_assumed_unit(column)

        files = [_with_whole_numbers(header, _arrays(header)) for header in headers]
        source = array_source(headers, files, request, describe, ROLES | {"descendant": "desc_id DescID"})
        return replace(with_meaning(source), no_host=NoHost())


def _arrays(header: Header) -> FileArrays:
    with open_file(header) as root:
        datasets = datasets_in(root[header.detail.group])
        if "halos" in datasets:
            return compound_arrays(header, datasets["halos"])
        # HDF5 lists the datasets by name, so the order of the columns comes from the text that they were read from.
        order = re.sub(r"\([0-9]+\)(?=\s|$)|[^\w\s]|_", "", "".join(header.detail.text_header[:1])).lower().split()
        places = {name: place for place, name in enumerate(order)}
        names = sorted(datasets, key=lambda name: places.get(str(name).replace("_", "").lower(), len(order)))
        return dataset_arrays(header, {name: datasets[name] for name in names}, header.detail.rows)


def _with_whole_numbers(header: Header, file: FileArrays) -> FileArrays:
    """The converter tells integers by their names, and stores those that it does not know, like Snap_idx, as floats."""
    kinds = {field.name: GLOSSARY.entry(field.name).least_type for field in file.fields if field.dtype.kind == "f"}
    whole = {
        name: np.dtype("i8" if kind is DataType.BIGINT else "i4")
        for name, kind in kinds.items()
        if kind and kind.is_integer
    }

    def read(stored: Slice, name: str) -> np.ndarray:
        values = stored[name]
        if name not in whole:
            return values
        with np.errstate(invalid="ignore"):
            integers = values.astype(whole[name])
        if (wrong := integers != values).any():
            raise damaged(header.path, header.format, f"{name} holds {values[wrong][0]}, which is no whole number")
        return integers

    def slices(step: int) -> Iterator[Slice]:
        return (LazySlice(each, partial(read, each)) for each in file.slices(step))

    fields = [replace(field, dtype=whole.get(field.name, field.dtype)) for field in file.fields]
    return replace(file, fields=fields, slices=slices) if whole else file


def first_times(header: Header, rows: int) -> tuple[pa.Array, pa.Array] | None:
    """Return the snapshots and scale factors of a file's first rows, if it has both."""
    contents: _Contents = header.detail
    known = {name.lower(): name for name in contents.names}
    snapshot = next((known[name] for name in ROLES["snapshot"].lower().split() if name in known), None)
    if not (snapshot and "scale" in known and contents.rows):
        return None
    with open_file(header) as root:
        group = root[contents.group]
        columns = group["halos"][:rows] if "halos" in group else group
        snapnums, scales = (columns[name][:rows] for name in (snapshot, known["scale"]))
        if not ((snapnums >= 0) & (snapnums <= LARGEST_SNAPNUM) & (scales > 0) & np.isfinite(scales)).all():
            raise damaged(header.path, header.format, f"{snapshot} or scale has impossible values")
        return pa.array(snapnums.astype(np.int64)), pa.array(scales.astype(scales.dtype.newbyteorder("=")))
