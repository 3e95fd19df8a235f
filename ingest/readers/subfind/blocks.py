"""Reads the catalogues that Gadget-3 and OpenGadget write like a snapshot in format 2, `sub_NNN.M`.

Groups, subhaloes and ids take the places of the first three types of particle.
"""

import math
import re
import struct
from collections.abc import Mapping
from functools import partial

import numpy as np

from ingest.readers import gadget_family as gadget
from ingest.readers.base import Header, InputFile, damaged, register, variant
from ingest.readers.code_units import Units, is_scale_factor
from ingest.readers.fortran_records import (
    BlockInfo,
    block_infos,
    first_labels,
    labelled_blocks,
    labelled_order,
    record_bytes,
)
from ingest.readers.runs import name_numbers
from ingest.readers.subfind.catalogue import CatalogueReader, parts_of
from ingest.readers.subfind.chunks import GROUPS, MEMBERS, SUBHALOES, Chunk, check_counts
from ingest.readers.subfind.stored import StoredArray, stored_arrays
from tapservice.metadata import Simulation

_FORMAT = "subfind-blocks"
_PARTS = GROUPS, SUBHALOES, MEMBERS
_HEADER = "3I 12x 48x d d 8x 3I 12x 4x i 4d 8x 8x I"
_HEADER_BYTES = 256
_UNLABELLED_STARTS = struct.pack("<I", _HEADER_BYTES), struct.pack(">I", _HEADER_BYTES)
NUMBERED_NAME = r"_(?P<snapnum>[0-9]+)(?:\.[0-9]+)?$"
_OWN_NAME = re.compile(rf"sub{NUMBERED_NAME}")
# The usual name, the kind of number and the width of each block. Builds differ in the labels of the spheres.
_BLOCKS = {
    GROUPS: {
        "GLEN": ("GroupLen", "i", 1),
        "GOFF": ("GroupOffset", "u", 1),
        "MTOT": ("GroupMass", "f", 1),
        "GPOS": ("GroupPos", "f", 3),
        **{
            letter + label: (f"Group_{quantity}_{sphere}", "f", 1)
            for sphere, labels in {
                "Mean200": ("MEA", "200"),
                "Crit200": ("CRI",),
                "TopHat200": ("TOP", "VIR"),
                "500": ("500",),
                "Crit500": ("5CC",),
                "Crit2500": ("25K",),
            }.items()
            for label in labels
            for letter, quantity in (("M", "M"), ("R", "R"), ("D", "VelDisp"))
        },
        "MGAS": ("GroupGasMassInSpheres", "f", 0),
        "MSTR": ("GroupStarMassInSpheres", "f", 0),
        "NCON": ("GroupContaminationLen", "i", 1),
        "MCON": ("GroupContaminationMass", "f", 1),
        "NSUB": ("GroupNsubs", "i", 1),
        "FSUB": ("GroupFirstSub", "i", 1),
    },
    SUBHALOES: {
        "SLEN": ("SubhaloLen", "i", 1),
        "SOFF": ("SubhaloOffset", "u", 1),
        "SSUB": ("SubhaloParent", "i", 1),
        "MSUB": ("SubhaloMass", "f", 1),
        "SPOS": ("SubhaloPos", "f", 3),
        "SVEL": ("SubhaloVel", "f", 3),
        "SCM": ("SubhaloCM", "f", 3),
        "SPIN": ("SubhaloSpin", "f", 3),
        "DSUB": ("SubhaloVelDisp", "f", 1),
        "VMAX": ("SubhaloVmax", "f", 1),
        "RMAX": ("SubhaloVmaxRad", "f", 1),
        "RHMS": ("SubhaloHalfmassRad", "f", 1),
        "MBID": ("SubhaloIDMostbound", "u", 1),
        "GRNR": ("SubhaloGrNr", "i", 1),
        "SMST": ("SubhaloMassType", "f", 6),
        "SSFR": ("SubhaloSFR", "f", 1),
    },
    MEMBERS: {"PID": ("ParticleID", "u", 1)},
}
_ALIASES = {label: block[0] for blocks in _BLOCKS.values() for label, block in blocks.items()}
_REQUIRED = {GROUPS: ("GLEN", "MTOT", "GPOS"), SUBHALOES: ("SLEN", "MSUB", "SPOS", "GRNR"), MEMBERS: ("PID",)}


@register
class SubfindBlocks(CatalogueReader):
    name = _FORMAT

    def recognises(self, file: InputFile) -> bool:
        if not (labels := set(first_labels(file))):
            return bool(_OWN_NAME.match(file.path.name)) and file.start[:4] in _UNLABELLED_STARTS
        # A chunk may hold nothing but ids, or nothing at all.
        is_bare = labels <= {"HEAD", "INFO", "PID"} and (b"GLEN" in file.start or _OWN_NAME.match(file.path.name))
        return bool(labels & {"GLEN", "MSUB", "PID"} or is_bare)

    def header(self, file: InputFile) -> Header:
        if not (order := labelled_order(file.start)):
            remedy = "Let Gadget write it with SnapFormat 2, or convert it to HDF5."
            raise variant(file.path, _FORMAT, "its blocks have no labels", remedy)
        blocks = dict(labelled_blocks(file, order, _FORMAT))
        if len(head := blocks.pop("HEAD")) != _HEADER_BYTES:
            raise variant(file.path, _FORMAT, f"its header has {len(head)} bytes", "Convert it to HDF5.")
        values = struct.unpack_from(order + _HEADER, record_bytes(file.path, head))
        counts, totals = dict(zip(_PARTS, values[:3], strict=True)), dict(zip(_PARTS, values[5:8], strict=True))
        (time, zred), (files, box_size, omega_matter, omega_lambda, hubble, high_word) = values[3:5], values[8:]
        totals[MEMBERS] += high_word << 32
        if not all(0 <= each < math.inf for each in (files, box_size, omega_matter, hubble)):
            raise damaged(file.path, _FORMAT, "its header holds a count, box or cosmology that is negative or NaN")
        infos = block_infos(file.path, order, blocks.pop("INFO")) if "INFO" in blocks else {}
        stored, left_out = _stored(file, order, blocks, infos, counts)

        units, run = Units(assumed=True), Simulation("", box_size=box_size or None)
        if is_scale_factor(time, zred, omega_matter):
            run = Simulation(
                "",
                box_size=run.box_size,
                hubble=hubble or None,
                omega_matter=omega_matter or None,
                omega_lambda=omega_lambda if omega_matter else None,
            )
        else:
            units = units.without_expansion(per_h=hubble not in (0, 1))
        notes = [f"These blocks cannot be read as columns: {', '.join(left_out)}."] if left_out else []
        if counts[SUBHALOES] and _is_shifted(stored, box_size):
            notes.append("SPOS and GPOS count from the middle of the box, but SCM counts from its corner.")
        chunk = Chunk(counts, totals, units, partial(stored_arrays, stored), _ALIASES, notes=tuple(notes))
        return labelled_header(file, _FORMAT, run, chunk, files, (time, zred))


def labelled_header(
    file: InputFile, format: str, run: Simulation, chunk: Chunk, files: int, when: tuple[float, float]
) -> Header:
    """Describe a chunk in format 2. `when` holds the time and the redshift that it states."""
    parts, drafted = parts_of(chunk.totals)
    aexp, zred = when if chunk.units.cosmological else (None, None)
    header = Header(
        file.path,
        format,
        run,
        parts,
        snapnum=name_numbers(file.path, NUMBERED_NAME).get("snapnum", None if aexp else 0),
        aexp=aexp,
        zred=zred,
        chunk=gadget.chunk_of(file) if files > 1 else None,
        chunk_count=files,
        detail=chunk,
        aside=gadget.backup_note(file),
        drafted_parts=drafted,
    )
    return check_counts(header)


def _stored(
    file: InputFile, order: str, blocks: Mapping[str, range], infos: Mapping[str, BlockInfo], counts: Mapping[str, int]
) -> tuple[dict[str, list[StoredArray]], list[str]]:
    """Return the arrays of each part, and the labels of the blocks that belong to none."""
    listed = {label: _PARTS[info.types[0]] for label, info in infos.items() if info.types in ((0,), (1,), (2,))}
    known = {label: part for part, labels in _BLOCKS.items() for label in labels}
    required = {label: part for part, labels in _REQUIRED.items() for label in labels}
    for label, part in (listed or required).items():
        if counts[part] and label not in blocks:
            raise damaged(file.path, _FORMAT, f"it has no {label} block, so it is cut short")
    stored: dict[str, list[StoredArray]] = {part: [] for part in _PARTS}
    left_out = []
    for label, block in blocks.items():
        if not block:
            continue
        owner = listed.get(label) or known.get(label)
        # Further blocks of the members repeat what the snapshot holds.
        if owner is None or (owner == MEMBERS and label != "PID"):
            left_out.append(label)
            continue
        _, kind, width = _BLOCKS[owner].get(label, ("", "", 0))
        if info := infos.get(label):
            kind, width = kind or info.dtype.kind, info.width
        row, rest = divmod(len(block), counts[owner] or len(block) + 1)
        width = width or max(row // 4, 1)
        if rest or row not in (4 * width, 8 * width):
            raise damaged(file.path, _FORMAT, f"its {label} block has {len(block)} bytes for {counts[owner]} rows")
        dtype = np.dtype(f"{order}{kind}{row // width}")
        stored[owner].append(StoredArray(label, dtype, width, path=file.path, offset=block.start))
    for label, part in required.items():
        if counts[part] and all(each.name != label for each in stored[part]):
            raise variant(file.path, _FORMAT, f"it has no {label} block", "Convert it to HDF5.")
    return stored, left_out


def _is_shifted(stored: Mapping[str, list[StoredArray]], box_size: float) -> bool:
    """One build option moves the origin of some positions."""
    found = [each.read(_FORMAT, 0, 1).ravel() for each in stored[SUBHALOES] if each.name in ("SPOS", "SCM")]
    return len(found) == 2 and 0.45 * box_size < float(found[1][0]) - float(found[0][0]) < 0.55 * box_size
