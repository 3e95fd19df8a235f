"""Reads the lists that consistent-trees writes for each snapshot while it works, such as `really_consistent_N.list`.

They have Rockstar's columns and some more, but state neither their time nor their run. Files beside them do.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import pyarrow.compute as pc

from ingest.readers.base import Header, InputFile, Request, register
from ingest.readers.consistent_trees.columns import GLOSSARY, with_meaning
from ingest.readers.rockstar.folder import folder_of, head_of, settings_in
from ingest.readers.rockstar.text import STAGE_NAMES, Rockstar
from ingest.readers.text import line_index
from ingest.source import Links, Source
from tapservice.errors import InputError
from tapservice.formats.text import Layout, TextFile, TextTable
from tapservice.formats.text.patterns import is_number
from tapservice.metadata import Column

_FINAL = "really_consistent"
_REMOVED = "it holds haloes that consistent-trees removed"
_EARLIER_STAGES = {
    "consistent": "it holds the haloes before consistent-trees had finished with them",
    "evolved": "it holds the next snapshot's haloes, moved back in time",
    "dead": _REMOVED,
    "really_dead": _REMOVED,
    "really_deleted_tracks": _REMOVED,
}
_CONSTANTS = {"box_size": "BOX_WIDTH", "hubble": "h0", "omega_matter": "Om", "omega_lambda": "Ol"}


@register
class StageList(Rockstar):
    name = "consistent-trees-list"
    names_line = STAGE_NAMES
    file_name = r"_(?P<snapnum>[0-9]+)\.list"
    glossary = GLOSSARY
    description = "Haloes of Rockstar, as consistent-trees lists them for each snapshot"

    def recognises(self, file: InputFile) -> bool:
        return line_index(file, self.names_line) is not None

    def header(self, file: InputFile) -> Header:
        header, folder, stage = super().header(file), file.path.absolute().parent, _stage(file.path)
        settings, companions = settings_in(folder, "grav_consistency.cfg", "merger_tree.cfg")
        stated: dict[str, Any] = {
            name: float(text) or None for name, key in _CONSTANTS.items() if is_number(text := settings.get(key, ""))
        }
        scales = _scales(folder / "scales.txt")
        # Rockstar's script makes this folder inside that of its own lists.
        lists = folder_of(folder).lists if folder.name == "outputs" else folder_of(file.path).lists
        aexp, box_size = lists.get(-1 if header.snapnum is None else header.snapnum, (None, None))
        has_trees = any(next(each.glob("tree_*.dat*"), None) for each in (folder, folder.parent / "trees"))
        return replace(
            header,
            run=replace(header.run, **{"box_size": box_size, **stated}),
            aexp=scales.get(header.snapnum, aexp),
            companions=(*companions, *[folder / "scales.txt"] * bool(scales)),
            aside=_EARLIER_STAGES.get(stage, "the same haloes are in tree_*.dat" * (has_trees and stage == _FINAL)),
            table_name=stage if stage in _EARLIER_STAGES else "consistent_halos" if lists else "halos",
        )

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        first = headers[0].path
        if other := next((each.path for each in headers if _stage(each.path) != _stage(first)), None):
            raise InputError(
                f"{first} and {other} are of different stages of consistent-trees, and may hold the same haloes. "
                f"Name the files of one: the last is {_FINAL}_*.list."
            )
        source = super().read(headers, request)
        if source.links and request.published and request.published.primary_key:
            # One more file cannot show how the ids run, but the table that it joins does.
            return replace(source, links=replace(source.links, ids_restart=len(request.published.primary_key) > 1))
        return source

    def describe(self, columns: Sequence[Column], layout: Layout) -> list[Column]:
        described = super().describe(columns, layout)
        return [
            replace(each, description="Identifier of the halo") if each.name == "ID" else each for each in described
        ]

    def complete(self, source: Source, table: TextTable, headers: Sequence[Header]) -> Source:
        source = super().complete(source, table, headers)
        source = replace(with_meaning(source, _ids_restart(table, source.roles.get("id"))), subject="")
        if any(each.aexp is None and each.snapnum is not None for each in headers):
            note = "These files state no times. They are read from scales.txt, if it is beside them."
            source = replace(source, notes=(*source.notes, note))
        if (stage := _stage(headers[0].path)) in _EARLIER_STAGES and stage != "consistent":
            roles = {**source.roles, "descendant": ""}  # they lead to haloes of another stage
            return replace(source, roles=roles, links=Links(ids_restart=True), fragment=_EARLIER_STAGES[stage])
        return source


def _stage(path: Path) -> str:
    found = re.match(r"(\w+?)_[0-9]+\.list", path.name)
    return found[1] if found and found[1] in (_FINAL, *_EARLIER_STAGES) else ""


def _scales(path: Path) -> dict[int | None, float]:
    if not head_of(path):
        return {}
    text = b"".join(TextFile(path, str(path)).chunks(1 << 16)).decode(errors="replace")
    pairs = re.findall(r"(?m)^ *([0-9]+)[ \t]+([0-9]*\.?[0-9]+(?:[eE][+-]?[0-9]{1,2})?)\s*$", text)
    return {int(snapnum): float(aexp) for snapnum, aexp in pairs if float(aexp)}


def _ids_restart(table: TextTable, column: str | None) -> bool:
    """Ids are numbered through all snapshots only in the last step, which rewrites the files under the same names."""
    ranges: dict[int, list[int]] = {}
    for file, batch in table.by_file([column]) if column else ():
        ranges.setdefault(file, []).extend(end for end in pc.min_max(batch[0]).as_py().values() if end is not None)
    spans = sorted((min(ends), max(ends)) for ends in ranges.values() if ends)
    return len(spans) < 2 or any(earlier[1] >= later[0] for earlier, later in pairwise(spans))
