"""Checks the global heaps in which HDF5 keeps lists of varying length, before the library reads them.

The library allocates whatever length a list declares, and loops for ever on a heap whose sizes are garbled.
The layouts are those of the HDF5 File Format Specification.
"""

import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ingest.readers.base import Header, damaged

_POINTER = np.dtype([("length", "<u4"), ("heap", "<u8"), ("index", "<u4")])
_HEAP = struct.Struct("<4s4xQ")  # signature and size, which includes these bytes
_OBJECT = struct.Struct("<H6xQ")  # index and size; index 0 is the free space, whose size includes these bytes


def check_lists(header: Header, dataset: Any, rows: slice, sizes: np.ndarray) -> None:
    """Check some rows of a dataset that is stored in one piece, as HBT writes it. Others are left to the library."""
    offset, layout = dataset.id.get_offset(), dataset.file.id.get_create_plist()
    if offset is None or layout.get_userblock() or layout.get_sizes() != (8, 8):
        return
    with Path(dataset.file.filename).open("rb") as file:
        file.seek(offset + rows.start * _POINTER.itemsize)
        pointers = np.frombuffer(file.read(len(sizes) * _POINTER.itemsize), _POINTER)
        check_lengths(header, dataset, pointers["length"], sizes)
        if not all(_is_sound(file, heap) for heap in np.unique(pointers["heap"]).tolist() if heap):
            raise damaged(header.path, header.format, f"the heap that holds the lists of {dataset.name} is garbled")


def check_lengths(header: Header, dataset: Any, lengths: np.ndarray, sizes: np.ndarray) -> None:
    if not np.array_equal(lengths, sizes):
        raise damaged(header.path, header.format, f"the lists in {dataset.name} are not as long as Nbound says")


def _is_sound(file: BinaryIO, address: int) -> bool:
    file_size = file.seek(0, 2)
    file.seek(address)
    signature, size = _HEAP.unpack(file.read(_HEAP.size))
    if signature != b"GCOL" or not _HEAP.size <= size <= file_size - address:
        return False
    content, place = file.read(size - _HEAP.size), 0
    while place + _OBJECT.size <= len(content):
        index, length = _OBJECT.unpack_from(content, place)
        if not index:
            return place + length == len(content)
        place += _OBJECT.size + (length + 7) // 8 * 8
    return place <= len(content)
