"""Reads Gadget-4's merger trees, `trees.hdf5`. A tree may continue from one chunk into the next."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ingest.coverage import Coverage
from ingest.readers import gadget_family as gadget
from ingest.readers.arrays import Slice, array_source
from ingest.readers.base import Header, InputFile, Reader, Request, register
from ingest.readers.gadget_columns import describer, with_gaps, with_usual_length
from ingest.readers.hdf5 import dataset_arrays, datasets_in, has_paths, open_file, root_group
from ingest.readers.hdf5_attributes import attr_number, attributes
from ingest.readers.runs import snapshot_at
from ingest.source import Source
from tapservice.metadata import TableKind

IDS_PER_TREE = 10**9
_LINKS = "TreeDescendant", "TreeMainProgenitor", "TreeFirstHaloInFOFgroup"
_ROLES = {**gadget.ID_ROLES, "mass": "SubhaloMass", **gadget.POSITION_ROLES}


@register
class Gadget4Trees(Reader):
    name = "gadget4-trees"
    kind = TableKind.HALOES

    def recognises(self, file: InputFile) -> bool:
        return has_paths(file, "TreeHalos") or has_paths(file, "TreeTable", "Header")

    def header(self, file: InputFile) -> Header:
        root = root_group(file, self.name)
        attrs = attributes(root)
        run, units = gadget.read_run(attrs)
        if "TreeTimes/Time" in root and units.cosmological:
            times = zip(root["TreeTimes/Time"][()].tolist(), root["TreeTimes/Redshift"][()].tolist(), strict=True)
            run = replace(run, snapshots=tuple(snapshot_at(n, *time) for n, time in enumerate(times) if time[0] > 0))
        files = int(attr_number(attrs, "NumFiles"))
        chunk = gadget.chunk_of(file) if files > 1 else None
        detail = (units, int(attrs["Nhalos_ThisFile"]), int(attrs["Nhalos_Total"]))
        return Header(
            file.path,
            self.name,
            run,
            chunk=chunk,
            chunk_count=files,
            detail=detail,
            table_name="trees",
            aside=gadget.backup_note(file),
        )

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        files = []
        for header in headers:
            with open_file(header) as root:
                rows = header.detail[1]
                arrays = dataset_arrays(header, datasets_in(root["TreeHalos"]) if rows else {}, rows)
            files.append(gadget.with_tree_ids(with_gaps(arrays), header, request, _LINKS, _places))
        units, _, total = headers[0].detail
        units = with_usual_length(units, headers[0].run.box_size)
        source = array_source(headers, files, request, describer(units, physical_radii=True), _ROLES)
        notes = source.notes
        if source.row_count != total:
            notes += (f"{headers[0].path} counts {total:,} haloes in all, but these files hold {source.row_count:,}.",)
        return replace(
            gadget.with_catalogue_references(source),
            links=gadget.ID_LINKS,
            description="Merger trees of subhaloes, made by Gadget-4",
            notes=notes,
            masses=gadget.MASSES,
            holdings=(Coverage(None, rows=source.row_count, total=total),),
        )


def _places(start: int, values: Slice) -> gadget.TreePlaces:
    first_ids = values["TreeID"].astype(np.int64) * IDS_PER_TREE
    return gadget.TreePlaces(first_ids + values["TreeIndex"], first_ids, IDS_PER_TREE)
