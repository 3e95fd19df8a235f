"""Reads the arrays of an ASDF file side by side, in bounded memory.

A block that Abacus compressed is a series of Blosc frames, each after its length in four big-endian bytes.
"""

import hashlib
import io
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing
from functools import partial
from typing import IO, BinaryIO

import numpy as np

from ingest.readers.abacus.asdf import UNCOMPRESSED, Array, unsupported
from ingest.readers.arrays import LazySlice, Slice
from ingest.readers.base import Request, damaged, reported_as_damaged
from tapservice.errors import InputError

_PLAIN_BYTES = 1 << 18
_LARGEST_FRAME = 128 << 20  # AbacusSummit's have 12 or 18 MB
_BLOSC_HEADER_BYTES = 16


class ArrayStream:
    """Gives an array's rows in order. A frame of more than `allowance` bytes waits on disk."""

    def __init__(self, array: Array, file: BinaryIO, allowance: int, request: Request) -> None:
        self._array, self._file, self._allowance, self._spill_folder = array, file, allowance, request.spill_folder
        self._frame: IO[bytes] = io.BytesIO()
        self._place, self._end = array.block.start, array.block.start + array.block.stored_bytes
        self._unpacked = 0
        self._digest = hashlib.md5(usedforsecurity=False)

    def take(self, rows: int) -> np.ndarray:
        values = np.empty((rows, *self._array.shape[1:]), self._array.dtype)
        room = values.reshape(-1).view(np.uint8).data
        while room := room[self._frame.readinto(room) :]:  # type: ignore[attr-defined]
            self._advance()
        return values

    def verify(self) -> None:
        """Compare the block with its checksum, as neither Blosc nor its codecs notice a changed byte."""
        checksum = self._array.block.checksum
        while any(checksum) and self._place < self._end:
            self._next_frame()
        if any(checksum) and checksum != self._digest.digest() and checksum != self._digest_as_stored():
            raise self._damaged("does not match its checksum")

    def close(self) -> None:
        self._frame.close()

    def _advance(self) -> None:
        self._frame.close()
        skipped = max(self._array.offset - self._unpacked, 0)
        frame = self._next_frame()
        if len(frame) <= self._allowance:
            self._frame = io.BytesIO(frame)
        else:
            try:
                self._frame = tempfile.TemporaryFile(dir=self._spill_folder)  # noqa: SIM115
                self._frame.write(frame)
                self._frame.flush()
            except OSError as error:
                raise InputError(
                    f"{self._array.path} cannot be unpacked into {self._spill_folder}: {error.strerror}. "
                    "Make room there, or raise COSMOTAP_MEMORY_MB."
                ) from None
        self._frame.seek(min(skipped, len(frame)))

    def _next_frame(self) -> bytes:
        if self._place >= self._end:
            raise self._damaged("ends before its last row")
        with reported_as_damaged(self._array.path, "ASDF"):
            self._file.seek(self._place)
            if self._array.block.compression == UNCOMPRESSED:
                frame = self._file.read(min(_PLAIN_BYTES, self._end - self._place))
            else:
                frame = self._blosc_frame()
        if self._file.tell() == self._place:
            raise self._damaged("is cut short")
        self._place = self._file.tell()
        self._unpacked += len(frame)
        self._digest.update(frame)
        return frame

    def _blosc_frame(self) -> bytes:
        import blosc

        stored = int.from_bytes(self._file.read(4), "big")
        if not _BLOSC_HEADER_BYTES <= stored <= self._end - self._place - 4:
            raise self._damaged("has a frame that does not fit into it")
        packed = self._file.read(min(stored, _LARGEST_FRAME))
        size = int.from_bytes(packed[4:8], "little")
        if size > self._array.block.data_bytes - self._unpacked:
            raise self._damaged("holds more than its header says")
        if max(size, stored) > _LARGEST_FRAME:
            raise unsupported(self._array.path, f"{self._array.name} has a frame of over {_LARGEST_FRAME >> 20} MB")
        return blosc.decompress(packed)

    def _digest_as_stored(self) -> bytes:
        """Writers differ in whether they take the checksum before compression or after."""
        digest = hashlib.md5(usedforsecurity=False)
        for place in range(self._file.seek(self._array.block.start), self._end, _PLAIN_BYTES):
            digest.update(self._file.read(min(_PLAIN_BYTES, self._end - place)))
        return digest.digest()

    def _damaged(self, cause: str) -> InputError:
        return damaged(self._array.path, "ASDF", f"the block of {self._array.name} {cause}")


def open_streams(arrays: Mapping[str, Array], request: Request, cleanup: ExitStack) -> dict[str, ArrayStream]:
    files = {path: cleanup.enter_context(path.open("rb")) for path in {array.path for array in arrays.values()}}
    allowance = (request.memory_mb << 20) // 4 // max(len(arrays), 1)
    return {
        name: cleanup.enter_context(closing(ArrayStream(array, files[array.path], allowance, request)))
        for name, array in arrays.items()
    }


def read_slices(arrays: Mapping[str, Array], step: int, request: Request) -> Iterator[Slice]:
    """Read arrays of one length, `step` rows at a time. A block that nothing asks for is not unpacked."""
    rows = next(iter(arrays.values())).rows
    with ExitStack() as cleanup:
        streams, reached = open_streams(arrays, request, cleanup), dict.fromkeys(arrays, 0)

        def read(start: int, name: str) -> np.ndarray:
            for _ in range(reached[name], start, step):
                streams[name].take(step)
            values = streams[name].take(min(step, rows - start))
            reached[name] = start + step
            if reached[name] >= rows:
                streams[name].verify()
            return values

        for start in range(0, rows, step):
            yield LazySlice(arrays, partial(read, start))
