"""Reads Pinocchio's merger histories, which have one row for each halo that ever existed, and none for snapshots."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyarrow as pa

from ingest.batches import integers
from ingest.readers.base import Header, InputFile, Request, damaged, register, variant
from ingest.readers.pinocchio.catalogues import SUBJECT
from ingest.readers.pinocchio.parameters import Parameters
from ingest.readers.pinocchio.reader import PinocchioReader
from ingest.readers.sources import with_nulls
from ingest.source import Reference, Source
from tapservice.errors import InputError
from tapservice.formats.rows import arrow_schema
from tapservice.formats.text import Layout, TextTable
from tapservice.formats.text.files import COPY_AGAIN
from tapservice.metadata import Column, DataType, TableKind

_NEEDED = "group_id", "branch", "next_branch", "merged_with"
_ADDED = "merged_into_id", "final_id"
_AS_PLAIN = "To load it as a plain table, delete its lines of counts and add --format whitespace."
_NOT_A_HISTORY = (
    "Each row is a whole branch, and its progenitors are the haloes that merged into it. So a main branch follows "
    "the largest of these, and is not the growth of one halo."
)


@register
class Histories(PinocchioReader):
    name = "pinocchio-histories"
    title = r"#\s*Merger histories for halos"
    what = "histories"
    table_name = "histories"
    kind = TableKind.OTHER  # its haloes are not of one time, so counting them gives no mass function
    roles = {"id": "group_id", "mass": "npart"}
    description = f"Merger histories predicted by Pinocchio. {_NOT_A_HISTORY}"

    def finish_header(self, header: Header, file: InputFile, parameters: Parameters | None) -> Header:
        if not isinstance(layout := header.detail, Layout):
            return header
        if lacking := [name for name in _NEEDED if name not in layout.names]:
            raise variant(file.path, self.name, f"its header lists no column for {lacking[0]}", _AS_PLAIN)
        line, _, _ = _counts(layout)
        return replace(header, detail=replace(layout, first_line=line + 1, marker="#Tree"))

    def complete(self, source: Source, table: TextTable, headers: Sequence[Header]) -> Source:
        for header, trees, rows in zip(headers, table.file_markers, table.file_rows, strict=True):
            line, *declared = _counts(header.detail)
            if declared != [trees, rows]:
                raise InputError(
                    f"{header.path}, line {line}: the file declares {declared[0]:,} trees with {declared[1]:,} "
                    f"branches, but holds {trees:,} with {rows:,}. {COPY_AGAIN} If trees were taken out, correct the "
                    "counts."
                )
        return source

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        plain = with_nulls(super().read(headers, request), {"z_merger": -1, "z_appear": -1, "npart_main": 0})
        columns = (*plain.columns, *(self.glossary.describe(Column(name, DataType.BIGINT)) for name in _ADDED))
        return replace(
            plain,
            columns=columns,
            batches=lambda: _with_links(plain, arrow_schema(columns)),
            roles={**plain.roles, "descendant": "merged_into_id"},
            notes=(*plain.notes, _NOT_A_HISTORY),
            references=(Reference("final_id", SUBJECT, "The halo that the branch is part of at the end of the run"),),
        )


def _counts(layout: Layout) -> tuple[int, int, int]:
    """Return the number of the line that counts the trees and the branches, and those counts."""
    lines = [(number, line.strip()) for number, line in enumerate(layout.file.head(), 1) if line.strip()]
    for (_, label), (number, line) in pairwise(lines):
        if re.match(r"#\s*Nslices", label) and line.isdecimal() and int(line) > 1:
            remedy = "Add the counts below each later 'Ntrees' to the first, delete those, and set Nslices to 1."
            raise variant(layout.file.path, Histories.name, f"it was written in {line} slices", remedy)
        if re.match(r"#\s*Ntrees", label) and (found := re.fullmatch(r"([0-9]+)\s+([0-9]+)", line)):
            return number, int(found[1]), int(found[2])
    raise damaged(layout.file.path, Histories.name, "its header lacks the counts of trees and branches")


def _with_links(source: Source, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    """Add the ids of the branch that each one merged with, and of its tree's first, which survives."""
    row = 0
    for batch in _whole_trees(source):
        ids, branch, following, target = (integers(batch, name) for name in _NEEDED)
        # Branches are numbered 1, 2... after the first, whose own number is the size of the tree.
        places = np.arange(len(ids))
        firsts = places - (following - 1)
        starts = np.flatnonzero(following == 1)
        lengths = np.diff(starts, append=len(ids))
        is_wrong = np.ones(len(ids), bool)
        if following[0] == 1:
            sizes, is_first = np.repeat(lengths, lengths), following == 1
            is_wrong = (firsts != np.repeat(starts, lengths)) | (branch != np.where(is_first, sizes, following - 1))
            is_wrong |= np.where(is_first, target != -1, (target < 1) | (target > sizes) | (target == branch))
        if is_wrong.any():
            place = source.locate(row + int(is_wrong.argmax()))
            raise InputError(f"{place}: the numbers of this branch do not fit its tree, so it is damaged. {COPY_AGAIN}")
        into = pa.array(ids[firsts + target % sizes], mask=is_first)
        yield pa.record_batch([*batch.columns, into, pa.array(ids[firsts])], schema=schema)
        row += len(ids)


def _whole_trees(source: Source) -> Iterator[pa.RecordBatch]:
    """Yield the rows in batches that end where a tree ends."""
    held: list[pa.RecordBatch] = []
    for batch in filter(len, source.batches()):
        if len(starts := np.flatnonzero(integers(batch, "next_branch") == 1)):
            yield from _joined([*held, batch.slice(0, starts[-1])])
            held, batch = [], batch.slice(starts[-1])
        held.append(batch)
    yield from _joined(held)


def _joined(batches: list[pa.RecordBatch]) -> list[pa.RecordBatch]:
    filled = list(filter(len, batches))
    return pa.Table.from_batches(filled).combine_chunks().to_batches() if filled else []
