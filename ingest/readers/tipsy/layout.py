"""Finds how a Tipsy file is laid out. It states only its time and counts, so the rest follows from its size."""

import math
import struct
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

from ingest.readers.base import damaged, variant

GAS, DARK, STARS = "gas", "dark", "stars"
# The families in the file's order, with what each record holds after its mass, position and velocity.
_TAILS = {
    GAS: ("rho", "temp", "hsmooth", "metals", "phi"),
    DARK: ("eps", "phi"),
    STARS: ("metals", "tform", "eps", "phi"),
}
HEADER_BYTES, _UNPADDED_BYTES = 32, 28
_SAMPLE_ROWS = 256


@dataclass(frozen=True)
class Head:
    order: str  # ">" in a standard file, and usually "<" in a native one
    time: float
    counts: dict[str, int]

    @property
    def total(self) -> int:
        return sum(self.counts.values())

    def first_index(self, family: str) -> int:
        return sum(list(self.counts.values())[: list(self.counts).index(family)])


@dataclass(frozen=True)
class Layout:
    path: Path
    head: Head
    header_bytes: int
    position_bytes: int
    velocity_bytes: int

    def record(self, family: str) -> np.dtype:
        single, position, velocity = (f"{self.head.order}f{n}" for n in (4, self.position_bytes, self.velocity_bytes))
        start = [("mass", single), ("pos", position, 3), ("vel", velocity, 3)]
        return np.dtype([*start, *((name, single) for name in _TAILS[family])])

    def offset(self, family: str | None) -> int:
        """Return where a family starts, or for None where the file ends."""
        earlier = list(_TAILS)[: list(_TAILS).index(family)] if family else _TAILS
        return self.header_bytes + sum(self.head.counts[each] * self.record(each).itemsize for each in earlier)

    def read(self, family: str, start: int, rows: int) -> np.ndarray:
        record = self.record(family)
        records = np.fromfile(self.path, record, rows, offset=self.offset(family) + start * record.itemsize)
        if len(records) < rows:
            raise damaged(self.path, "Tipsy", "it was cut short while it was read")
        return records

    def samples(self) -> list[np.ndarray]:
        """Return the first and last records of each family."""
        sizes = {family: (count, min(count, _SAMPLE_ROWS)) for family, count in self.head.counts.items() if count}
        return [self.read(family, start, rows) for family, (n, rows) in sizes.items() for start in (0, n - rows)]


def head_of(start: bytes) -> Head | None:
    """Return the header that these bytes begin with, or None if they are not Tipsy's."""
    for order in "><" if len(start) >= HEADER_BYTES else "":
        time, total, dimensions, *counts, padding = struct.unpack_from(f"{order}d6I", start)
        # PKDGRAV keeps eight more bits of each count in the padding, where other programs leave anything.
        long_total, *long_counts = (n | (padding >> 8 * i & 0xFF) << 32 for i, n in enumerate([total, *counts]))
        if dimensions == 3 and math.isfinite(time):
            if 0 < total == sum(counts):
                return Head(order, time, dict(zip(_TAILS, counts, strict=True)))
            if 0 < long_total == sum(long_counts):
                return Head(order, time, dict(zip(_TAILS, long_counts, strict=True)))
    return None


def layouts_of(path: Path, head: Head) -> list[Layout]:
    """Return the layouts that fit the file. There are two if either positions or velocities are doubles."""
    size = path.stat().st_size
    possible = [
        Layout(path, head, header, position, velocity)
        for header, velocity, position in product((HEADER_BYTES, _UNPADDED_BYTES), (4, 8), (4, 8))
    ]
    if fitting := [layout for layout in possible if layout.offset(None) == size and _is_plausible(layout)]:
        return fitting
    sizes = f"its {head.total:,} particles need {possible[0].offset(None):,} bytes in single precision"
    if size < possible[0].offset(None):
        raise damaged(path, "Tipsy", f"{sizes}, but it has {size:,}")
    raise variant(
        path,
        "Tipsy",
        f"{sizes}, and neither that nor double precision fits the {size:,} bytes that it holds",
        "If it was cut short, copy it again. Otherwise have the program that wrote it save a standard Tipsy file.",
    )


def _is_plausible(layout: Layout) -> bool:
    """A cut file may have the size of a smaller layout, and then other values lie where the masses should."""
    masses = [records["mass"] for records in layout.samples()]
    starts_with_padding = layout.header_bytes == _UNPADDED_BYTES and masses[0][0] == 0
    return not starts_with_padding and all((np.isfinite(each) & (each >= 0)).all() for each in masses)
