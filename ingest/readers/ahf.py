"""Reads the Amiga Halo Finder's `*.AHF_halos` and `*.AHF_profiles`, and MergerTree's `*_mtree` and `*_mtree_idx`."""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ingest.readers.base import Header, InputFile, register
from ingest.readers.glossary import Glossary
from ingest.readers.masses import ASSUMED_VIRIAL
from ingest.readers.runs import name_numbers
from ingest.readers.sources import group_of_rows, with_column
from ingest.readers.text import TextReader, line_index, numeric_layout, without_positions
from ingest.source import Links, Source
from tapservice.errors import InputError
from tapservice.formats.rows import arrow_schema
from tapservice.formats.text import Layout, TextTable
from tapservice.formats.text.files import COPY_AGAIN
from tapservice.formats.text.table import LeastType
from tapservice.metadata import Column, DataType, TableKind

# A run with MPI puts its rank before the redshift, and writes the names only in the file of rank 0.
_RANK = r"\.(?P<chunk>[0-9]{4})(?=\.z[0-9])"
_NO_ID = {"id": "", "host": "", "mass": ""}


def _of_first_rank(path: Path) -> Path:
    return path.with_name(re.sub(_RANK, ".0000", path.name))


class Ahf(TextReader):
    names_line: str
    kind = TableKind.OTHER
    glossary = Glossary("ahf")

    def recognises(self, file: InputFile) -> bool:
        return self._file_with_names(file) is not None

    def header(self, file: InputFile) -> Header:
        named = self._file_with_names(file) or file
        index = self.find_line(named, self.names_line)
        names = self.names(named.lines[index])
        layout = numeric_layout(file, index, names) if named is file else numeric_layout(file, 0, names, first_line=1)
        redshift = re.search(r"z([0-9]+\.[0-9]+)\.AHF_", file.path.name)
        # Without a file of rank 0 beside it, the number in `run.0128.z0.000` is not a rank.
        ranks = name_numbers(file.path, _RANK) if _of_first_rank(file.path).exists() else {}
        return Header(
            file.path,
            self.name,
            snapnum=name_numbers(file.path, r"snap(?:shot|dir)?_?(?P<snapnum>[0-9]+)").get("snapnum"),
            zred=float(redshift[1]) if redshift else None,
            chunk=ranks.get("chunk"),
            detail=layout,
        )

    def names(self, line: str) -> Sequence[str]:
        return without_positions(line)

    def _file_with_names(self, file: InputFile) -> InputFile | None:
        if line_index(file, self.names_line) is not None:
            return file
        first = _of_first_rank(file.path)
        if first == file.path or not first.exists():
            return None
        with ExitStack() as cleanup:
            return self._file_with_names(InputFile(first, file.options, cleanup))


@register
class AhfHalos(Ahf):
    name = "ahf-halos"
    names_line = r"#\s*ID\(1\)\s+hostHalo\(2\)"
    roles = {"id": "ID", "host": "hostHalo", "mass": "Mvir Mhalo", "x": "Xc", "y": "Yc", "z": "Zc"}
    description = "Haloes found by AHF"
    kind = TableKind.HALOES
    masses = dict.fromkeys(("Mvir", "Mhalo"), ASSUMED_VIRIAL)  # the overdensity is only in the file of parameters

    def complete(self, source: Source, table: TextTable, headers: Sequence[Header]) -> Source:
        # Ids made with MPI can use all 64 bits. They are then kept as text, which cannot be a key.
        as_text = any(column.type is DataType.TEXT for column in source.columns[:2])
        roles = {**source.roles, "id": "", "host": ""} if as_text else source.roles
        return replace(source, roles=roles, links=Links(ids_restart=True))


@register
class AhfProfiles(Ahf):
    name = "ahf-profiles"
    names_line = r"#\s*r\(1\)\s+npart\(2\)"
    glossary = Glossary("ahf_profiles", "ahf")
    description = "Radial profiles of haloes found by AHF"
    kind = TableKind.PROFILES

    def complete(self, source: Source, table: TextTable, headers: Sequence[Header]) -> Source:
        """Add each row's halo. Profiles have no ids, but follow the order of `_halos`, each from the centre out."""
        sizes, ranks = [np.zeros(0, int)], [np.zeros(0, int)]
        for starts, rows in zip(_profile_starts(table, len(headers)), table.file_rows, strict=True):
            sizes.append(np.diff(starts, append=rows))
            ranks.append(np.arange(len(starts)))
        halo_of_rows, rank = group_of_rows(np.concatenate(sizes)), np.concatenate(ranks)
        source = replace(source, roles={**source.roles, **_NO_ID}, links=None)
        column = self.glossary.describe(Column("haloRank", DataType.BIGINT))
        return with_column(source, column, lambda row, batch: rank[halo_of_rows(row, batch)])


def _profile_starts(table: TextTable, file_count: int) -> list[np.ndarray]:
    """Find, in each file, the rows at which the radius or the enclosed count falls."""
    starts: list[list[np.ndarray]] = [[np.zeros(0, int)] for _ in range(file_count)]
    rows, previous = [0] * file_count, [np.full((2, 1), np.inf)] * file_count
    for file, batch in table.by_file([column.name for column in table.columns[:2]]):
        values = np.abs([np.asarray(column, float) for column in batch.columns])
        starts[file].append(rows[file] + np.flatnonzero((np.diff(values, prepend=previous[file]) < 0).any(axis=0)))
        rows[file] += batch.num_rows
        previous[file] = values[:, -1:]
    return [np.concatenate(each) for each in starts]


@register
class AhfMainProgenitors(Ahf):
    name = "ahf-mtree-idx"
    names_line = r"#\s*HaloID\(1\)\s+HaloID\(2\)"
    description = "Each AHF halo with its main progenitor"

    def names(self, line: str) -> Sequence[str]:
        return line.lstrip("#").split()

    def complete(self, source: Source, table: TextTable, headers: Sequence[Header]) -> Source:
        # Several haloes may name one progenitor, so these links make no tree.
        return replace(source, links=None)


@register
class AhfProgenitors(Ahf):
    """Each halo's line is followed by one for each of its progenitors. They become one row for each progenitor."""

    name = "ahf-mtree"
    names_line = r"#\s*HaloID\(1\)\s+HaloPart\(2\)\s+NumProgenitors\(3\)"
    description = "Each AHF halo with each of its progenitors"

    def names(self, line: str) -> Sequence[str]:
        return ("HaloID", "HaloPart", "NumProgenitors")

    def least_types(self, layout: Layout) -> LeastType:
        return lambda name: DataType.BIGINT

    def complete(self, source: Source, table: TextTable, headers: Sequence[Header]) -> Source:
        if odd := next((column for column in table.columns if not column.type.is_integer), None):
            raise InputError(f"{headers[0].path}: {odd.name} holds values that are not 64-bit integers. {COPY_AGAIN}")
        heads, counts = _halo_lines(table, [header.path for header in headers])
        added = [Column(name, DataType.BIGINT) for name in ("SharedPart", "ProgID", "ProgPart")]
        columns = (*source.columns, *map(self.glossary.describe, added))
        dropped = heads[counts > 0]  # a halo without progenitors keeps its own line, as a row with NULLs

        def batches() -> Iterator[pa.RecordBatch]:
            start, latest = 0, None
            for lines in source.batches():
                numbers = np.arange(start, start + lines.num_rows)
                halos = heads[np.searchsorted(heads, numbers, side="right") - 1]
                # Index 0 is the line of the last halo of the previous batch.
                own = pa.concat_batches([latest or lines.slice(0, 1), lines]).take(np.maximum(halos - start + 1, 0))
                progenitors = [pc.if_else(halos == numbers, None, column) for column in lines.columns[:3]]
                rows = pa.record_batch([*own.columns, *progenitors], schema=arrow_schema(columns))
                yield rows.filter(
                    ~np.isin(numbers, dropped[slice(*np.searchsorted(dropped, [start, numbers[-1] + 1]))])
                )
                start, latest = start + lines.num_rows, own.slice(lines.num_rows - 1)

        def locate(row: int) -> str:
            return table.locate(row + int(np.searchsorted(dropped - np.arange(len(dropped)), row, side="right")))

        return replace(
            source,
            columns=columns,
            batches=batches,
            row_count=table.row_count - len(dropped),
            locate=locate,
            roles={**source.roles, **_NO_ID},
            links=None,
        )


def _halo_lines(table: TextTable, paths: Sequence[Path]) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that are haloes' own lines, and the number of progenitors that each declares."""
    heads, counts = [np.zeros(0, int)], [np.zeros(0, int)]
    file_ends = np.cumsum(table.file_rows)
    start = head = 0
    for file, batch in table.by_file(["NumProgenitors"]):
        declared, found = batch[0].fill_null(-1).to_numpy(), []
        while head < start + len(declared):
            found.append(head)
            count = int(declared[head - start])
            if count < 0 or head + count >= file_ends[file]:
                raise InputError(
                    f"{table.locate(head)}: {count} progenitors are declared, but {paths[file].name} has "
                    f"{file_ends[file] - head - 1} more lines, so it is cut off or damaged. {COPY_AGAIN}"
                )
            head += count + 1
        heads.append(np.array(found, int))
        counts.append(declared[heads[-1] - start])
        start += len(declared)
    return np.concatenate(heads), np.concatenate(counts)
