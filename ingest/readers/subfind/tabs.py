"""Reads Gadget-3's unlabelled catalogues: `subhalo_tab_NNN.M`, and `group_tab_NNN.M` as Quijote has it.

Their headers hold only counts. The ids of the members are in `subhalo_ids_NNN.M` and `group_ids_NNN.M`.
"""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ingest.readers import gadget_family as gadget
from ingest.readers.arrays import FileArrays
from ingest.readers.base import READERS, Header, InputFile, damaged, helper_file, register, variant
from ingest.readers.code_units import Units
from ingest.readers.opening import read_header
from ingest.readers.runs import name_numbers
from ingest.readers.subfind import tab_layouts as tab
from ingest.readers.subfind.blocks import NUMBERED_NAME
from ingest.readers.subfind.catalogue import CatalogueReader, parts_of
from ingest.readers.subfind.chunks import MEMBERS, Chunk
from ingest.readers.subfind.members import PARTICLE
from ingest.readers.subfind.stored import StoredArray, stored_arrays
from tapservice.errors import InputError
from tapservice.metadata import TableKind

_CONVERT = "Read it with the code that came with the run, and save it as HDF5 or CSV."
_NO_RUN = (
    "These files state no box, time, cosmology or units, and no snapshot of theirs lies beside them. "
    "Give what you know with --box-size, or in a description."
)


@register
class SubhaloTab(CatalogueReader):
    name = "subfind-binary"
    stem = "subhalo"
    counts = tab.SUBFIND_HEADER

    def _kind(self, file: InputFile) -> str:
        found = re.fullmatch(rf"{self.stem}_(tab|ids|posvel){NUMBERED_NAME}", file.path.name)
        return found[1] if found else ""

    def recognises(self, file: InputFile) -> bool:
        if file.hdf5 is not None or b"\0" not in file.start[:32] or file.start[4:8] == b"HEAD":
            return False
        if self._kind(file):
            return True
        # Under another name, only a file that fits exactly is taken for one.
        counts = tab.read_counts(file.start, self.counts)
        is_other = re.match(r"(group|subhalo)_(tab|ids)_", file.path.name)
        return bool(counts and not is_other and file.size > counts.size and self._fitting(file, counts))

    def _fitting(self, file: InputFile, counts: tab.Counts) -> tab.Layout | None:
        sized = (layout for layout, size in tab.layouts(file.path, counts) if size == file.size)
        return next((layout for layout in sized if tab.is_consistent(layout, counts, self.name)), None)

    def header(self, file: InputFile) -> Header:
        if self._kind(file) in ("ids", "posvel"):
            remedy = f"To load the members' ids, name the files {self.stem}_tab_* with --part {MEMBERS}."
            raise helper_file(file.path, "a list of the particles of a catalogue's groups", remedy)
        counts, layout = self._layout(file)
        totals, ids = dict(counts.totals), file.path.with_name(file.path.name.replace("_tab_", "_ids_"))
        if not (has_ids := ids != file.path and ids.is_file()):
            del totals[MEMBERS]
        snapnum = name_numbers(file.path, NUMBERED_NAME).get("snapnum")
        positions = tab.first_rows(layout, counts, self.name, "GroupPos", "SubhaloPos").values()
        reach = max((float(each[np.isfinite(each)].max(initial=0)) for each in positions), default=0)
        chunk = Chunk(counts.here, counts.totals, Units(assumed=True), partial(_arrays, layout, ids, counts))
        parts, drafted = parts_of(totals)
        header = Header(
            file.path,
            self.name,
            parts=parts,
            snapnum=snapnum,
            chunk=gadget.chunk_of(file) if counts.files > 1 else None,
            chunk_count=counts.files,
            detail=replace(chunk, reach=reach, notes=(_NO_RUN,)),
            companions=(ids,) * has_ids,
            aside=self._aside(file.path),
            drafted_parts=drafted,
        )
        return _with_snapshot(header)

    def _aside(self, path: Path) -> str:
        return ""

    def _layout(self, file: InputFile) -> tuple[tab.Counts, tab.Layout]:
        if not (counts := tab.read_counts(file.start, self.counts)):
            if file.size < 16:
                raise damaged(file.path, self.name, "it is cut short inside its header")
            difference = "it does not begin with Gadget-3's counts, so it is from another version, or damaged"
            raise variant(file.path, self.name, difference, _CONVERT)
        if layout := self._fitting(file, counts):
            return counts, layout
        _, least = next(tab.layouts(file.path, counts))
        if file.size < least:
            raise damaged(file.path, self.name, f"it is cut short: its counts need {least:,} bytes, not {file.size:,}")
        difference = f"its {file.size:,} bytes fit the arrays of no known build, so it has others, or is damaged"
        raise variant(file.path, self.name, difference, _CONVERT)


@register
class GroupTab(SubhaloTab):
    name = "fof-binary"
    stem = "group"
    counts = tab.FOF_HEADER

    def _aside(self, path: Path) -> str:
        fuller = path.with_name(path.name.replace("group_tab_", "subhalo_tab_"))
        return "Subfind's catalogue beside it has the same groups" if fuller != path and fuller.exists() else ""


def _arrays(
    layout: tab.Layout, ids: Path, counts: tab.Counts, header: Header, part: str, names: Collection[str] | None
) -> FileArrays:
    stored = {MEMBERS: [_id_array(ids, counts, header)]} if part == MEMBERS else layout
    return stored_arrays(stored, header, part, names)


def _id_array(path: Path, counts: tab.Counts, header: Header) -> StoredArray:
    try:
        with path.open("rb") as file:
            own, size = tab.read_counts(file.read(32), tab.IDS_HEADER), path.stat().st_size
    except OSError as error:
        raise InputError(f"{path}, with the ids of {header.path.name}, cannot be read: {error.strerror}.") from None
    rows = counts.here[MEMBERS]
    if not own or (own.here[MEMBERS], own.totals[MEMBERS]) != (rows, counts.totals[MEMBERS]):
        raise damaged(path, header.format, f"its counts are not those of {header.path.name}")
    # A file of long ids that is cut in half would pass for one of short ids, but for its high words.
    for width in 4, 8:
        ids = StoredArray(PARTICLE, np.dtype(f"{own.order}u{width}"), path=path, offset=own.size)
        if size == own.size + rows * width:
            first = ids.read(header.format, 0, min(rows, 64))
            if width == 8 or len(np.unique(first)) > 0.75 * len(first) or not rows:
                return ids
    raise damaged(path, header.format, f"it has {size - own.size:,} bytes for {rows:,} ids")


def _first_chunks(output: Path, number: str) -> Iterator[Path]:
    """Yield the files that are named as Gadget names a snapshot, or its first chunk."""
    endings = tuple(f"_{number}{end}" for end in ("", ".hdf5", ".0", ".0.hdf5"))
    for folder, start in (output / f"snapdir_{number}", ""), (output, "snap"):
        with suppress(OSError):
            yield from (
                each for each in folder.iterdir() if each.name.endswith(endings) and each.name.startswith(start)
            )


def _with_snapshot(header: Header) -> Header:
    """Take the run and the time from the snapshot that Gadget wrote with the catalogue, if there is no doubt which."""
    folder = header.path.absolute().parent
    if not (found := re.fullmatch(r"groups_([0-9]+)", folder.name)) or int(found[1]) != header.snapnum:
        return header
    snapshots = []
    for path in _first_chunks(folder.parent, found[1]):
        with suppress(InputError):
            if READERS[(other := read_header(path)).format].kind is TableKind.PARTICLES and not other.aside:
                snapshots.append(other)
    if len({(each.run.box_size, each.aexp) for each in snapshots}) != 1:
        return header
    snapshot, chunk = snapshots[0], header.detail
    if chunk.reach > 1.001 * (snapshot.run.box_size or np.inf):
        return header
    note = "These files state no box, time, cosmology or units, so those are taken from the snapshots beside them."
    chunk = replace(chunk, units=getattr(snapshot.detail, "units", chunk.units), notes=(note,))
    return replace(
        header, run=replace(snapshot.run, snapshots=()), aexp=snapshot.aexp, zred=snapshot.zred, detail=chunk
    )
