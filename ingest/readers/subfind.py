"""Reads Subfind's catalogues of groups and subhaloes, as Arepo (Illustris, TNG) and Gadget-4 write them in HDF5."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ingest.coverage import Coverage, stored_coverage
from ingest.readers import gadget_family as gadget
from ingest.readers.arrays import ArrayField, FileArrays, array_source
from ingest.readers.base import Header, InputFile, Reader, Request, damaged, register
from ingest.readers.hdf5 import dataset_arrays, datasets_in, has_paths, open_file, root_group
from ingest.readers.hdf5_attributes import attr_number, attributes
from ingest.readers.runs import name_numbers
from ingest.source import Links, Source
from tapservice.metadata import MassDefinition, TableKind

_ID_NAMES = {"Subhalo": "SubfindID", "Group": "GroupID"}
# A chunk without rows has no datasets. If all are so, the table has these.
_ALWAYS = {"Len": ("i4", 1), "Mass": ("f4", 1), "Pos": ("f4", 3), "Vel": ("f4", 3)}


@register
class Subfind(Reader):
    name = "subfind-hdf5"
    kind = TableKind.HALOES
    counts = {"Subhalo": "Nsubgroups", "Group": "Ngroups"}  # how the header's attributes begin, for each part

    def recognises(self, file: InputFile) -> bool:
        return has_paths(file, "Header") and f"{self.counts['Subhalo']}_ThisFile" in file.hdf5["Header"].attrs

    def header(self, file: InputFile) -> Header:
        attrs = attributes(root_group(file, self.name))
        run, units = gadget.read_run(attrs)
        files = int(attr_number(attrs, "NumFiles"))
        # A run without Subfind has only groups.
        parts = sorted(self.counts, key=lambda part: not attrs[f"{self.counts[part]}_Total"])
        cosmological = attr_number(attrs, "ComovingIntegrationOn", default=1)
        return Header(
            file.path,
            self.name,
            run,
            tuple(parts),
            snapnum=name_numbers(file.path, r"_(?P<snapnum>[0-9]+)\.").get("snapnum"),
            aexp=float(attrs["Time"]) if cosmological else None,
            zred=float(attrs["Redshift"]) if cosmological else None,
            chunk=gadget.chunk_of(file) if files > 1 else None,
            chunk_count=files,
            detail=units,
        )

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        part = request.part or ""
        files, totals = zip(*(self._arrays(header, part) for header in headers), strict=True)
        rows: Counter[int | None] = Counter()
        chunks: Counter[int | None] = Counter()
        firsts = {header.snapnum: header.chunk or 0 for header in reversed(headers)}
        for held in stored_coverage(request.published):
            if not held.chunks >> firsts.get(held.snapnum, 0):  # the files continue those that are published
                rows[held.snapnum], chunks[held.snapnum] = held.rows, held.chunks.bit_count()
        numbered = []
        for header, file in zip(headers, files, strict=True):
            # A row's id is its number over all chunks, which is known only if none before it is missing.
            if header.chunk_count == 1 or header.chunk == chunks[header.snapnum]:
                numbered.append(file.with_row_numbers(_ID_NAMES[part], rows[header.snapnum]))
            rows[header.snapnum] += file.rows
            chunks[header.snapnum] += 1
        holdings = tuple(
            Coverage(header.snapnum, rows=file.rows, total=total)
            for header, file, total in zip(headers, files, totals, strict=True)
        )
        expected = {header.snapnum: (header.path, total) for header, total in zip(headers, totals, strict=True)}
        notes = [
            f"{path} counts {total:,} rows in all chunks of its snapshot, but those given hold {rows[snapnum]:,}."
            for snapnum, (path, total) in expected.items()
            if total != rows[snapnum]
        ]
        old = request.published
        takes_ids = not old or "id" in old.roles or any(each.name == _ID_NAMES[part] for each in old.columns)
        if len(numbered) == len(files) and takes_ids:
            files = tuple(numbered)
        elif takes_ids:
            notes.append(f"There is no {_ID_NAMES[part]}, which counts rows over all chunks: some are missing.")

        describe = gadget.describer(headers[0].detail, isinstance(self, Gadget4Groups))
        roles = {"id": _ID_NAMES[part], "mass": f"{part}Mass", **{x: f"{part}Pos_{n}" for n, x in enumerate("xyz")}}
        source = array_source(headers, files, request, describe, roles)
        return replace(
            source,
            links=Links(ids_restart=True),
            description="Subhaloes found by Subfind" if part == "Subhalo" else "Friends-of-friends groups",
            notes=(*source.notes, *notes),
            masses=_masses(headers[0]),
            holdings=holdings,
        )

    def _arrays(self, header: Header, part: str) -> tuple[FileArrays, int]:
        """Return a part of a chunk, and the number of rows in all chunks."""
        with open_file(header) as root:
            rows, total = (int(root["Header"].attrs[f"{self.counts[part]}_{of}"]) for of in ("ThisFile", "Total"))
            arrays = dataset_arrays(header, datasets_in(root[part]) if part in root else {}, rows)
        if arrays.fields:
            return arrays, total
        if rows:
            raise damaged(header.path, self.name, f"its header counts {rows} rows in /{part}, which has no datasets")
        always = _ALWAYS | ({"Vmax": ("f4", 1)} if part == "Subhalo" else {})
        fields = [ArrayField(part + name, np.dtype(kind), width) for name, (kind, width) in always.items()]
        return replace(arrays, fields=fields), total


@register
class Gadget4Groups(Subfind):
    name = "gadget4-groups"
    counts = {"Subhalo": "Nsubhalos", "Group": "Ngroups"}

    def recognises(self, file: InputFile) -> bool:
        # The files of descendants and progenitors count subhaloes too, but no groups.
        return super().recognises(file) and "Ngroups_ThisFile" in file.hdf5["Header"].attrs


def _masses(header: Header) -> dict[str, MassDefinition]:
    """Return the mass definitions. A linking length other than the default is among the code's build options."""
    with open_file(header) as root:
        length = root["Config"].attrs.get("FOF_LINKLENGTH") if "Config" in root else None
    if not isinstance(length, float) or not 0 < length <= 1:
        return gadget.MASSES
    return {
        name: MassDefinition("fof", float(length)) if each.kind == "fof" else each
        for name, each in gadget.MASSES.items()
    }
