"""Reads the headers of Gadget's binary snapshots: the classic one of 256 bytes, and Gadget-4's own."""

import struct

from ingest.readers.code_units import Units, expands
from ingest.readers.snapshots.particles import DARK_MATTER, ParticleFile

CLASSIC_BYTES = 256
# The bytes after these can be junk, so the totals' high words are not read.
_CLASSIC = "6I 6d d d 8x 6I 4x i 4d"
# Gadget-4 has three numbers for each of the types that it was built with, and then six others.
_GADGET4_TYPES = {24 * types + 48: types for types in range(1, 33)}
HEADER_SIZES = frozenset({CLASSIC_BYTES, *_GADGET4_TYPES})


def parse_header(record: bytes, order: str) -> ParticleFile:
    """Return a file's description, as yet without fields. The record must have one of the `HEADER_SIZES`."""
    if len(record) == CLASSIC_BYTES:
        values = struct.unpack_from(order + _CLASSIC, record)
        counts, masses, (time, zred), totals = values[:6], values[6:12], values[12:14], values[14:20]
        file_count, box_size, omega_matter, omega_lambda, hubble = values[20:]
        cosmological = expands(time, zred, omega_matter)
    else:
        types = _GADGET4_TYPES[len(record)]
        values = struct.unpack_from(f"{order}{2 * types}q {types}d 3d i", record)
        padding = (0,) * (DARK_MATTER + 1 - types)
        counts, totals, masses = (values[n * types : (n + 1) * types] + padding for n in range(3))
        time, zred, box_size, file_count = values[-4:]
        omega_matter = omega_lambda = hubble = 0.0
        cosmological = expands(time, zred, None if box_size else 0)
    units = Units(assumed=True)
    return ParticleFile(
        counts=counts,
        totals=totals if any(totals) else counts,
        masses=masses,
        file_count=file_count,
        time=time,
        zred=zred,
        box_size=box_size,
        units=units if cosmological else units.without_expansion(per_h=False),
        hubble=hubble if cosmological else 0,
        omega_matter=omega_matter,
        omega_lambda=omega_lambda,
    )


def unlabelled_order(start: bytes) -> str:
    """Return the byte order of a file that begins with a header and no label, and "" for any other."""
    for order in "<>":
        marker = start[:4]
        size = struct.unpack(f"{order}I", marker.ljust(4, b"\xff"))[0]
        after = start[4 + size : 8 + size]
        if size == CLASSIC_BYTES and marker.startswith(after):
            return order
        # Many sizes are possible, so other files might have one by chance.
        if size in _GADGET4_TYPES and marker == after:
            header = parse_header(start[4 : 4 + size], order)
            if header.file_count > 0 and all(0 <= a <= b for a, b in zip(header.counts, header.totals, strict=True)):
                return order
    return ""
