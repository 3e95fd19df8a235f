"""Reads the catalogues that Gadget-4 writes in its format 2. They state a box and a time, but no units."""

import math
import re
import struct
from functools import partial

import numpy as np

from ingest.readers.base import Header, InputFile, damaged, register, variant
from ingest.readers.code_units import Units, is_scale_factor
from ingest.readers.fortran_records import first_labels, labelled_blocks, labelled_order, record_bytes
from ingest.readers.subfind.blocks import NUMBERED_NAME, labelled_header
from ingest.readers.subfind.catalogue import CatalogueReader
from ingest.readers.subfind.chunks import GROUPS, SUBHALOES, Chunk
from ingest.readers.subfind.stored import StoredArray, stored_arrays
from tapservice.metadata import Simulation

_FORMAT = "gadget4-groups-binary"
_HEADER, _HEADER_BYTES = "2q 8x 2q 8x i 4x 3d", 80
_AREPO_HEADER_BYTES = 96  # its files have the same names and labels
_OWN_NAME = re.compile(rf"fof(_subhalo)?_tab{NUMBERED_NAME}")
_AS_HDF5 = "Let the program write it again with SnapFormat 3, or convert it to HDF5."
_GARBLED = (
    "Masses and radii by type are left out where the masses do not add up. Gadget-4 garbles them in binary files if "
    "it computes in double precision and has an even number of types; SnapFormat 3 keeps them."
)
_SAMPLE_ROWS = 64
_BY_TYPE = 0  # as a width: one value for each type of particle, of which a build has any number
# Each block's name in HDF5, its kind of number and its width.
_BLOCKS = {
    "FLEN": ("GroupLen", "i", 1),
    "FMAS": ("GroupMass", "f", 1),
    "FPOS": ("GroupPos", "f", 3),
    "FVEL": ("GroupVel", "f", 3),
    "FLTY": ("GroupLenType", "i", _BY_TYPE),
    "FLOT": ("GroupOffsetType", "i", _BY_TYPE),
    "FMTY": ("GroupMassType", "f", _BY_TYPE),
    "FMAA": ("GroupAscale", "f", 1),
    "FPEN": ("GroupLenPrevMostBnd", "i", 1),
    "FSFR": ("GroupSFR", "f", 1),
    "FMM2": ("Group_M_Mean200", "f", 1),
    "FRM2": ("Group_R_Mean200", "f", 1),
    "FMC2": ("Group_M_Crit200", "f", 1),
    "FRC2": ("Group_R_Crit200", "f", 1),
    "FMC5": ("Group_M_Crit500", "f", 1),
    "FRC5": ("Group_R_Crit500", "f", 1),
    "FMT2": ("Group_M_TopHat200", "f", 1),
    "FMR2": ("Group_R_TopHat200", "f", 1),
    "FNSH": ("GroupNsubs", "i", 1),
    "FFSH": ("GroupFirstSub", "i", 1),
    "SGNR": ("SubhaloGroupNr", "i", 1),
    "SGRG": ("SubhaloRankInGr", "i", 1),
    "SLEN": ("SubhaloLen", "i", 1),
    "SMAS": ("SubhaloMass", "f", 1),
    "SPOS": ("SubhaloPos", "f", 3),
    "SVEL": ("SubhaloVel", "f", 3),
    "SLTY": ("SubhaloLenType", "i", _BY_TYPE),
    "SLOT": ("SubhaloOffsetType", "i", _BY_TYPE),
    "SMTY": ("SubhaloMassType", "f", _BY_TYPE),
    "SCMP": ("SubhaloCM", "f", 3),
    "SSPI": ("SubhaloSpin", "f", 3),
    "SSPI again": ("SubhaloVelDisp", "f", 1),
    "SVMX": ("SubhaloVmax", "f", 1),
    "SVRX": ("SubhaloVmaxRad", "f", 1),
    "SHMR": ("SubhaloHalfmassRad", "f", 1),
    "SHMT": ("SubhaloHalfmassRadType", "f", _BY_TYPE),
    "SIDM": ("SubhaloIDMostbound", "u", 1),
    "SPRT": ("SubhaloParentRank", "i", 1),
    "LPMO": ("SubhaloLenPrevMostBnd", "i", 1),
    "SSFR": ("SubhaloSFR", "f", 1),
    "SSFG": ("SubhaloGasMassSFR", "f", 1),
}
_OFFSETS = {GROUPS: "FLOT", SUBHALOES: "SLOT"}  # of 8 bytes in every build, so they count the types
_LAST = {GROUPS: "FMTY", SUBHALOES: "SPRT"}  # of those that every build writes


@register
class Gadget4Binary(CatalogueReader):
    name = _FORMAT

    def recognises(self, file: InputFile) -> bool:
        if {"FLEN", "SGNR"} & set(first_labels(file)):
            return True
        start = file.start[16:20] if labelled_order(file.start) else file.start[:4]
        sizes = bytes([_HEADER_BYTES]), bytes([_AREPO_HEADER_BYTES])
        return bool(_OWN_NAME.match(file.path.name)) and start.strip(b"\0") in sizes

    def header(self, file: InputFile) -> Header:
        if not (order := labelled_order(file.start)):
            raise variant(file.path, _FORMAT, "it is in format 1, whose blocks have no labels", _AS_HDF5)
        blocks: dict[str, range] = {}
        for label, block in labelled_blocks(file, order, _FORMAT):
            blocks[f"{label} again" if label in blocks else label] = block
        if len(head := blocks.pop("HEAD")) != _HEADER_BYTES:
            raise variant(file.path, _FORMAT, f"its header has {len(head)} bytes, not {_HEADER_BYTES}", _AS_HDF5)
        *numbers, files, time, zred, box_size = struct.unpack(order + _HEADER, record_bytes(file.path, head))
        if not (files > 0 and 0 <= box_size < math.inf):
            raise damaged(file.path, _FORMAT, "its header holds a count or box that is negative or NaN")
        counts, totals = ({GROUPS: each[0], SUBHALOES: each[1]} for each in (numbers[:2], numbers[2:]))
        stored = {part: _stored(file, order, blocks, part, counts[part]) for part in counts}
        read = {each.offset for arrays in stored.values() for each in arrays}
        left_out = [label for label, block in blocks.items() if block and block.start not in read]
        notes = [f"These blocks cannot be read as columns: {', '.join(left_out)}."] if left_out else []
        if garbled := [name for part in stored for name in _garbled(stored[part], part, counts[part])]:
            stored = {part: [each for each in stored[part] if each.name not in garbled] for part in stored}
            notes.append(_GARBLED)
        units = Units(assumed=True)
        units = units if is_scale_factor(time, zred) else units.without_expansion(per_h=False)
        chunk = Chunk(counts, totals, units, partial(stored_arrays, stored), notes=tuple(notes))
        return labelled_header(file, _FORMAT, Simulation("", box_size=box_size or None), chunk, files, (time, zred))


def _stored(file: InputFile, order: str, blocks: dict[str, range], part: str, rows: int) -> list[StoredArray]:
    if rows <= 0:
        return []
    if missing := [label for label in (_OFFSETS[part], _LAST[part]) if label not in blocks]:
        raise damaged(file.path, _FORMAT, f"it has no {missing[0]} block, so it is cut short")
    stored = []
    for label, block in blocks.items():
        name, kind, width = _BLOCKS.get(label, ("", "", 1))
        width = width or max(len(blocks[_OFFSETS[part]]) // (8 * rows), 1)
        size, rest = divmod(len(block), rows * width)
        if not name.startswith(part) or (size, rest, kind) == (6, 0, "u"):  # numpy has no ids of 48 bits
            continue
        if rest or size not in (4, 8):
            raise damaged(file.path, _FORMAT, f"its {label} block has {len(block)} bytes for {rows} rows")
        stored.append(StoredArray(name, np.dtype(f"{order}{kind}{size}"), width, path=file.path, offset=block.start))
    return stored


def _garbled(stored: list[StoredArray], part: str, rows: int) -> list[str]:
    """Name a part's floats by type, if its masses show that they were converted to single precision wrongly."""
    found = {each.name: each for each in stored}
    if not {f"{part}Mass", f"{part}MassType"} <= found.keys():
        return []
    whole, by_type = (found[part + name].read(_FORMAT, 0, min(rows, _SAMPLE_ROWS)) for name in ("Mass", "MassType"))
    with np.errstate(all="ignore"):
        is_sound = np.isclose(by_type.reshape(len(whole), -1).sum(axis=1), whole, rtol=1e-3, atol=0).any()
    return (
        [] if is_sound else [name for name, each in found.items() if name.endswith("Type") and each.dtype.kind == "f"]
    )
