"""Writes and reads the manifest of a part, whose SHA-256 is in the catalogue.

Its first line is JSON that lists the files. After it, each file has a record for each column of each row group.
"""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace

import numpy as np
from isal.isal_zlib import crc32

from tapservice.metadata import Column, DataType
from tapservice.store.parquet.cache import CACHE
from tapservice.store.parquet.errors import ChecksumError
from tapservice.store.parquet.leases import MANIFEST, OpenFile

FORMAT = 1
# `plain` is the size in memory. `low` and `high` hold a float's bits as a double; with no value, `low` is the greater.
CHUNK = np.dtype(
    [(name, "<i8") for name in ("offset", "low", "high")]
    + [(name, "<u4") for name in ("size", "crc", "plain", "rows", "nulls")]
)


@dataclass(frozen=True)
class StoredFile:
    name: str
    size: int
    sha256: str
    footer_size: int
    footer_crc: int
    group_count: int
    chunks_crc: int
    chunks_offset: int = 0  # where its records are, after the manifest's first line


@dataclass(frozen=True)
class StoredColumn:
    name: str  # its `sql_name`; the files have the published names, in the same order
    type: str
    is_array: bool
    size: int  # on disk, in all the files

    @property
    def column(self) -> Column:
        return Column(self.name, DataType(self.type), arraysize="*" * self.is_array)


@dataclass(frozen=True)
class FileSet:
    """The files that hold a part's rows, or one of its indexes."""

    columns: tuple[StoredColumn, ...]
    files: tuple[StoredFile, ...]
    row_count: int
    chunks: Sequence[np.ndarray] = field(default=(), repr=False)  # each file's records, until the manifest is written


@dataclass(frozen=True)
class Manifest:
    rows: FileSet
    indexes: Mapping[str, FileSet]  # by `sql_name`
    primary_key: tuple[str, ...]  # the columns that were checked, by `sql_name`
    first_snapshot: int
    folder: str = ""
    header_size: int = 0

    @property
    def file_sets(self) -> list[FileSet]:
        return [self.rows, *self.indexes.values()]

    def chunks(self, files: FileSet, number: int) -> np.ndarray:
        """Return the records of one file, by row group and column."""
        if files.chunks:
            return files.chunks[number]
        file, width = files.files[number], len(files.columns)
        offset, size = self.header_size + file.chunks_offset, file.group_count * width * CHUNK.itemsize
        data = read_checked(OpenFile(f"{self.folder}/{MANIFEST}"), offset, size, file.chunks_crc)
        return np.frombuffer(data, CHUNK).reshape(-1, width)

    def serialised(self) -> bytes:
        records = bytearray()

        def described(files: FileSet) -> dict:
            listed = []
            for number, file in enumerate(files.files):
                listed.append(asdict(replace(file, chunks_offset=len(records))))
                records.extend(self.chunks(files, number).tobytes())
            return {"columns": [*map(asdict, files.columns)], "files": listed, "row_count": files.row_count}

        header = {
            "format": FORMAT,
            "rows": described(self.rows),
            "indexes": {name: described(files) for name, files in self.indexes.items()},
            "primary_key": self.primary_key,
            "first_snapshot": self.first_snapshot,
        }
        return json.dumps(header).encode() + b"\n" + records


def read_checked(file: OpenFile, offset: int, size: int, crc: int) -> bytes:
    data = os.pread(file.descriptor, size, offset)
    if len(data) != size or crc32(data) != crc:
        raise ChecksumError(f"{file.path}, in the {size} bytes from {offset}")
    return data


def load_manifest(folder: str, lease: OpenFile, checksum: str) -> Manifest:
    """Return a leased part's manifest. It is read and checked again if it has been touched."""
    found = os.fstat(lease.descriptor)
    key = folder, checksum, found.st_ino, found.st_size, found.st_ctime_ns
    return CACHE.get(key, lambda: _parsed(folder, checksum), lambda manifest: 4 * manifest.header_size)


def _parsed(folder: str, checksum: str) -> Manifest:
    with open(f"{folder}/{MANIFEST}", "rb") as file:  # noqa: PTH123
        line = file.readline()
        if hashlib.file_digest(file, lambda: hashlib.sha256(line)).hexdigest() != checksum:
            raise ChecksumError(file.name)

    def file_set(found: dict) -> FileSet:
        columns = tuple(StoredColumn(**each) for each in found["columns"])
        return FileSet(columns, tuple(StoredFile(**each) for each in found["files"]), found["row_count"])

    header = json.loads(line)
    indexes = {name: file_set(found) for name, found in header["indexes"].items()}
    rows, key = file_set(header["rows"]), tuple(header["primary_key"])
    return Manifest(rows, indexes, key, header["first_snapshot"], folder, len(line))
