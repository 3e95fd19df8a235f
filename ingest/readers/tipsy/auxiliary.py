"""Reads the arrays beside a Tipsy snapshot, such as run.000832.iord: a count, then a value for each particle."""

import glob
import re
from codecs import BOM_UTF8
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import filterfalse, islice
from operator import indexOf
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ingest.readers.base import damaged
from ingest.readers.tipsy.layout import GAS, Head
from tapservice.errors import InputError

IDS = "iord"
_FORMAT = "Tipsy array"
# A binary array does not say whether it holds integers.
_INTEGERS = re.compile(rf"{IDS}|igasorder|rung|(.*\.)?(grp|gid|fof)", re.IGNORECASE)
_TEXT_COUNT = re.compile(rb"\s*([0-9]{1,18})(?:[ \t]+[0-9]+){0,3}[ \t]*\r?\n")
_COUNT_BYTES = 4
_SAMPLE_ROWS = 1024
_COUNTED_LINES = 1 << 16


@dataclass(frozen=True)
class Auxiliary:
    path: Path
    name: str
    count: int  # of all particles, or of the gas alone
    order: str  # of the bytes; empty for text

    def scalar_type(self) -> np.dtype | None:
        """Return None for vectors, whose components may be stored in either order."""
        is_integer = bool(_INTEGERS.fullmatch(self.name))
        if self.order:
            size, rest = divmod(self.path.stat().st_size - _COUNT_BYTES, self.count)
            if rest or size not in (4, 8, 12, 24):
                raise damaged(self.path, _FORMAT, f"its size does not fit its {self.count:,} values")
            if size > 8:
                return None
            return np.dtype(f"{self.order}{'i' if is_integer or self._holds_small_integers(size) else 'f'}{size}")
        lines, words, ends_well = self._text_shape()
        if not ends_well:
            raise damaged(self.path, _FORMAT, "its last line has no end, so its last value may be cut short")
        if lines * words not in (self.count, 3 * self.count):
            raise damaged(self.path, _FORMAT, f"it declares {self.count:,} values, but has {lines:,} lines")
        return np.dtype("i8" if is_integer else "f8") if (lines, words) == (self.count, 1) else None

    def _holds_small_integers(self, size: int) -> bool:
        """As floats, these would all be zero, NaN or below the least normal number."""
        values = np.memmap(self.path, f"{self.order}i{size}", "r", _COUNT_BYTES)[:: self.count // _SAMPLE_ROWS + 1]
        limit = 1 << np.finfo(f"f{size}").nmant
        return bool(values.any() and -limit < values.min() and values.max() < limit)

    def _text_shape(self) -> tuple[int, int, bool]:
        """Return the lines of values, how many the first holds, and whether the last has an end."""
        with self.path.open("rb") as file:
            lines = _value_lines(file)
            first = next(lines, b"")
            count, last = int(bool(first)), first
            while some := list(islice(lines, _COUNTED_LINES)):
                count, last = count + len(some), some[-1]
        return count, len(first.split()), last.endswith(b"\n")

    def slices(self, dtype: np.dtype, first: int, rows: int, step: int) -> Iterator[np.ndarray]:
        with self.path.open("rb") as file:
            if self.order:
                file.seek(_COUNT_BYTES + first * dtype.itemsize)
            lines = iter(()) if self.order else islice(_value_lines(file), first, None)
            for start in range(0, rows, step):
                count = min(step, rows - start)
                if self.order:
                    values = np.fromfile(file, dtype, count)
                else:
                    values = self._parsed(list(islice(lines, count)), dtype)
                if len(values) != count:
                    raise damaged(self.path, _FORMAT, "it was cut short while it was read")
                yield values

    def _parsed(self, lines: list[bytes], dtype: np.dtype) -> np.ndarray:
        parse = int if dtype.kind == "i" else float
        values: list[float] = []
        try:
            values.extend(map(parse, lines))
            return np.array(values, dtype)
        except ValueError:
            with self.path.open("rb") as file:
                number = indexOf(file, lines[len(values)]) + 1
            found = lines[len(values)].strip()[:40].decode(errors="replace")
            cause = f"line {number:,} holds {found!r}, not a {'whole ' * (parse is int)}number"
        except OverflowError:
            cause = "it holds an integer of more than 64 bits"
        raise damaged(self.path, _FORMAT, cause)


def _value_lines(file: BinaryIO) -> Iterator[bytes]:
    """Yield the lines after the count that are not blank."""
    file.seek(len(BOM_UTF8) * (file.read(len(BOM_UTF8)) == BOM_UTF8))
    return islice(filterfalse(bytes.isspace, file), 1, None)


def as_auxiliary(path: Path, snapshot: Path, head: Head) -> Auxiliary | None:
    """Return None unless the file begins with the snapshot's count."""
    name = path.name.removeprefix(f"{snapshot.name}.")
    # A list of haloes may begin with their number, which may be that of the gas.
    counts = [head.total] if name == IDS or "." in name else [head.total, head.counts[GAS] or head.total]
    with path.open("rb") as file:
        start = file.read(128)
    if (found := _TEXT_COUNT.match(start.removeprefix(BOM_UTF8))) and int(found[1]) in counts:
        return Auxiliary(path, name, int(found[1]), "")
    for order in head.order, *"><":
        stated = int.from_bytes(start[:_COUNT_BYTES], "big" if order == ">" else "little")
        if count := next((count for count in counts if count % 2**32 == stated), None):
            return Auxiliary(path, name, count, order)
    return None


def find_auxiliaries(snapshot: Path, head: Head) -> dict[str, Auxiliary]:
    found = {}
    for path in sorted(snapshot.parent.glob(f"{glob.escape(snapshot.name)}.*")):
        if path.is_file() and (array := as_auxiliary(path, snapshot, head)):
            found[array.name] = array
        elif path.name == f"{snapshot.name}.{IDS}":
            raise InputError(
                f"{path} should hold the ids of the {head.total:,} particles in {snapshot}, but does not begin with "
                "that number. Copy both again from one output, or move it away to load the particles without ids."
            )
    return found
