"""Collects what Arrow's writers write to a file, so that it can be sent on as it is made."""

import io
from itertools import groupby
from typing import Any

_SMALL_BYTES = 1 << 17


class Sink(io.RawIOBase):
    def __init__(self) -> None:
        self._pieces: list[bytes] = []

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        if len(data):
            self._pieces.append(bytes(data))
        return len(data)

    def take(self, *, leave_a_byte: bool = False) -> list[bytes]:
        """Return what is new. Small pieces are joined, and large ones are not copied again."""
        pieces, self._pieces = self._pieces, []
        if leave_a_byte and pieces:
            self._pieces, pieces[-1] = [pieces[-1][-1:]], pieces[-1][:-1]
        runs = groupby(pieces, lambda piece: len(piece) < _SMALL_BYTES)
        return [chunk for are_small, run in runs for chunk in ([b"".join(run)] if are_small else run)]
