"""Reads SubLink's merger trees, as Illustris and TNG publish them: whole files, single trees and single branches."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ingest.readers import gadget_family as gadget
from ingest.readers.arrays import array_source
from ingest.readers.base import Header, InputFile, Reader, Request, register
from ingest.readers.gadget_columns import ILLUSTRIS, describer, with_gaps
from ingest.readers.glossary import find_columns
from ingest.readers.hdf5 import dataset_arrays, datasets_in, has_paths, open_file, root_group
from ingest.source import Links, Source
from tapservice.metadata import NoHost, TableKind, Tree

_ROLES = {"id": "SubhaloID", "descendant": "DescendantID", "mass": "SubhaloMass Mass", "snapshot": "SnapNum"}
_HOST = {"host": "FirstSubhaloInFOFGroupID"}
_TREE = {
    "node": "SubhaloID",
    "root": "RootDescendantID",
    "descendant": "DescendantID",
    "first_progenitor": "FirstProgenitorID",
    "next_progenitor": "NextProgenitorID",
    "main_leaf": "MainLeafProgenitorID",
    "last_progenitor": "LastProgenitorID",
}


@register
class SubLink(Reader):
    name = "sublink-hdf5"
    kind = TableKind.HALOES

    def recognises(self, file: InputFile) -> bool:
        return has_paths(file, "SubhaloID", "DescendantID", "SnapNum")

    def header(self, file: InputFile) -> Header:
        rows = len(root_group(file, self.name)["SubhaloID"])
        return Header(file.path, self.name, chunk=gadget.chunk_of(file), detail=rows, table_name="trees")

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        files, is_one_tree = [], []
        for header in headers:
            with open_file(header) as root:
                files.append(with_gaps(dataset_arrays(header, datasets_in(root), header.detail)))
                roots = root.get("RootDescendantID")
                is_one_tree.append(roots is not None and header.detail > 0 and bool(roots[0] == roots[-1]))
        roles = _ROLES | gadget.POSITION_ROLES | (_HOST if gadget.takes_role(request, "host") else {})
        source = array_source(headers, files, request, describer(ILLUSTRIS), roles)
        own: dict[str, Any] = dict.fromkeys(_TREE, "") | find_columns(source.columns, _TREE)
        tree = Tree(**own)
        return replace(
            gadget.with_catalogue_references(source),
            links=Links(main_progenitor=tree.first_progenitor or None, depth_first=tree),
            description="Merger trees of subhaloes, made by SubLink",
            no_host=NoHost(own_id=True) if "host" in source.roles else None,
            masses=gadget.MASSES,
            fragment="its files hold single trees or branches" * all(is_one_tree),
        )
