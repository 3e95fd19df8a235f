"""Reads Gadget's binary snapshots: Fortran records in either byte order, which in format 2 each follow a label."""

import re
import struct
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ingest.readers import fortran_records as fortran
from ingest.readers.arrays import FileArrays, Slice
from ingest.readers.base import Header, InputFile, damaged, helper_file, register, variant
from ingest.readers.fortran_records import BlockInfo
from ingest.readers.snapshots.gadget_header import CLASSIC_BYTES, HEADER_SIZES, parse_header, unlabelled_order
from ingest.readers.snapshots.particles import IDS, MASSES, POSITIONS, VELOCITIES, WIDTHS, ParticleField, ParticleFile
from ingest.readers.snapshots.reader import SnapshotReader

_FORMAT = "gadget"
_QUANTITIES = {"POS": POSITIONS, "IPOS": POSITIONS, "VEL": VELOCITIES, "ID": IDS, "MASS": MASSES}
_INTEGERS = {"ID": "u", "IPOS": "u", "MTRI": "i"}
# Subfind writes its catalogues in format 2 as well.
_CATALOGUE_LABELS = {"GLEN", "GOFF", "MTOT", "GPOS", "SLEN", "MSUB", "FLEN", "FMAS", "FPOS"}
# The types that a block covers, if no INFO block says. Any other block is assumed to be for gas, if its size fits.
_OF_EVERY_TYPE = {"POS", "IPOS", "VEL", "ID", "POT", "ACCE", "TSTP", "SOFT", "SFDE", "SFDD", "SFHS", "SFVD", "MTRI"}
_TYPES = {"AGE": (4,), "Z": (0, 4), "BHMA": (5,), "BHMD": (5,)}
_SAMPLES = 64
# Magneticum and OpenGadget write these beside a snapshot, the first kind with a header like its own.
_INDEX_NAME = re.compile(r"_[0-9]+(\.[0-9]+\.key|\.key|\.key\.index)$")
Blocks = dict[str, range]


@register
class GadgetBinary(SnapshotReader):
    name = _FORMAT
    lenient = True  # Subfind's binary chunks without groups look like snapshots
    mass_name = "MASS"

    def recognises(self, file: InputFile) -> bool:
        if _is_index(file):
            return True
        if not (order := fortran.labelled_order(file.start)):
            return bool(unlabelled_order(file.start))
        is_snapshot = file.size < 20 or struct.unpack_from(f"{order}I", file.start, 16)[0] in HEADER_SIZES
        return is_snapshot and not _CATALOGUE_LABELS & set(fortran.first_labels(file))

    def open(self, file: InputFile) -> ParticleFile:
        if _is_index(file):
            raise helper_file(file.path, "an index of where a snapshot's particles lie", "Name the snapshot's files.")
        if order := fortran.labelled_order(file.start):
            blocks = dict(fortran.labelled_blocks(file, order, _FORMAT))
            content = _read_header(file.path, order, blocks.pop("HEAD"))
            infos = fortran.block_infos(file.path, order, blocks.pop("INFO")) if "INFO" in blocks else {}
            return _with_fields(file.path, order, _with_gaps_noted(content, blocks), blocks, infos)
        if not (order := unlabelled_order(file.start)):
            raise damaged(file.path, _FORMAT, "it does not begin with a header of Gadget's")
        first, *others = fortran.records(file, order, _FORMAT)
        content = _read_header(file.path, order, first)
        # No block of positions has this size.
        if others and len(others[0]) == CLASSIC_BYTES:
            content, others = replace(content, notes=("A second header of 256 bytes was passed over.",)), others[1:]
        return _with_fields(file.path, order, content, _blocks_by_place(file.path, order, content, others), {})

    def arrays(self, header: Header, kind: int, fields: Sequence[ParticleField]) -> FileArrays:
        rows = header.detail.counts[kind]

        def slices(step: int) -> Iterator[Slice]:
            for start in range(0, rows, step):
                yield {field.name: _read(header, field, start, min(start + step, rows)) for field in fields}

        return FileArrays(rows, fields, slices)


def _is_index(file: InputFile) -> bool:
    return bool(_INDEX_NAME.search(file.path.name)) and b"\0" in file.start[:4]


def _read(header: Header, field: ParticleField, start: int, stop: int) -> NDArray:
    stored = f"{field.dtype.str[0]}u{field.integer_bytes}" if field.integer_bytes else field.dtype
    values = fortran.read_rows(header.path, _FORMAT, stored, field.width, field.offset, start, stop)
    return values * (header.detail.box_size / 256**field.integer_bytes) if field.integer_bytes else values


def _read_header(path: Path, order: str, record: range) -> ParticleFile:
    if len(record) not in HEADER_SIZES:
        remedy = "Have the program that wrote it write HDF5."
        raise variant(path, _FORMAT, f"its header has {len(record)} bytes, as no snapshot's has", remedy)
    return parse_header(fortran.record_bytes(path, record), order)


def _types_with_masses(content: ParticleFile) -> list[int]:
    return [kind for kind, count in enumerate(content.counts) if count and not content.masses[kind]]


def _usual_labels(content: ParticleFile) -> list[str]:
    return ["POS", "VEL", "ID", *["MASS"] * bool(_types_with_masses(content))] if any(content.counts) else []


def _with_gaps_noted(content: ParticleFile, blocks: Blocks) -> ParticleFile:
    """Format 2 allows any set of blocks, so a cut between two cannot be told from a choice."""
    present = {_QUANTITIES.get(label) for label in blocks}
    if missing := [label for label in _usual_labels(content) if _QUANTITIES[label] not in present]:
        note = f"The files have no {' or '.join(missing)} block. If they should have, they are cut short."
        return replace(content, notes=(note,))
    return content


def _blocks_by_place(path: Path, order: str, content: ParticleFile, records: Sequence[range]) -> Blocks:
    known = _usual_labels(content)
    if missing := known[len(records) :]:
        raise damaged(path, _FORMAT, f"it has no {missing[0]} block, so it is cut short")
    if known and _holds_integers(path, order, content, records[0]):
        known[0] = "IPOS"
    # What follows these differs between versions of the code.
    known += ["U", "RHO"] * bool(content.counts[0])
    return {known[i] if i < len(known) else f"block {i + 1}": each for i, each in enumerate(records)}


def _holds_integers(path: Path, order: str, content: ParticleFile, record: range) -> bool:
    """Tell whether positions are Gadget-4's integers. Read as floats, most of those are absurdly large or small."""
    count = 3 * sum(content.counts)
    if not 0 < content.box_size < np.inf or len(record) not in (4 * count, 8 * count):
        return False
    dtype, places = f"{order}f{len(record) // count}", np.linspace(0, count - 1, _SAMPLES).astype(int).tolist()
    with np.errstate(all="ignore"):
        values = np.concatenate([fortran.read_rows(path, _FORMAT, dtype, 1, record.start, n, n + 1) for n in places])
        sizes = np.abs(values.astype(float)) / content.box_size
    return int(np.count_nonzero((sizes == 0) | ((sizes > 1e-8) & (sizes < 1e4)))) < _SAMPLES / 2


def _with_fields(
    path: Path, order: str, content: ParticleFile, blocks: Blocks, infos: dict[str, BlockInfo]
) -> ParticleFile:
    fields: dict[int, list[ParticleField]] = {}
    left_out = []
    for label, record in blocks.items():
        usual = _usual_layouts(label, order, content, blocks)
        layouts = [infos[label], *usual] if label in infos else usual
        fitting = next((each for each in layouts if _size(each, content) == len(record)), None)
        if fitting and label.isidentifier():
            for kind, field in _fields(label, fitting, content, record):
                fields.setdefault(kind, []).append(field)
        elif label == "VEL" and len(record) == 3 * 2 * sum(content.counts):
            left_out.append("VEL (Gadget-4 garbles half precision in binary files)")
        elif label in _QUANTITIES:
            count = sum(_counts(usual[0], content).values())
            remedy = "If it is damaged, copy it again; if not, have the program that wrote it write HDF5."
            raise variant(path, _FORMAT, f"its {label} block has {len(record)} bytes for {count} particles", remedy)
        else:
            left_out.append(label)
    if "IPOS" in blocks and not content.box_size:
        raise damaged(path, _FORMAT, "its positions are fractions of the box, but its header gives no box")
    return replace(content, fields=fields, left_out=dict.fromkeys(fields, left_out))


def _usual_layouts(label: str, order: str, content: ParticleFile, blocks: Blocks) -> list[BlockInfo]:
    types: Sequence[int] = range(len(content.counts)) if label in _OF_EVERY_TYPE else _TYPES.get(label, (0,))
    types = _types_with_masses(content) if label == "MASS" else types
    widths = (WIDTHS[_QUANTITIES[label]],) if label in _QUANTITIES else (1, 3)
    sizes: Sequence[int] = 4, 8
    if label not in {*_QUANTITIES, *_OF_EVERY_TYPE, *_TYPES} and len(blocks.get("U", ())) == 4 * content.counts[0]:
        # With as much gas as dark matter, single floats for both would pass for doubles of the gas.
        sizes = (4,)
    code = order + _INTEGERS.get(label, "f")
    return [BlockInfo(np.dtype(f"{code}{size}"), width, tuple(types)) for width in widths for size in sizes]


def _counts(layout: BlockInfo, content: ParticleFile) -> dict[int, int]:
    return {kind: count for kind, count in enumerate(content.counts) if count and kind in layout.types}


def _size(layout: BlockInfo, content: ParticleFile) -> int:
    return sum(_counts(layout, content).values()) * layout.width * layout.dtype.itemsize


def _fields(label: str, layout: BlockInfo, content: ParticleFile, record: range) -> Iterator[tuple[int, ParticleField]]:
    order, size = layout.dtype.str[0], layout.dtype.itemsize
    field = ParticleField(label, layout.dtype, layout.width, quantity=_QUANTITIES.get(label, ""))
    if label == "IPOS":
        field = replace(field, name="POS", dtype=np.dtype(f"{order}f8"), integer_bytes=size)
    elif label == "ID" and layout.dtype.kind == "i":
        field = replace(field, dtype=np.dtype(f"{order}u{size}"))
    offset = record.start
    for kind, count in _counts(layout, content).items():
        yield kind, replace(field, offset=offset)
        offset += count * layout.width * size
