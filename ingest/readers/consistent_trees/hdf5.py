"""Reads what uchuutools makes of the text of consistent-trees: Uchuu's forests and its lists of haloes."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ingest.readers.base import Header, InputFile, Request, register
from ingest.readers.consistent_trees.columns import SnapshotTimes
from ingest.readers.consistent_trees.container import Container, is_container, piece_count, piece_number, read_container
from ingest.readers.consistent_trees.converted import Converted, first_times
from ingest.readers.glossary import find_columns
from ingest.readers.hdf5 import has_paths, open_file, root_group
from ingest.readers.hdf5_attributes import attr_number
from ingest.readers.rockstar.columns import SUBJECT, main_mass
from ingest.readers.runs import check_one_run, name_numbers
from ingest.source import Links, Source
from tapservice.errors import InputError
from tapservice.metadata import Tree

_TREE = {
    "node": "Depth_first_ID",
    "descendant": "desc_id",
    "next_progenitor": "Next_coprogenitor_depthfirst_ID",
    "main_leaf": "Last_mainleaf_depthfirst_ID",
    "last_progenitor": "Last_progenitor_depthfirst_ID",
}
_SAMPLED_ROWS = 1 << 13  # of each file, for the times of snapshots; the loader sees those of all rows


@register
class Forests(Converted):
    name = "consistent-trees-hdf5"

    def recognises(self, file: InputFile) -> bool:
        return file.hdf5 is not None and (is_container(file.hdf5) or has_paths(file, "Forests", "ForestInfo"))

    def header(self, file: InputFile) -> Header:
        root = root_group(file, self.name)
        if not is_container(root):
            header, number = self.piece_header(root, file.path, "Forests", "Nhalos"), piece_number(file.path)
            count = None if number is None else piece_count(file.path)
            return replace(header, chunk=number, chunk_count=count, table_name="trees")
        container = read_container(root, file.path, self.name)
        header = Header(file.path, self.name, detail=container, pieces=container.pieces, table_name="trees")
        if container.groups:
            return replace(header, run=self._linked(header, file.path, container.groups[0]).run)
        present = next((piece for piece in container.pieces if piece.is_file()), None)
        return replace(header, run=self._linked(header, present).run) if present else header

    def _linked(self, container: Header, piece: Path, group: str = "/") -> Header:
        if not piece.is_file():
            raise InputError(f"{container.path} takes data from {piece}, which is missing. Copy it there.")
        with open_file(container, piece) as root:
            return self.piece_header(root[group], piece, "Forests", "Nhalos")

    def _pieces(self, header: Header) -> list[Header]:
        if not isinstance(header.detail, Container):
            return [header]
        pieces = [self._linked(header, piece) for piece in header.pieces]
        pieces += [self._linked(header, header.path, group) for group in header.detail.groups]
        if (rows := sum(each.detail.rows for each in pieces)) != header.detail.rows:
            raise InputError(
                f"{header.path} declares {header.detail.rows:,} haloes, but its files hold {rows:,}. Some are from "
                "another conversion, or are damaged. Copy them all again."
            )
        return pieces

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        pieces = [piece for header in headers for piece in self._pieces(header)]
        if len({(each.path.resolve(), each.detail.group) for each in pieces}) < len(pieces):
            raise InputError(f"{headers[0].path} and the other files share rows, which would load twice. Name one.")
        check_one_run(pieces)
        source = self.joined(pieces, request)
        times = SnapshotTimes()
        for piece in pieces:
            if sample := first_times(piece, _SAMPLED_ROWS):
                times.add(piece.path, *sample)
        own: dict[str, Any] = dict.fromkeys(("root", "first_progenitor", *_TREE), "") | find_columns(
            source.columns, _TREE
        )
        links = replace(source.links or Links(), depth_first=Tree(**own) if own["node"] and own["descendant"] else None)
        return replace(source, links=links, run=times.run(), description="Merger trees made by consistent-trees")


@register
class HaloCatalogue(Converted):
    name = "uchuu-halolist"

    def recognises(self, file: InputFile) -> bool:
        if file.hdf5 is None or "Forests" in file.hdf5:
            return False
        # Uchuu's own catalogues come from an earlier converter, which put the datasets at the top.
        return "input_catalog_type" in file.hdf5.attrs or has_paths(file, "scale", "id", "desc_id", "upid", "Mvir")

    def header(self, file: InputFile) -> Header:
        root = root_group(file, self.name)
        header = self.piece_header(root, file.path, "HaloCatalogue" if "HaloCatalogue" in root else "/", "TotNhalos")
        numbers = name_numbers(file.path, r"out_(?P<snapnum>[0-9]+)\.list|halolist_z\w+_(?P<chunk>[0-9]+)\.h")
        is_rockstars = header.detail.catalogue_type == "Rockstar"
        header = replace(header, chunk=numbers.get("chunk"), table_name="halos" if is_rockstars else "hlist")
        if first := first_times(header, 1):
            # Elsewhere than in Uchuu, Snap_idx may count from another start than the run's other files do.
            is_uchuus = "halolist_z" in file.path.name
            return replace(header, snapnum=first[0][0].as_py(), aexp=first[1][0].as_py()) if is_uchuus else header
        if not header.detail.rows and not is_rockstars:
            return replace(header, aside="it holds no haloes")
        folder = re.fullmatch(r"halodir_([0-9]+)", file.path.absolute().parent.name)
        scale = root[header.detail.group].get("scale")
        return replace(
            header,
            snapnum=int(folder[1]) if folder else numbers.get("snapnum"),
            aexp=attr_number(root.attrs, "scale_factor") or (None if scale is None else float(str(scale[0]))),
        )

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        times, unnumbered = SnapshotTimes(), []
        for header in headers:
            if first := first_times(header, 1):
                times.add(header.path, *first)
                if header.snapnum not in (None, own := first[0][0].as_py()):
                    raise InputError(
                        f"The rows of {header.path} say that they are snapshot {own}. Leave out --snapnum."
                    )
            unnumbered.append(replace(header, snapnum=None) if first else header)
        source = self.joined(unnumbered, request)
        if headers[0].detail.catalogue_type != "Rockstar":
            description = "Haloes with their histories, from consistent-trees"
            return replace(source, run=times.run(), description=description)
        names = [column.name for column in source.columns]
        roles = {**source.roles, **({} if (index := main_mass(names)) is None else {"mass": names[index]})}
        description = "Haloes found by Rockstar"
        return replace(source, roles=roles, masses={}, links=Links(True), description=description, subject=SUBJECT)
