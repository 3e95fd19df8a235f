"""Names a table's data files for download, and reads them so that no damaged byte is passed on."""

import io
import os
from bisect import bisect_right
from dataclasses import dataclass
from typing import IO, cast

from isal.isal_zlib import crc32

from tapservice.metadata import Table
from tapservice.store.draft import MissingRowsError
from tapservice.store.parquet import reading
from tapservice.store.parquet.errors import ChecksumError, DamagedTableError, reporting_damage
from tapservice.store.parquet.leases import OpenFile
from tapservice.store.parquet.manifest import Manifest, StoredFile, read_checked

_MAGIC = b"PAR1"


@dataclass(frozen=True)
class DataFile:
    """One of a table's files. No drop or sweep deletes it for as long as this is referred to."""

    table: reading.OpenTable
    manifest: Manifest
    number: int

    @property
    def stored(self) -> StoredFile:
        return self.manifest.rows.files[self.number]

    @property
    def name(self) -> str:
        """It follows from the content, so it never means other bytes, and a release has the same."""
        return f"{self.number:05}-{self.stored.sha256[:16]}.parquet"

    def open(self) -> IO[bytes]:
        return cast(IO[bytes], _CheckedFile(self))


def data_files(table: Table) -> list[DataFile]:
    """Return the files of a table in Parquet, in the order of its rows."""
    try:
        opened = reading.open_table(reading.locate(table.qualified_name, table.parquet))
    except MissingRowsError as error:
        raise DamagedTableError(str(error)) from None
    return [DataFile(opened, each, number) for each in opened.manifests for number in range(len(each.rows.files))]


class _CheckedFile(io.RawIOBase):
    """Reads a file in the pieces whose CRC the manifest has. Opening and seeking raise if damage lies just ahead."""

    def __init__(self, file: DataFile) -> None:
        self._title, self._size, self._position = file.table.title, file.stored.size, 0
        self._held: tuple[DataFile, OpenFile] | None = None
        stored = file.stored
        with reporting_damage(self._title):
            opened = OpenFile(f"{file.manifest.folder}/{stored.name}")
            if (size := os.fstat(opened.descriptor).st_size) != stored.size:
                raise ChecksumError(f"{opened.path} has {size} bytes, and not {stored.size}")
            footer = size - stored.footer_size, stored.footer_size, stored.footer_crc
            self._start, self._data = footer[0], read_checked(opened, *footer)
            chunks = file.manifest.chunks(file.manifest.rows, file.number).ravel()
        columns = zip(*(chunks[name].tolist() for name in ("offset", "size", "crc")), strict=True)
        self._pieces = [(0, len(_MAGIC), crc32(_MAGIC)), *columns, footer]
        self._held = file, opened

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        self._ahead()
        return self._position

    def read(self, size: int = -1) -> bytes:
        """Stop short of damage, so that a client that resumes is told of it."""
        end = self._size if size < 0 else min(self._position + size, self._size)
        parts: list[memoryview] = []
        try:
            while self._position < end:
                parts.append(self._ahead()[: end - self._position])
                self._position += len(parts[-1])
        except DamagedTableError:
            if not parts:
                raise
        return b"".join(parts)

    def close(self) -> None:
        self._held, self._data = None, b""
        super().close()

    def _ahead(self) -> memoryview:
        """Return the rest of the piece at this position."""
        assert self._held
        if self._position < self._size and not 0 <= self._position - self._start < len(self._data):
            index, opened = bisect_right(self._pieces, self._position, key=lambda each: each[0]) - 1, self._held[1]
            start, size, crc = self._pieces[index]
            with reporting_damage(self._title):
                if self._position < start + size:
                    self._start, self._data = start, read_checked(opened, start, size, crc)
                else:  # a writer may leave bytes between two chunks, which no reader needs
                    start += size
                    size = self._pieces[index + 1][0] - start
                    if len(data := os.pread(opened.descriptor, size, start)) != size:
                        raise ChecksumError(opened.path)
                    self._start, self._data = start, data
        return memoryview(self._data)[self._position - self._start :]
