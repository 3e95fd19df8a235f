"""Keeps data in temporary files that have no name, so that the system frees them however the process ends."""

import os
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import pyarrow as pa

from tapservice.errors import LimitError, is_disk_full


class SpillFile:
    """A list of Arrow batches, which may differ in schema. The first `memory_bytes` of them stay in memory.

    `no_room` is the message of the LimitError for a full disk, and may hold `{folder}`. If it also holds `{reason}`,
    it is used for every other failure to write as well. With None, the OSError is left for the caller to explain.
    """

    def __init__(self, no_room: str | None, folder: Path | None = None, memory_bytes: int = 0) -> None:
        self._no_room, self._folder, self._memory_left = no_room, folder, memory_bytes
        self._file: IO[bytes] | None = None
        self._schema = pa.schema([])  # of the last batch written, so that batches with equal schemas share one
        self._entries: list[pa.RecordBatch | tuple[pa.Schema, int, int]] = []

    def __len__(self) -> int:
        return len(self._entries)

    def __getitem__(self, index: int) -> pa.RecordBatch:
        if not isinstance(entry := self._entries[index], tuple):
            return entry
        schema, offset, size = entry
        return pa.ipc.read_record_batch(pa.py_buffer(self.read(offset, size)), schema)

    def __iter__(self) -> Iterator[pa.RecordBatch]:
        return map(self.__getitem__, range(len(self)))

    def append(self, batch: pa.RecordBatch) -> None:
        self._memory_left -= batch.get_total_buffer_size()
        if self._memory_left >= 0:
            self._entries.append(batch)
            return
        if not batch.schema.equals(self._schema, check_metadata=True):
            self._schema = batch.schema
        data = memoryview(batch.serialize())
        self._entries.append((self._schema, self.write(data), len(data)))

    def write(self, data: memoryview) -> int:
        """Add raw bytes to the file, for data that is read back in parts, and return their offset."""
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            offset = self._file.tell()
            while data:
                data = data[self._file.write(data) :]
            return offset
        except OSError as error:
            if not self._no_room or not (is_disk_full(error) or "{reason}" in self._no_room):
                raise
            folder = self._folder or tempfile.gettempdir()
            raise LimitError(self._no_room.format(folder=folder, reason=error.strerror)) from error

    def read(self, offset: int, size: int) -> bytes:
        assert self._file
        data = os.pread(self._file.fileno(), size, offset)
        # One call reads at most 2 GB.
        return data + self.read(offset + len(data), size - len(data)) if 0 < len(data) < size else data

    def close(self) -> None:
        self._entries.clear()
        if self._file:
            self._file.close()
