"""Batches kept for later: in memory while they are few, then in a file without a name."""

import os
import tempfile
import weakref
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import pyarrow as pa

from tapservice.errors import LimitError


class Spool:
    """The system frees the file when the process ends, however it ends."""

    def __init__(self, memory_bytes: int, folder: Path | None) -> None:
        self._memory_left = memory_bytes
        self._folder = folder
        self._file: IO[bytes] | None = None
        self._entries: list[pa.RecordBatch | tuple[int, int]] = []
        self._cleanup = ExitStack()
        weakref.finalize(self, self._cleanup.close)

    def __len__(self) -> int:
        return len(self._entries)

    def __getitem__(self, index: int) -> pa.RecordBatch:
        entry = self._entries[index]
        if not isinstance(entry, tuple):
            return entry
        assert self._file
        return pa.ipc.open_stream(os.pread(self._file.fileno(), *entry)).read_next_batch()

    def append(self, batch: pa.RecordBatch) -> None:
        self._memory_left -= batch.get_total_buffer_size()
        self._entries.append(batch if self._memory_left >= 0 else self._write(batch))

    def close(self) -> None:
        self._entries.clear()
        self._cleanup.close()

    def _write(self, batch: pa.RecordBatch) -> tuple[int, int]:
        try:
            if self._file is None:
                self._file = self._cleanup.enter_context(tempfile.TemporaryFile(buffering=0, dir=self._folder))  # noqa: SIM115
            start = self._file.tell()
            for message in (batch.schema.serialize(), batch.serialize()):
                rest = memoryview(message)
                while rest:
                    rest = rest[self._file.write(rest) :]
            return self._file.tell() - start, start
        except OSError as error:
            folder = self._folder or tempfile.gettempdir()
            raise LimitError(f"Parsed rows cannot be kept in {folder}: {error.strerror}. Make room there.") from None
