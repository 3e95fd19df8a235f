"""Reads the files of consistent-trees: `tree_*.dat`, tree by tree, and `hlist_*.list`, one snapshot each."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ingest.coverage import Coverage
from ingest.readers.base import Header, InputFile, damaged, register
from ingest.readers.glossary import MPC, Glossary, find_columns, identifier
from ingest.readers.masses import ASSUMED_VIRIAL
from ingest.readers.runs import name_numbers, snapshot_at
from ingest.readers.sources import SNAPNUM, with_column
from ingest.readers.text import TextReader, line_index, numeric_layout, without_positions
from ingest.source import Links, Source
from tapservice.errors import InputError
from tapservice.formats.text import Layout, TextTable
from tapservice.formats.text.files import COPY_AGAIN
from tapservice.metadata import Column, NoHost, Simulation, TableKind

NAMES_LINE = r"#\s*scale(\(0\))?\s+id(\(1\))?\s+desc_scale"
_ANY_LINE = rf"{NAMES_LINE}|#Desc_Scale: "  # a file whose names are damaged is still recognised
TREE_MARKER = "#tree"


class ConsistentTrees(TextReader):
    glossary = Glossary("consistent_trees", "rockstar")
    roles = {
        "id": "id",
        "descendant": "desc_id",
        "host": "pid",
        "mass": "Mvir",
        "snapshot": "Snap_num Snap_idx",
        "x": "x",
        "y": "y",
        "z": "z",
    }
    kind = TableKind.HALOES
    masses = {"Mvir": ASSUMED_VIRIAL}  # it has this name whichever mass the halo finder gave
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
        # A line about several columns, such as "X/Y/Z: ...", says less about each than the glossary does.
        lines = (re.fullmatch(r"#(\S+): (.+)", line.strip()) for line in layout.file.head()[: layout.first_line])
        texts = {identifier(line[1]).lower(): " ".join(line[2].split()) for line in lines if line}
        described = [replace(each, description=texts.get(identifier(each.name).lower(), "")) for each in columns]
        return super().describe(described, layout)

    def complete(self, source: Source, table: TextTable, headers: Sequence[Header]) -> Source:
        scale = table.columns[0].name
        if "snapshot" in source.roles:
            scales = _scales_by_snapshot(table, scale, source.roles["snapshot"], headers)
        else:
            source, scales = _with_ranked_scales(source, table, scale)
        snapshots = tuple(snapshot_at(snapnum, aexp) for snapnum, aexp in scales.items())
        links = Links(main_flag=find_columns(source.columns, {"flag": "mmp"}).get("flag"))
        return replace(source, links=links, run=Simulation("", snapshots=snapshots))


@register
class TreeFile(ConsistentTrees):
    name = "consistent-trees"
    description = "Merger trees made by consistent-trees"

    def recognises(self, file: InputFile) -> bool:
        return line_index(file, _ANY_LINE) is not None and _is_tree_file(file)

    def header(self, file: InputFile) -> Header:
        header = super().header(file)
        layout = header.detail
        _declared_trees(file.lines, layout.first_line, file.text.label)
        return replace(header, detail=replace(layout, first_line=layout.first_line + 1, marker=TREE_MARKER))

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
        return line_index(file, _ANY_LINE) is not None and not _is_tree_file(file)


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


def _scales_by_snapshot(table: TextTable, scale: str, snapshot: str, headers: Sequence[Header]) -> dict[int, float]:
    found: dict[int, tuple[float, int]] = {}
    for file, batch in table.by_file([snapshot, scale]):
        pairs = pa.table(batch).drop_null().group_by([snapshot, scale], use_threads=False).aggregate([])
        for snapnum, value in zip(*(column.to_numpy() for column in pairs.columns), strict=True):
            aexp = float(str(value))  # as printed, also where it is held as float32
            known, earlier = found.setdefault(int(snapnum), (aexp, file))
            if abs(known - aexp) > 1e-4:
                raise InputError(
                    f"Snapshot {snapnum} has the scale factor {known:g} in {headers[earlier].path}, but {aexp:g} in "
                    f"{headers[file].path}. Either a file is damaged, or they are from different runs."
                )
    return {snapnum: aexp for snapnum, (aexp, _) in found.items()}


def _with_ranked_scales(source: Source, table: TextTable, scale: str) -> tuple[Source, dict[int, float]]:
    """Number the snapshots of the early versions, which wrote only the scale factor."""
    values = {value for _, batch in table.by_file([scale]) for value in batch[0].drop_null().unique().to_numpy()}
    scales = np.array(sorted(values))
    if len(scales) < 2:
        return source, {}
    source = with_column(source, SNAPNUM, lambda _, batch: np.searchsorted(scales, np.asarray(batch[0])), "snapshot")
    note = "The files have no snapshot numbers, so their scale factors are numbered in order from 0."
    source = replace(source, notes=(*source.notes, note))
    return source, {snapnum: float(str(value)) for snapnum, value in enumerate(scales)}
