"""Checks the global heaps in which HDF5 keeps text and lists of varying length, before the library reads them.

The library loops for ever if a garbled size leads it to an object of no bytes. No index lists the heaps, so they are
found by their signature. The layout is that of the HDF5 File Format Specification.
"""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_SIGNATURE = b"GCOL\x01"
_HEAP = struct.Struct("<8xQ")  # its size, which includes these bytes
_OBJECT = struct.Struct("<H6xQ")  # index and size; index 0 is the free space, whose size includes these bytes
_LEAST_HEAP_BYTES = 4096
_BLOCK_BYTES = 1 << 21


def check_heaps(path: Path | str, whole: bool) -> None:
    """Raise ValueError for a heap that HDF5 would loop on. Unless `whole`, look only near the ends of the file."""
    with Path(path).open("rb") as file:
        size = file.seek(0, 2)
        blocks = range(0, size, _BLOCK_BYTES)
        for start in blocks if whole or len(blocks) <= 2 else (0, size - _BLOCK_BYTES):
            for address in _heaps_in(file, start):
                if _is_endless(file, address, size):
                    raise ValueError(f"the heap of texts and lists at byte {address:,} is garbled")


def _heaps_in(file: BinaryIO, start: int) -> Iterator[int]:
    file.seek(start)
    block, place = file.read(_BLOCK_BYTES + len(_SIGNATURE)), -1
    while (place := block.find(_SIGNATURE, place + 1)) >= 0:
        yield start + place


def _is_endless(file: BinaryIO, address: int, file_size: int) -> bool:
    """Step through the objects as HDF5 does. It refuses a heap or an object that is too long by itself."""
    if address + _LEAST_HEAP_BYTES > file_size:
        return False
    file.seek(address)
    place, end = address + _HEAP.size, address + _HEAP.unpack(file.read(_HEAP.size))[0]
    while place + _OBJECT.size <= end <= file_size:
        file.seek(place)
        index, length = _OBJECT.unpack(file.read(_OBJECT.size))
        if not (step := (_OBJECT.size + (length + 7) // 8 * 8) % 2**64 if index else length):
            return True
        place += step
    return False
