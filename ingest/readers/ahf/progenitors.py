"""Reads MergerTree's `*_mtree`, `*_croco` and `*_mtree_idx` as tables of their own."""

import re
from collections.abc import Sequence
from dataclasses import replace

from ingest.readers.ahf.appending import as_published
from ingest.readers.ahf.base import HALOES, Ahf, naming_notes, snapshot_header
from ingest.readers.ahf.lists import ListLayout, read_lists
from ingest.readers.ahf.outputs import kind_in_name
from ingest.readers.ahf.spilled import NO_ID, list_source
from ingest.readers.base import Header, InputFile, Reader, Request, register, variant
from ingest.readers.glossary import Glossary
from ingest.readers.text import line_index, numeric_layout
from ingest.source import Reference, Source
from tapservice.errors import InputError
from tapservice.formats.text import Layout
from tapservice.metadata import TableKind

PAIR = ("HaloID(1)", "HaloID(2)")
_PAIRS_LINE = r"#\s*HaloID\(1\)\s+HaloID\(2\)"
_HALO_LINE = r"#\s*HaloID\(1\)\s+HaloPart\(2\)\s+NumProgenitors\(3\)"
_WITH_COUNTS = ("SharedPart", "ProgID", "ProgPart", "merit")


def leading_rows(file: InputFile, start: int = 0) -> list[tuple[int, list[str]]]:
    """Return the first lines that are neither blank nor comments: the number of each, and its words."""
    lines = enumerate(file.lines[start : start + 400], start + 1)
    return [(number, line.split()) for number, line in lines if line.strip() and not line.lstrip().startswith("#")]


def pairs_layout(file: InputFile) -> Layout | None:
    if (index := line_index(file, _PAIRS_LINE)) is not None:
        # A remark may follow the names, but numbers there are a row that has lost its line end.
        joined = re.match(rf"(?i){_PAIRS_LINE}[^,]?\s*([0-9]+)", file.lines[index])
        return numeric_layout(file, index, (*PAIR, *(joined.groups() if joined else ())))
    rows = leading_rows(file) if kind_in_name(file.path) == "mtree_idx" else []
    if rows and re.fullmatch(r"-?[0-9]+ -?[0-9]+", " ".join(rows[0][1])):
        return numeric_layout(file, 0, PAIR, first_line=rows[0][0])
    return None


def tree_layout(file: InputFile) -> ListLayout | None:
    """Tell the layouts with counts of particles from that of the Sussing workshop, which has ids alone."""
    index = line_index(file, _HALO_LINE)
    if index is None and kind_in_name(file.path) not in ("mtree", "croco"):
        return None
    rows = leading_rows(file, index or 0)
    if index is None and not (rows and all(map(str.isdecimal, rows[0][1]))):
        return None
    first_line, widths = rows[0][0] if rows else len(file.lines) + 1, [len(words) for _, words in rows]
    states_total = widths[:1] == [1]
    width = [*widths[states_total:], 2 if index is None else 3][0]
    halo: tuple[str, ...]
    if width <= 2 and 3 not in widths:
        halo, entry = ("HaloID", "NumProgenitors"), ["ProgID"]
    elif width == 3 or index is not None:
        has_merit = 4 in widths[:3] or any("merit(4)" in line for line in file.lines[:first_line])
        halo, entry = ("HaloID", "HaloPart", "NumProgenitors"), list(_WITH_COUNTS[: 3 + has_merit])
    else:
        return None
    return ListLayout(file.text, first_line, halo, "NumProgenitors", tuple(entry), "progenitors", states_total)


@register
class AhfMainProgenitors(Ahf):
    name = "ahf-mtree-idx"
    description = "Each AHF halo with its main progenitor"

    def recognises(self, file: InputFile) -> bool:
        return pairs_layout(file) is not None

    def header(self, file: InputFile) -> Header:
        layout = pairs_layout(file) or numeric_layout(file, 0, PAIR, first_line=1)
        return snapshot_header(file.path, self.name, layout, "main_progenitors")

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        source = super().read(headers, request)
        references = (Reference(source.columns[0].name, HALOES, "The halo"),)
        # Several haloes may name one progenitor, so these links make no tree.
        return replace(source, roles={**source.roles, **NO_ID}, links=None, references=references)


@register
class AhfProgenitors(Reader):
    """Each halo's line is followed by one for each of its progenitors. They become one row for each progenitor."""

    name = "ahf-mtree"
    kind = TableKind.OTHER

    def recognises(self, file: InputFile) -> bool:
        return tree_layout(file) is not None

    def header(self, file: InputFile) -> Header:
        if not (layout := tree_layout(file)):
            remedy = "If its name does not end in _mtree, give it back the one that MergerTree gave it."
            raise variant(file.path, self.name, "it begins with neither a halo nor the number of haloes", remedy)
        return snapshot_header(file.path, self.name, layout, "progenitors")

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        first: ListLayout = headers[0].detail
        if other := next((each for each in headers if each.detail.entry != first.entry), None):
            raise InputError(
                f"{headers[0].path} and {other.path} have different layouts of MergerTree's. Name files of one kind, "
                "such as *_croco, which say most."
            )
        source = list_source(
            as_published(headers, request),
            request,
            (*first.halo, *first.entry),
            lambda header: read_lists(header.detail, keep_empty=True),
            Glossary("ahf"),
        )
        return replace(
            source,
            description="Each AHF halo with each of its progenitors",
            notes=naming_notes(headers),
            references=(Reference("HaloID", HALOES, "The halo"),),
        )
