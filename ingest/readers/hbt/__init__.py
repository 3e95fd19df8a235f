"""Reads the catalogues of HBT-HERONS and of its forerunner HBT+, as they are written or sorted by TrackId."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ingest.coverage import Coverage
from ingest.readers import hdf5
from ingest.readers.arrays import array_source
from ingest.readers.base import Header, InputFile, Reader, Request, damaged, helper_file, register
from ingest.readers.hbt.files import Catalogue, read_catalogue_header
from ingest.readers.hbt.members import member_arrays
from ingest.readers.hbt.subhalos import HOST, NEXT, subhalo_arrays
from ingest.readers.masses import BOUND
from ingest.readers.sources import as_members
from ingest.source import Links, Reference, Source
from tapservice.errors import InputError
from tapservice.metadata import NoHost, TableKind

SUBHALOS = "hbt-subhalos"
_ROLES = {
    "id": "TrackId",
    "host": HOST,
    "descendant": NEXT,
    "mass": "Mbound",
    **{axis: f"ComovingMostBoundPosition_{index}" for index, axis in enumerate("xyz")},
}


@register
class Hbt(Reader):
    name = "hbt"
    table_names = {"Subhalos": "subhalos", "SubhaloParticles": "members"}

    def recognises(self, file: InputFile) -> bool:
        return hdf5.has_paths(file, "SnapshotId", "Subhalos") or bool(_helper(file))

    def header(self, file: InputFile) -> Header:
        if what := _helper(file):
            raise helper_file(file.path, what, "Name only the SubSnap files, as in '*/SubSnap_*.hdf5'.")
        header = read_catalogue_header(file, self.name)
        return replace(header, pieces=_unsorted_files(file.path)) if header.detail.is_sorted else header

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        _check_no_copies(headers)
        return _members(headers, request) if request.part == "SubhaloParticles" else _subhalos(headers, request)


def _subhalos(headers: Sequence[Header], request: Request) -> Source:
    if (old := request.published) and NEXT in old.roles.values():
        raise InputError(
            f"{headers[0].path} cannot be added to {old.qualified_name}, since HBT tells of a merger only in the "
            "snapshot after it. Load all the snapshots afresh with --replace."
        )
    has_trees = len({header.snapnum for header in headers}) > 1 and not old
    catalogue: Catalogue = headers[0].detail
    source = array_source(headers, subhalo_arrays(headers, has_trees), request, catalogue.describe, _ROLES)
    no_trees = "Snapshots that are added later give no merger trees. For trees, load all at once with --replace."
    return replace(
        source,
        kind=TableKind.HALOES,
        # The main progenitor is the one with the same TrackId. DescendantTrackId alone makes no tree.
        links=Links(ids_restart=True, across_gaps=True, main_progenitor="TrackId"),
        roles={"descendant": "", **source.roles},
        description="Subhaloes tracked by HBT. Those with Nbound of 0 or 1 are orphans, which one particle traces.",
        notes=(*catalogue.notes, *source.notes, *[no_trees] * bool(old)),
        periodic=catalogue.is_periodic,
        masses={"Mbound": BOUND},
        no_host=NoHost(),
        holdings=tuple(Coverage(each.snapnum, rows=each.detail.rows, total=each.detail.total) for each in headers),
        subject=SUBHALOS,
    )


def _members(headers: Sequence[Header], request: Request) -> Source:
    bare = [header for header in headers if request.part not in header.parts]
    listed = {header.snapnum for header in headers if request.part in header.parts}
    if odd := next((header for header in bare if header.snapnum in listed), None):
        raise damaged(odd.path, odd.format, f"it has no {request.part}, unlike other files of its snapshot")
    source = array_source(headers, list(map(member_arrays, headers)), request, headers[0].detail.describe)
    fragment = f"{len(bare):,} of its files, such as {bare[0].path.name}, list no particles" if bare else ""
    description = "The particles that are bound to each of HBT's subhaloes"
    haloes = Reference("TrackId", SUBHALOS, "The subhalo that the particle is bound to")
    return as_members(replace(source, fragment=fragment), description, haloes, "ParticleID")


def _helper(file: InputFile) -> str:
    """Say what the file is, if it is one of HBT's that holds no catalogue."""
    if hdf5.has_paths(file, "SrchaloParticles"):
        return "a file that HBT keeps to restart from"
    if hdf5.has_paths(file, "SplitInformation"):
        return "HBT's list of particles that have split"
    if file.start.startswith(b"#VERSION") and file.path.name == "Parameters.log":
        return "HBT's record of its parameters, which is read with the catalogues"
    if file.path.name in ("timing.log", "snapshotlist.txt") and file.path.with_name("Parameters.log").exists():
        return "a log of HBT"
    return ""


def _unsorted_files(path: Path) -> tuple[Path, ...]:
    """Find the files that a sorted catalogue was made from, if they are in or just above its folder."""
    if not (found := re.fullmatch(r"OrderedSubSnap_([0-9]+)\.hdf5", path.name)):
        return ()
    pattern = f"{found[1]}/SubSnap_{found[1]}.*.hdf5"
    return tuple(sorted(path.parent.glob(pattern)) or sorted(path.absolute().parent.parent.glob(pattern)))


def _check_no_copies(headers: Sequence[Header]) -> None:
    first: dict[int | None, Header] = {}
    for header in headers:
        earlier = first.setdefault(header.snapnum, header)
        if earlier is not header and (earlier.detail.is_sorted or header.detail.is_sorted):
            raise InputError(
                f"{earlier.path} and {header.path} both hold subhaloes of snapshot {header.snapnum}. "
                "Name either the sorted catalogues or the SubSnap files."
            )
