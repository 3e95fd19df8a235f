"""Reads Gadget's binary snapshots: Fortran records in either byte order, which in format 2 each follow a label."""

import struct
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ingest.readers.base import InputFile, damaged, register
from ingest.readers.fortran_records import first_labels
from ingest.readers.snapshots import particles
from ingest.readers.snapshots.particles import IDS, MASSES, POSITIONS, VELOCITIES, ParticleField, ParticleFile

_FORMAT = "gadget"
_HEADER_BYTES, _LABEL_BYTES = 256, 8
# The bytes after these can be junk, so the totals' high words are not read.
_HEADER = "6I 6d d d 8x 6I 4x i 4d"
_QUANTITIES = {"POS": POSITIONS, "VEL": VELOCITIES, "ID": IDS, "MASS": MASSES}
# Subfind writes its catalogues in format 2 as well.
_CATALOGUE_LABELS = {"GLEN", "GOFF", "MTOT", "GPOS", "SLEN", "MSUB", "FLEN", "FMAS", "FPOS"}
_GAS, _EVERY_TYPE = (0,), range(6)
# The types that a block covers. Any other block is assumed to be for gas, if its size fits.
_TYPES = {"AGE": (4,), "Z": (0, 4), "BHMA": (5,), "BHMD": (5,)} | dict.fromkeys(
    ("POS", "VEL", "ID", "POT", "ACCE", "TSTP"), _EVERY_TYPE
)


@register
class GadgetBinary(particles.SnapshotReader):
    name = _FORMAT

    def recognises(self, file: InputFile) -> bool:
        return bool(_byte_order(file.start)) and not _CATALOGUE_LABELS & set(first_labels(file))

    def open(self, file: InputFile) -> ParticleFile:
        if not (order := _byte_order(file.start)):
            raise damaged(file.path, _FORMAT, "it does not begin with Gadget's header of 256 bytes")
        records = list(_records(file, order))
        labelled = len(records[0]) == _LABEL_BYTES
        if labelled and (len(records) % 2 or any(len(label) != _LABEL_BYTES for label in records[::2])):
            raise damaged(file.path, _FORMAT, "a label has no block after it, so the file is cut short")
        values = struct.unpack_from(order + _HEADER, file.start, records[labelled].start)
        counts, masses, (aexp, zred), totals = values[:6], values[6:12], values[12:14], values[14:20]
        file_count, box_size, omega_matter, omega_lambda, hubble = values[20:]

        with_masses = [kind for kind in _EVERY_TYPE if counts[kind] and not masses[kind]]
        required = ["POS", "VEL", "ID", *["MASS"] * bool(with_masses)] if any(counts) else []
        if labelled:
            labels = [_read(file.path, np.dtype("S4"), each.start, 0, 1)[0] for each in records[2::2]]
            blocks = dict(zip((label.decode("ascii").strip() for label in labels), records[3::2], strict=True))
        else:
            # What follows these differs between versions of the code.
            known = required + ["U", "RHO"] * bool(counts[0])
            blocks = {known[i] if i < len(known) else f"block {i + 1}": each for i, each in enumerate(records[1:])}
        if missing := [label for label in required if label not in blocks]:
            raise damaged(file.path, _FORMAT, f"it has no {missing[0]} block, so it is cut short")

        fields: dict[int, list[ParticleField]] = {kind: [] for kind in _EVERY_TYPE if counts[kind]}
        left_out = []
        for label, record in blocks.items():
            types = [kind for kind in (with_masses if label == "MASS" else _TYPES.get(label, _GAS)) if counts[kind]]
            if found := _fields(file.path, order, label, record, [counts[kind] for kind in types]):
                for kind, field in zip(types, found, strict=True):
                    fields[kind].append(field)
            elif label in required:
                count = sum(counts[kind] for kind in types)
                raise damaged(file.path, _FORMAT, f"its {label} block has {len(record)} bytes for {count} particles")
            else:
                left_out.append(label)
        return ParticleFile(
            counts,
            totals if any(totals) else counts,
            masses,
            fields,
            file_count,
            aexp,
            zred,
            box_size,
            hubble,
            omega_matter,
            omega_lambda,
            left_out=left_out,
        )


def _byte_order(start: bytes) -> str:
    for order in "<>":
        header, label = (struct.pack(f"{order}I", size) for size in (_HEADER_BYTES, _LABEL_BYTES))
        if start.startswith(label + b"HEAD") or (start.startswith(header) and header.startswith(start[260:264])):
            return order
    return ""


def _records(file: InputFile, order: str) -> Iterator[range]:
    """Yield the range of bytes that each record holds."""
    with file.path.open("rb") as stream:
        while before := stream.read(4):
            record = range(stream.tell(), stream.tell() + struct.unpack(f"{order}I", before.ljust(4))[0])
            if record.stop + 4 > file.size:
                cause = f"it is cut short: it ends after {file.size} bytes, inside the block at byte {record.start}"
                raise damaged(file.path, _FORMAT, cause)
            stream.seek(record.stop)
            if stream.read(4) != before:
                raise damaged(
                    file.path, _FORMAT, f"the lengths before and after its block at byte {record.start} differ"
                )
            yield record


def _fields(path: Path, order: str, label: str, record: range, counts: Sequence[int]) -> list[ParticleField]:
    """Return a block's field for each type that it covers, or nothing if its size does not fit their counts."""
    widths = (3,) if label in ("POS", "VEL") else (1,) if label in _QUANTITIES else (1, 3)
    shapes = [(width, size) for width in widths for size in (4, 8) if sum(counts) * width * size == len(record)]
    if not shapes or not label.isidentifier():
        return []
    width, size = shapes[0]
    dtype = np.dtype(f"{order}{'u' if label == 'ID' else 'f'}{size}")
    row = np.dtype((dtype, (width,) if width > 1 else ()))
    starts = [record.start + sum(counts[:index]) * row.itemsize for index in range(len(counts))]
    quantity = _QUANTITIES.get(label, "")
    return [ParticleField(label, dtype, width, read=partial(_read, path, row, at), quantity=quantity) for at in starts]


def _read(path: Path, row: np.dtype, offset: int, start: int, stop: int) -> NDArray:
    values = np.fromfile(path, row, stop - start, offset=offset + start * row.itemsize)
    if len(values) < stop - start:
        raise damaged(path, _FORMAT, "it was cut short while it was being read")
    return values
