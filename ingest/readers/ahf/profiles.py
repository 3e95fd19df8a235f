"""Reads `*.AHF_profiles`. They have no ids, but follow the order of `*.AHF_halos`, each from the centre out."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np
import pyarrow as pa

from ingest.batches import floats
from ingest.readers.ahf.appending import may_add
from ingest.readers.ahf.base import HALOES, Ahf
from ingest.readers.ahf.catalogue import Columns, read_haloes
from ingest.readers.ahf.outputs import output_of
from ingest.readers.ahf.spilled import NO_ID, column_for, spill_file
from ingest.readers.base import Header, Request, register
from ingest.readers.glossary import Glossary
from ingest.readers.sources import group_of_rows, with_column
from ingest.source import Reference, Source
from tapservice.errors import InputError
from tapservice.formats.rows import arrow_schema
from tapservice.formats.text import TextOptions, TextTable
from tapservice.metadata import Column, DataType, TableKind

_RANK, _HALO = "haloRank", "haloID"
_OF_HALOES = ("nbins", "npart", "Rvir", "Rhalo", "Mvir", "nvpart")
_LINK = pa.schema({_HALO: pa.uint64(), "radius": pa.float64(), "particle_mass": pa.float64()})


class _UnlinkedError(Exception):
    """Says why a file's profiles cannot be given their haloes; to follow "as"."""


class _CutError(_UnlinkedError):
    """The profiles are those of the first haloes only."""


@register
class AhfProfiles(Ahf):
    name = "ahf-profiles"
    file_kind = "profiles"
    glossary = Glossary("ahf_profiles", "ahf")
    old_glossary = Glossary("ahf_profiles", "ahf_old", "ahf")
    description = "Radial profiles of haloes found by AHF"
    kind = TableKind.PROFILES

    def fits(self, names: set[str]) -> bool:
        return "r" in names and bool(names & {"npart", "ovdens", "dens"}) and "xc" not in names

    def complete(self, source: Source, table: TextTable, headers: Sequence[Header]) -> Source:
        sizes, ranks = [np.zeros(0, int)], [np.zeros(0, int)]
        for starts, rows in zip(_profile_starts(table, len(headers)), table.file_rows, strict=True):
            sizes.append(np.diff(starts, append=rows))
            ranks.append(np.arange(len(starts)))
        halo_of_rows, rank = group_of_rows(np.concatenate(sizes)), np.concatenate(ranks)
        source = replace(source, roles={**source.roles, **NO_ID}, links=None)
        column = self.glossary.describe(Column(_RANK, DataType.BIGINT))
        return with_column(source, column, lambda row, batch: rank[halo_of_rows(row, batch)])

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        return _with_haloes(super().read(headers, request), headers, request, self.glossary)


def _profile_starts(table: TextTable, file_count: int) -> list[np.ndarray]:
    """Find, in each file, the rows at which the radius or the enclosed count falls."""
    rising = [column.name for column in table.columns if column.name.lower() in ("r", "npart")]
    starts: list[list[np.ndarray]] = [[np.zeros(0, int)] for _ in range(file_count)]
    rows, previous = [0] * file_count, [np.full((len(rising), 1), np.inf)] * file_count
    for file, batch in table.by_file(rising):
        values = np.abs([np.asarray(column, float) for column in batch.columns])
        starts[file].append(rows[file] + np.flatnonzero((np.diff(values, prepend=previous[file]) < 0).any(axis=0)))
        rows[file] += batch.num_rows
        previous[file] = values[:, -1:]
    return [np.concatenate(each) for each in starts]


def _by_file(source: Source) -> Iterator[tuple[str, Iterator[pa.RecordBatch]]]:
    """Yield each file that has rows, by its name in messages, with its batches. No batch spans two files."""
    row = 0

    def file_of(batch: pa.RecordBatch) -> str:
        nonlocal row
        row += len(batch)
        return source.locate(row - 1).rpartition(", line ")[0]

    return groupby(source.batches(), file_of)


def _with_haloes(source: Source, headers: Sequence[Header], request: Request, glossary: Glossary) -> Source:
    """Add each shell's halo, and its radius and density as the pages draw them."""
    names = {column.name for column in source.columns}
    by_label = {str(each.path): each for each in headers}
    remarks: list[str] = []
    spill, reasons, is_linked, fragment = spill_file(request), list[str](), False, ""
    for label, group in _by_file(source):
        sizes, counts = _outlines(group, "npart" in names)
        try:
            links, differing = _haloes_of(by_label[label], sizes, counts, request.options)
            spill.append(links)
            if differing:
                remarks.append(
                    f"In {label}, {differing:,} profile(s) have their halo's nbins, but end at another npart. "
                    "Check that the profiles and the haloes are of one run of AHF."
                )
            is_linked = True
        except (_UnlinkedError, InputError) as reason:
            spill.append(pa.record_batch([pa.nulls(len(sizes), each.type) for each in _LINK], schema=_LINK))
            reasons.append(f"The profiles of {label} are linked with no haloes, as {str(reason).rstrip('.')}.")
            fragment = "its files end before their last halo" if isinstance(reason, _CutError) else fragment
    more = [f"Those of {len(reasons) - 1} more file(s) are not linked either."] * (len(reasons) > 1)
    source = replace(source, notes=(*source.notes, *reasons[:1], *more, *remarks[:1]), fragment=fragment)
    if not may_add(request, _HALO, is_linked) or "r" not in names or names & {_HALO, "r_mid", "density"}:
        return source
    drawn = [glossary.describe(Column(name, DataType.REAL)) for name in ("r_mid", "density")]
    columns = (*source.columns, column_for(_HALO, spill, glossary), *drawn)
    schema = arrow_schema(columns)
    mass = next((name for name in ("M_in_r", "nvpart") if name in names), "")

    def batches() -> Iterator[pa.RecordBatch]:
        for links, (_, group) in zip(spill, _by_file(source), strict=True):
            before = np.array([[-1.0], [0], [0]])
            for batch in group:
                halo = links.take(batch[_RANK])
                enclosed = floats(batch, mass) if mass else np.full(len(batch), np.nan)
                enclosed = enclosed * floats(halo, "particle_mass") if mass == "nvpart" else enclosed
                outer = np.stack([floats(batch, _RANK), np.abs(floats(batch, "r")), enclosed])
                inner, before = np.hstack([before, outer[:, :-1]]), outer[:, -1:]
                inner[1:, inner[0] != outer[0]] = 0
                with np.errstate(all="ignore"):
                    middle = (inner[1] + outer[1]) / 2 / floats(halo, "radius")
                    density = (outer[2] - inner[2]) / (4 / 3 * np.pi * (outer[1] ** 3 - inner[1] ** 3))
                    values = [each.astype(np.float32) for each in (middle, density)]
                added = [pa.array(each, mask=~np.isfinite(each)) for each in values]
                yield pa.record_batch(
                    [*batch.columns, halo[_HALO].cast(schema.field(_HALO).type), *added], schema=schema
                )

    return replace(source, columns=columns, batches=batches, references=(Reference(_HALO, HALOES, "The halo"),))


def _outlines(batches: Iterator[pa.RecordBatch], has_counts: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of shells of each of a file's profiles, and the number of particles within its last."""
    parts = []
    for batch in batches:
        ranks = batch[_RANK].to_numpy()
        ends = np.flatnonzero(np.diff(ranks, append=-1))
        counts = floats(batch, "npart")[ends] if has_counts else np.full(len(ends), np.nan)
        parts.append((ranks[ends], np.diff(ends, prepend=-1), counts))
    ranks, sizes, counts = map(np.concatenate, zip(*parts, strict=True))
    return np.bincount(ranks, sizes).astype(int), counts[np.diff(ranks, append=-1) != 0]


def _haloes_of(
    header: Header, sizes: np.ndarray, counts: np.ndarray, options: TextOptions
) -> tuple[pa.RecordBatch, int]:
    """Return the halo of each profile, from the catalogue of the same name and rank, if all its rows agree.

    Also return how many agree in their number of shells, but not in that of their particles.
    """
    output, rank = output_of(header.path)
    if not (path := output.files.get("halos", {}).get(rank)):
        raise _UnlinkedError("no *.AHF_halos of the same name is beside it")
    haloes: Columns = read_haloes(path, _OF_HALOES, options)
    if "nbins" in haloes:
        haloes = {name: values[haloes["nbins"] > 0] for name, values in haloes.items()}
        check, found = "nbins", sizes
    elif "npart" in haloes:
        check, found = "npart", counts
    else:
        raise _UnlinkedError(f"{path.name} has neither nbins nor npart to check them by")
    expected = haloes[check]
    if not np.array_equal(found, expected):
        last = len(found) - 1
        if last < len(expected) and np.array_equal(found[:last], expected[:last]) and found[last] <= expected[last]:
            raise _CutError(f"they end at halo {len(found):,} of the {len(expected):,} in {path.name}")
        raise _UnlinkedError(
            f"its {len(found):,} profiles do not fit {check} of the {len(expected):,} haloes in {path.name}"
        )
    unknown = np.full(len(expected), np.nan)
    with np.errstate(all="ignore"):
        particle_mass = haloes.get("Mvir", unknown) / haloes.get("nvpart", unknown)
    columns = [haloes["ID"], haloes.get("Rvir", haloes.get("Rhalo", unknown)), particle_mass]
    return pa.record_batch(columns, schema=_LINK), int(np.sum(np.abs(haloes.get("npart", unknown) - counts) > 0))
