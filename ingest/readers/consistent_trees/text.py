"""Reads the files of consistent-trees: `tree_*.dat`, tree by tree, and `hlist_*.list`, one snapshot each."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ingest.coverage import Coverage
from ingest.readers.base import Header, InputFile, damaged, register
from ingest.readers.consistent_trees.columns import GLOSSARY, ROLES, SnapshotTimes, own_descriptions, with_meaning
from ingest.readers.glossary import MPC, find_columns, identifier
from ingest.readers.runs import name_numbers, snapshot_at
from ingest.readers.sources import SNAPNUM, with_column
from ingest.readers.text import TextReader, line_index, numeric_layout, without_positions
from ingest.source import Source
from tapservice.errors import InputError
from tapservice.formats.text import Layout, TextTable
from tapservice.formats.text.files import COPY_AGAIN
from tapservice.metadata import Column, NoHost, Simulation, TableKind

_USUAL_NAMES = r"#\s*scale(\(0\))?\s+id(\(1\))?\s+desc_scale"
_ANY_LINE = rf"{_USUAL_NAMES}|#Desc_Scale: "  # a file whose names are damaged is still recognised
# The names may be any choice in any order. The other lines of the header have ":" or "=".
NAMES_LINE = rf"{_USUAL_NAMES}|#(?![^:=]*[:=])(?=.*\bid\b)(?=.*\b(?:scale|desc_id|pid|upid|mvir|x)\b)"
TREE_MARKER = "#tree"


class ConsistentTrees(TextReader):
    glossary = GLOSSARY
    roles = ROLES
    kind = TableKind.HALOES
    no_host = NoHost()

    def header(self, file: InputFile) -> Header:
        index = self.find_line(file, NAMES_LINE)
        run = Simulation(
            "",
            box_size=self.stated(file, "^#Full box size ="),
            length_unit=MPC,
            hubble=self.stated(file, "^#Omega_M = .*h0 ="),
            omega_matter=self.stated(file, "^#Omega_M ="),
            omega_lambda=self.stated(file, "^#Omega_M = .*Omega_L ="),
        )
        return Header(
            file.path, self.name, run, detail=numeric_layout(file, index, without_positions(file.lines[index]))
        )

    def describe(self, columns: Sequence[Column], layout: Layout) -> list[Column]:
        texts = own_descriptions(layout.file.head()[: layout.first_line])
        described = [replace(each, description=texts.get(identifier(each.name).lower(), "")) for each in columns]
        return super().describe(described, layout)

    def complete(self, source: Source, table: TextTable, headers: Sequence[Header]) -> Source:
        found = find_columns(table.columns, {"scale": "scale", "snapshot": ROLES["snapshot"]})
        if len(found) == 2:
            times = SnapshotTimes()
            for file, batch in table.by_file([found["snapshot"], found["scale"]]):
                times.add(headers[file].path, *batch.columns)
            source = replace(source, run=times.run())
        elif "scale" in found and "snapshot" not in source.roles:
            source = _with_ranked_scales(source, table, found["scale"])
        return with_meaning(source)


@register
class TreeFile(ConsistentTrees):
    name = "consistent-trees"
    description = "Merger trees made by consistent-trees"

    def recognises(self, file: InputFile) -> bool:
        return _is_ours(file) and _is_tree_file(file)

    def header(self, file: InputFile) -> Header:
        header = super().header(file)
        layout = header.detail
        _declared_trees(file.lines, layout.first_line, file.text.label)
        layout = replace(layout, first_line=layout.first_line + 1, marker=TREE_MARKER)
        return replace(header, detail=layout, table_name="trees")

    def complete(self, source: Source, table: TextTable, headers: Sequence[Header]) -> Source:
        notes = []
        for header, found, rows in zip(headers, table.file_markers, table.file_rows, strict=True):
            layout = header.detail
            declared = _declared_trees(layout.file.head(), layout.first_line - 1, layout.file.label)
            if min(found, rows) < declared:
                raise InputError(
                    f"{header.path}, line {layout.first_line - 1}: the file declares {declared:,} trees but holds "
                    f"{min(found, rows):,}, so it is cut off. {COPY_AGAIN} If trees were taken out, correct the count."
                )
            if found > declared:
                notes.append(f"{header.path} declares {declared:,} trees but holds {found:,}.")
        _check_last_trees(table, headers)
        source = replace(source, notes=(*source.notes, *notes), holdings=tuple(_sub_boxes(headers)))
        return super().complete(source, table, headers)


@register
class HaloList(ConsistentTrees):
    name = "consistent-trees-hlist"
    description = "Haloes with their histories, from consistent-trees"

    def recognises(self, file: InputFile) -> bool:
        return _is_ours(file) and not _is_tree_file(file)

    def header(self, file: InputFile) -> Header:
        header = replace(super().header(file), table_name="hlist")
        named = re.search(r"hlist_([0-9]+\.[0-9]+)\.list", file.path.name)
        has_snapshots = {name.lower() for name in header.detail.names} & {*ROLES["snapshot"].lower().split()}
        # Without a column for it, the snapshot is numbered as those of other formats are.
        return replace(header, aexp=float(named[1]) or None) if named and not has_snapshots else header


def _is_ours(file: InputFile) -> bool:
    if line_index(file, _ANY_LINE) is not None:
        return True
    return line_index(file, "#Consistent Trees Version ") is not None and line_index(file, NAMES_LINE) is not None


def _sub_boxes(headers: Sequence[Header]) -> Iterator[Coverage]:
    """Yield each file's sub-box. The box is cut into n**3, and `tree_I_J_K.dat` has the trees with roots in one."""
    for header in headers:
        cell = name_numbers(header.path, r"^tree_(?P<i>[0-9]+)_(?P<j>[0-9]+)_(?P<k>[0-9]+)\.dat")
        if cell and (side := max(cell.values()) + 1) <= 32:
            yield Coverage(None, 1 << (cell["i"] * 32 + cell["j"]) * 32 + cell["k"], side**3)


def _is_tree_file(file: InputFile) -> bool:
    """Tell a tree file, with its count and markers, from an hlist, which alone numbers every column name."""
    index = line_index(file, NAMES_LINE) or 0
    body = [line for line in file.lines[index:] if line.strip() and (line[0] != "#" or line.startswith(TREE_MARKER))]
    if not body:
        return not file.lines[index].rstrip().endswith(")")
    return any(line.startswith(TREE_MARKER) for line in body) or (body[0].strip().isdigit() and len(body) == 1)


def _declared_trees(lines: Sequence[str], number: int, label: str) -> int:
    count = "".join(lines[number - 1 : number]).strip()
    if not re.fullmatch(r"[0-9]{1,18}", count):
        raise damaged(label, TreeFile.name, f"line {number} should hold the number of trees, but has {count[:40]!r}")
    return int(count)


def _check_last_trees(table: TextTable, headers: Sequence[Header]) -> None:
    """Refuse a file that ends inside its last tree. In either order of rows, a whole one ends with a leaf."""
    column = find_columns(table.columns, {"count": "num_prog"}).get("count")
    if not column:
        return
    last = {file: batch[column][-1].as_py() for file, batch in table.by_file([column])}
    for file, progenitors in last.items():
        if progenitors:
            line = table.locate(sum(table.file_rows[: file + 1]) - 1)
            raise InputError(f"{line}: the file ends before this halo's progenitors, so it is cut off. {COPY_AGAIN}")


def _with_ranked_scales(source: Source, table: TextTable, scale: str) -> Source:
    """Number the snapshots of the early versions, which wrote only the scale factor."""
    values = {value for _, batch in table.by_file([scale]) for value in batch[0].drop_null().unique().to_numpy()}
    scales = np.array(sorted(values))
    if len(scales) < 2:
        return source
    source = with_column(source, SNAPNUM, lambda _, rows: np.searchsorted(scales, np.asarray(rows[scale])), "snapshot")
    note = "The files have no snapshot numbers, so their scale factors are numbered in order from 0."
    snapshots = tuple(snapshot_at(snapnum, float(str(value))) for snapnum, value in enumerate(scales))
    return replace(source, notes=(*source.notes, note), run=Simulation("", snapshots=snapshots))
