"""Gadget-4's merger trees, `trees.hdf5`. A tree may run on from one chunk into the next."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ingest.holdings import Holding
from ingest.readers.arrays import Slice, array_source
from ingest.readers.base import Header, InputFile, Reader, Request, register
from ingest.readers.gadget_family import (
    CHUNK_NAME,
    ID_FIELDS,
    ID_LINKS,
    ID_ROLES,
    MASSES,
    POSITION_ROLES,
    describer,
    links_as_ids,
    stated_run,
)
from ingest.readers.glossary import present
from ingest.readers.hdf5 import attributes, dataset_contents, datasets_in, holds, opened, root_of, stated_number
from ingest.readers.runs import name_numbers, snapshot_at
from ingest.source import Source
from tapservice.metadata import TableKind

IDS_PER_TREE = 10**9


@register
class Gadget4Trees(Reader):
    name = "gadget4-trees"
    kind = TableKind.HALOES

    def recognises(self, file: InputFile) -> bool:
        return holds(file, "TreeHalos") or holds(file, "TreeTable", "Header")

    def header(self, file: InputFile) -> Header:
        root = root_of(file, self.name)
        stated = attributes(root)
        run, units = stated_run(stated)
        if "TreeTimes/Time" in root and stated_number(stated, "ComovingIntegrationOn", default=1):
            times = zip(root["TreeTimes/Time"][()].tolist(), root["TreeTimes/Redshift"][()].tolist(), strict=True)
            run = replace(run, snapshots=tuple(snapshot_at(n, *time) for n, time in enumerate(times) if time[0] > 0))
        files = int(stated_number(stated, "NumFiles"))
        chunk = name_numbers(file.path, CHUNK_NAME).get("chunk") if files > 1 else None
        detail = (units, int(stated["Nhalos_ThisFile"]), int(stated["Nhalos_Total"]))
        return Header(file.path, self.name, run, chunk=chunk, chunk_count=files, detail=detail)

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        files = []
        for header in headers:
            with opened(header) as root:
                rows = header.detail[1]
                contents = dataset_contents(header, datasets_in(root["TreeHalos"]) if rows else {}, rows)
            files.append(contents.plus(ID_FIELDS, partial(_ids, header)))
        units, _, total = headers[0].detail
        source = array_source(headers, files, request, describer(units, is_gadget4=True))
        notes = source.notes
        if source.row_count != total:
            notes += (f"{headers[0].path} counts {total:,} haloes in all, but these files hold {source.row_count:,}.",)
        return replace(
            source,
            roles=present(source.columns, {**ID_ROLES, "mass": "SubhaloMass", **POSITION_ROLES}),
            links=ID_LINKS,
            description="Merger trees of subhaloes, made by Gadget-4",
            notes=notes,
            masses=MASSES,
            holdings=(Holding(None, rows=source.row_count, total=total),),
        )


def _ids(header: Header, start: int, values: Slice) -> list[np.ndarray]:
    first_ids = values["TreeID"].astype(np.int64) * IDS_PER_TREE
    links = links_as_ids(header, values, ("TreeDescendant", "TreeMainProgenitor"), first_ids, IDS_PER_TREE)
    return [first_ids + values["TreeIndex"], *links]
