"""Reads the tree of an ASDF file, and finds its arrays.

The asdf package unpacks a block only as a whole, and one slab of AbacusSummit holds several GB. So the tree is read
as plain YAML, of which no tag is acted on, and `blocks` reads the arrays a frame at a time.
"""

import math
import re
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ingest.readers.base import damaged, variant
from tapservice.errors import InputError

SIGNATURE = b"#ASDF "
BLOSC, UNCOMPRESSED = b"blsc", bytes(4)
_LARGEST_TREE = 4 << 20
_DEEPEST_TREE = 50
_BLOCK_MAGIC = b"\xd3BLK"
_BLOCK_HEADER = struct.Struct(">4sHI4sQQQ16s")
_WIDEST_ROW = 256


@dataclass(frozen=True)
class Block:
    start: int
    stored_bytes: int
    data_bytes: int
    compression: bytes
    checksum: bytes  # MD5, or zeros


@dataclass(frozen=True)
class Array:
    path: Path
    name: str
    dtype: np.dtype
    shape: tuple[int, ...]
    block: Block
    offset: int  # in the block's data

    @property
    def rows(self) -> int:
        return self.shape[0]

    @property
    def width(self) -> int:
        return math.prod(self.shape[1:])


@dataclass(frozen=True)
class AsdfFile:
    path: Path
    tree: Mapping[str, Any]  # of dicts, lists and strings
    tree_bytes: int

    def section(self, name: str) -> Mapping[str, Any]:
        found = self.tree.get(name)
        return found if isinstance(found, dict) else {}

    def arrays(self, section: str) -> dict[str, Array]:
        """Return the arrays of a section, in the order of their blocks."""
        with self.path.open("rb") as file:
            blocks = _blocks(file, self)
        arrays = [_array(self.path, name, node, blocks) for name, node in self.section(section).items()]
        return {array.name: array for array in sorted(arrays, key=lambda array: array.block.start)}


def open_asdf(path: Path) -> AsdfFile:
    import yaml

    with path.open("rb") as file:
        text = file.read(1 << 16)
        while not (end := re.search(rb"\n\.\.\.\r?\n", text)):
            if len(text) > _LARGEST_TREE:
                raise unsupported(path, f"its tree has no end within {_LARGEST_TREE >> 20} MB")
            if not (more := file.read(len(text))):
                raise damaged(path, "ASDF", "it ends inside its tree")
            text += more
    text, depth = text[: end.end()], 0
    # This loader builds nothing but strings, lists and dicts. It recurses in C, so the depth is checked first.
    loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
    try:
        for event in yaml.parse(text, loader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > _DEEPEST_TREE:
                raise unsupported(path, f"its tree is more than {_DEEPEST_TREE} levels deep")
        tree = yaml.load(text, loader)
    except yaml.YAMLError as error:
        raise damaged(path, "ASDF", f"its tree is not YAML ({' '.join(str(error).split())})") from None
    return AsdfFile(path, tree if isinstance(tree, dict) else {}, len(text))


def unsupported(path: Path, difference: str) -> InputError:
    return variant(path, "ASDF", difference, "Read it with the asdf package, and save its table as FITS or HDF5.")


def _blocks(file: BinaryIO, asdf: AsdfFile) -> list[Block]:
    size, blocks = asdf.path.stat().st_size, list[Block]()
    file.seek(asdf.tree_bytes)
    # A writer may leave room for the tree to grow.
    place = asdf.tree_bytes + max(file.read(1 << 16).find(_BLOCK_MAGIC), 0)
    while place + _BLOCK_HEADER.size <= size:
        file.seek(place)
        magic, length, _, compression, room, stored, data, checksum = _BLOCK_HEADER.unpack(
            file.read(_BLOCK_HEADER.size)
        )
        if magic != _BLOCK_MAGIC:
            break
        start = place + 6 + length
        if start + stored > size or stored > room or (compression == UNCOMPRESSED and stored != data):
            raise damaged(asdf.path, "ASDF", f"block {len(blocks)} is cut short, or its sizes disagree")
        blocks.append(Block(start, stored, data, compression, checksum))
        place = start + room
    return blocks


def _array(path: Path, name: str, node: Any, blocks: list[Block]) -> Array:
    fields = node if isinstance(node, dict) else {}
    source, datatype, sizes = (fields.get(key, "") for key in ("source", "datatype", "shape"))
    offset = fields.get("offset", "0")
    if not _is_count(source):
        raise unsupported(path, f"{name} is not in a block of this file, and no other file is opened")
    if not (isinstance(datatype, str) and re.fullmatch(r"u?int(8|16|32|64)|float(32|64)", datatype)):
        raise unsupported(path, f"{name} does not hold plain numbers")
    if not (isinstance(sizes, list) and 1 <= len(sizes) <= 2 and all(map(_is_count, [*sizes, offset]))):
        raise unsupported(path, f"{name} is not a column of known length")
    if fields.get("byteorder") not in ("big", "little"):
        raise damaged(path, "ASDF", f"{name} has no byte order")
    if int(source) >= len(blocks):
        raise damaged(path, "ASDF", f"{name} is in block {source}, but it ends after {len(blocks)} blocks")
    dtype = np.dtype(datatype).newbyteorder(">" if fields["byteorder"] == "big" else "<")
    array = Array(path, name, dtype, tuple(map(int, sizes)), blocks[int(source)], int(offset))
    strides = [str(array.width * dtype.itemsize), str(dtype.itemsize)][: len(sizes)]
    if fields.get("strides", strides) != strides or array.width > _WIDEST_ROW:
        raise unsupported(path, f"{name} is not stored as consecutive rows of at most {_WIDEST_ROW} values")
    if array.block.compression not in (BLOSC, UNCOMPRESSED):
        raise unsupported(path, f"{name} is compressed with {array.block.compression.decode('latin-1')!r}, not Blosc")
    if array.offset + array.rows * array.width * dtype.itemsize > array.block.data_bytes:
        raise damaged(path, "ASDF", f"{name} is larger than its block")
    return array


def _is_count(value: Any) -> bool:
    return isinstance(value, str) and bool(re.fullmatch(r"[0-9]{1,18}", value))
