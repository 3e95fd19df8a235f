"""Reads the galaxies of all snapshots of a SAGE run as one table."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ingest.coverage import Coverage
from ingest.readers.arrays import FileArrays, array_source
from ingest.readers.base import Header, InputFile, Reader, Request, damaged, register, variant
from ingest.readers.hdf5 import dataset_arrays, datasets_in, open_file, root_group
from ingest.readers.matter import missing_matter
from ingest.readers.records import compound_arrays
from ingest.readers.sage.columns import ROLES, describer, with_galaxy_ids, without_placeholders
from ingest.readers.sage.files import FORMAT, Block, check_present, is_sage, numbered, read_file, stated_rows
from ingest.source import Links, Source
from tapservice.errors import InputError
from tapservice.metadata import MassDefinition, NoHost, TableKind

_Opened = tuple[Header, Block, FileArrays]
_STEP = 1 << 15


@register
class SageGalaxies(Reader):
    name = FORMAT
    kind = TableKind.GALAXIES

    def recognises(self, file: InputFile) -> bool:
        return is_binary(file) if file.hdf5 is None else is_sage(file.hdf5)

    def header(self, file: InputFile) -> Header:
        if file.hdf5 is None and is_binary(file):
            raise variant(
                file.path,
                "SAGE's output",
                "it is in the binary form, whose fields differ between versions and are not named in the file",
                "Run SAGE with OutputFormat sage_hdf5 (hdf5 in Mimic), or convert the galaxies to a FITS table.",
            )
        root = root_group(file, self.name)
        if not is_sage(root):
            raise InputError(f"{file.path} has none of the groups that SAGE writes for snapshots. Check --format.")
        return read_file(file.path, root)

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        blocks: dict[tuple[object, ...], _Opened] = {}
        for header in headers:
            check_present(header)
            for piece, block, arrays in _opened(header):
                blocks[block.snapnum, block.chunk or 0, block.path.resolve()] = piece, block, arrays
        if not blocks:
            raise damaged(headers[0].path, self.name, "it holds no snapshot")
        opened = [blocks[key] for key in sorted(blocks)]
        files, output = [arrays for _, _, arrays in opened], headers[0].detail
        is_early_mimic = any(field.name.startswith("Mimic") for arrays in files for field in arrays.fields)
        files = [without_placeholders(arrays, is_early_mimic) for arrays in files]
        source = array_source([each[0] for each in opened], files, request, describer(output, is_early_mimic), ROLES)
        chunks = {block.chunk for _, block, _ in opened if block.chunk is not None and block.chunk < 2**16}
        held = Coverage(None, sum(1 << chunk for chunk in chunks), output.chunk_count or 0)
        fragment, notes = "", []
        if output.volume is not None and output.volume < 1:
            fragment = f"SAGE processed {100 * output.volume:.3g}% of the volume"
            if not held.is_incomplete:
                notes.append(f"{fragment}. To scale abundances up, add --completeness sample:{output.volume:.6g}.")
        elif output.volume is None and not (held.is_incomplete or request.published):
            fragment = _missing_matter(headers[0], opened)
        if output.units is None:
            notes.append("No master file with the box, the cosmology and the redshifts lies beside these pieces.")
        return replace(
            source,
            roles={"id": "", "host": "", **source.roles},
            links=Links(ids_restart=True),
            description=f"Galaxies of the semi-analytic model {'Mimic' if is_early_mimic or output.fields else 'SAGE'}",
            notes=(*source.notes, *notes),
            masses={"Mvir": MassDefinition("critical", 200, assumed=True)},  # as SAGE takes it, whatever the trees had
            no_host=NoHost(own_id=True),
            holdings=(held,) if chunks else (),
            fragment=fragment,
        )


def is_binary(file: InputFile) -> bool:
    """The binary form begins with the numbers of trees and of galaxies, and then of the galaxies in each tree."""
    if not re.search(r"_z[0-9]+\.[0-9]{3}_[0-9]+$", file.path.name) or len(file.start) < 8:
        return False
    trees, galaxies, *counts = np.frombuffer(file.start, "<i4", len(file.start) // 4).tolist()
    records = file.size - 8 - 4 * trees
    fits = records > 0 and records % galaxies == 0 if galaxies > 0 else records == 0
    return trees > 0 and fits and min(counts[:trees], default=0) >= 0 and sum(counts[:trees]) <= galaxies


def _opened(header: Header) -> Iterator[_Opened]:
    for block in header.detail.blocks:
        piece = replace(header, path=block.path)
        with open_file(piece) as root:
            item = root[block.name]
            if block.snapnum is not None:
                yield piece, block, with_galaxy_ids(_records(piece, block, item))
                continue
            snapshots = numbered(item, "Snap_")
            if lacking := {each.snapnum for each in header.run.snapshots} - snapshots.keys():
                raise damaged(block.path, FORMAT, f"it lacks snapshot {min(lacking)}, which the run wrote")
            for snapnum, name in snapshots.items():
                if (rows := stated_rows(item[name])) is None:
                    raise damaged(block.path, FORMAT, f"{name} has no count of galaxies, so the run did not finish")
                found = replace(block, name=item[name].name, snapnum=snapnum)
                yield piece, found, dataset_arrays(piece, datasets_in(item[name]), rows)


def _records(header: Header, block: Block, dataset: Any) -> FileArrays:
    rows, dtype = len(dataset), dataset.dtype
    if stated_rows(dataset) not in (None, rows):
        raise damaged(block.path, FORMAT, f"{block.name} counts {stated_rows(dataset):,} galaxies, but holds {rows:,}")
    if block.rows not in (None, rows):
        raise InputError(
            f"{block.path} holds {rows:,} galaxies in {block.name}, but its master file counts {block.rows:,}. "
            "They are from different runs, or one is damaged. Copy both again."
        )
    if dtype.itemsize > 1 << 16 or not {"SnapNum", "Type"} <= set(dtype.names or ()):
        remedy = f"To load it as a plain table, add --format hdf5 --part {block.name}."
        raise variant(block.path, FORMAT, f"{block.name} does not have SAGE's records", remedy)
    return compound_arrays(header, dataset)


def _missing_matter(header: Header, opened: Sequence[_Opened]) -> str:
    """Mimic does not say how many files of trees the simulation has, so a run on some of them looks whole."""
    last, units = max(header.run.snapshots, key=lambda each: each.snapnum, default=None), header.detail.units
    files = [arrays for _, block, arrays in opened if last and block.snapnum == last.snapnum and arrays.rows]
    if not (last and last.aexp and units and files and all("Mvir" in (f.name for f in a.fields) for a in files)):
        return ""
    masses = (values["Mvir"][values["Type"] == 0] for arrays in files for values in arrays.slices(_STEP))
    return missing_matter(masses, units.mass, units.length, last.aexp, header.run)
