"""Subfind's catalogues of groups and subhaloes, as Arepo (Illustris, TNG) and Gadget-4 write them in HDF5."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ingest.readers.arrays import Contents, Field, array_source
from ingest.readers.base import Header, InputFile, Reader, Request, damaged, register
from ingest.readers.gadget_family import CHUNK_NAME, describer, stated_run
from ingest.readers.glossary import present
from ingest.readers.hdf5 import attributes, dataset_contents, datasets_in, holds, opened, root_of, stated_number
from ingest.readers.runs import name_numbers
from ingest.source import Links, Source

_ID_NAMES = {"Subhalo": "SubfindID", "Group": "GroupID"}
# A chunk without rows has no datasets. If all are so, the table has these.
_ALWAYS = {"Len": ("i4", 1), "Mass": ("f4", 1), "Pos": ("f4", 3), "Vel": ("f4", 3)}


@register
class Subfind(Reader):
    name = "subfind-hdf5"
    counts = {"Subhalo": "Nsubgroups", "Group": "Ngroups"}  # how the header's attributes begin, for each part

    def recognises(self, file: InputFile) -> bool:
        return holds(file, "Header") and f"{self.counts['Subhalo']}_ThisFile" in file.hdf5["Header"].attrs

    def header(self, file: InputFile) -> Header:
        stated = attributes(root_of(file, self.name))
        run, units = stated_run(stated)
        files = int(stated_number(stated, "NumFiles"))
        # A run without Subfind has only groups.
        parts = sorted(self.counts, key=lambda part: not stated[f"{self.counts[part]}_Total"])
        cosmological = stated_number(stated, "ComovingIntegrationOn", default=1)
        return Header(
            file.path,
            self.name,
            run,
            tuple(parts),
            snapnum=name_numbers(file.path, r"_(?P<snapnum>[0-9]+)\.").get("snapnum"),
            aexp=float(stated["Time"]) if cosmological else None,
            zred=float(stated["Redshift"]) if cosmological else None,
            chunk=name_numbers(file.path, CHUNK_NAME).get("chunk") if files > 1 else None,
            chunk_count=files,
            detail=units,
        )

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        part = request.part or ""
        files, totals = zip(*(self._contents(header, part) for header in headers), strict=True)
        rows: Counter[int | None] = Counter()
        chunks: Counter[int | None] = Counter()
        numbered = []
        for header, file in zip(headers, files, strict=True):
            # A row's id is its number over all chunks, which is known only if none before it is missing.
            if header.chunk_count == 1 or header.chunk == chunks[header.snapnum]:
                numbered.append(_with_ids(file, _ID_NAMES[part], rows[header.snapnum]))
            rows[header.snapnum] += file.rows
            chunks[header.snapnum] += 1
        expected = {header.snapnum: (header.path, total) for header, total in zip(headers, totals, strict=True)}
        notes = [
            f"{path} counts {total:,} rows in all chunks of its snapshot, but those given hold {rows[snapnum]:,}."
            for snapnum, (path, total) in expected.items()
            if total != rows[snapnum]
        ]
        if len(numbered) == len(files):
            files = tuple(numbered)
        else:
            notes.append(f"There is no {_ID_NAMES[part]}, which counts rows over all chunks: some are missing.")

        source = array_source(headers, files, request, describer(headers[0].detail))
        wanted = {"id": _ID_NAMES[part], "mass": f"{part}Mass", **{x: f"{part}Pos_{n}" for n, x in enumerate("xyz")}}
        return replace(
            source,
            roles={**source.roles, **present(source.columns, wanted)},
            links=Links(ids_restart=True),
            description="Subhaloes found by Subfind" if part == "Subhalo" else "Friends-of-friends groups",
            notes=(*source.notes, *notes),
        )

    def _contents(self, header: Header, part: str) -> tuple[Contents, int]:
        """Return a part of a chunk, and the number of rows in all chunks."""
        with opened(header) as root:
            rows, total = (int(root["Header"].attrs[f"{self.counts[part]}_{of}"]) for of in ("ThisFile", "Total"))
            contents = dataset_contents(header, datasets_in(root[part]) if part in root else {}, rows)
        if contents.fields:
            return contents, total
        if rows:
            raise damaged(header.path, self.name, f"its header counts {rows} rows in /{part}, which has no datasets")
        always = _ALWAYS | ({"Vmax": ("f4", 1)} if part == "Subhalo" else {})
        fields = [Field(part + name, np.dtype(kind), width) for name, (kind, width) in always.items()]
        return replace(contents, fields=fields), total


@register
class Gadget4Groups(Subfind):
    name = "gadget4-groups"
    counts = {"Subhalo": "Nsubhalos", "Group": "Ngroups"}

    def recognises(self, file: InputFile) -> bool:
        # The files of descendants and progenitors count subhaloes too, but no groups.
        return super().recognises(file) and "Ngroups_ThisFile" in file.hdf5["Header"].attrs


def _with_ids(contents: Contents, name: str, first: int) -> Contents:
    some = contents.fields[0].name
    field = Field(name, np.dtype(np.int64))
    return contents.plus([field], lambda start, values: [first + start + np.arange(len(values[some]))])
