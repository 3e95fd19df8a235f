"""Reads lists of varying length from the global heaps in which HDF5 keeps them.

The library allocates whatever length a list declares, and loops for ever on a heap whose sizes are garbled.
The layouts are those of the HDF5 File Format Specification.
"""

import struct
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ingest.readers.base import Header, damaged

_POINTER = np.dtype([("length", "<u4"), ("heap", "<u8"), ("index", "<u4")])
_HEAP = struct.Struct("<4s4xQ")  # signature and size, which includes these bytes
_OBJECT = struct.Struct("<H6xQ")  # index and size; index 0 is the free space
_OPEN_HEAPS = 32  # the library fills up to 16 at a time


def read_lists(header: Header, dataset: Any, rows: slice, sizes: np.ndarray) -> np.ndarray:
    """Return some rows' lists end to end. A dataset that is not stored as HBT does it is left to the library."""
    offset, layout = dataset.id.get_offset(), dataset.file.id.get_create_plist()
    if offset is None or layout.get_userblock() or layout.get_sizes() != (8, 8):
        lists = dataset[rows]
        _check_lengths(header, dataset, np.fromiter(map(len, lists), np.int64), sizes)
        return np.concatenate(lists)
    dtype = dataset.id.get_type().get_super().dtype
    with Path(dataset.file.filename).open("rb") as file:
        file.seek(offset + rows.start * _POINTER.itemsize)
        pointers = np.frombuffer(file.read(len(sizes) * _POINTER.itemsize), _POINTER)
        _check_lengths(header, dataset, pointers["length"], sizes)
        objects, pieces = lru_cache(_OPEN_HEAPS)(partial(_objects, file)), []
        for length, heap, index in pointers[sizes > 0].tolist():
            pieces.append(objects(heap).get(index, b""))
            if len(pieces[-1]) != length * dtype.itemsize:
                raise damaged(header.path, header.format, f"the heap that holds the lists of {dataset.name} is garbled")
    return np.frombuffer(b"".join(pieces), dtype)


def _check_lengths(header: Header, dataset: Any, lengths: np.ndarray, sizes: np.ndarray) -> None:
    if not np.array_equal(lengths, sizes):
        raise damaged(header.path, header.format, f"the lists in {dataset.name} are not as long as Nbound says")


def _objects(file: BinaryIO, address: int) -> dict[int, bytes]:
    """Return a heap's objects by their indices, or none if there is no heap at this address."""
    file_size = file.seek(0, 2)
    file.seek(address)
    signature, size = _HEAP.unpack(file.read(_HEAP.size))
    if signature != b"GCOL" or not _HEAP.size <= size <= file_size - address:
        return {}
    content, place, objects = file.read(size - _HEAP.size), 0, {}
    while (start := place + _OBJECT.size) <= len(content):
        index, length = _OBJECT.unpack_from(content, place)
        if not index:
            break
        objects[index] = content[start : start + length]
        place = start + (length + 7) // 8 * 8
    return objects
