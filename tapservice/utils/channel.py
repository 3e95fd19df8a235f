"""Sends objects and Arrow batches between two of our own processes."""

import pickle
import socket
import struct
from typing import Any, NamedTuple

import pyarrow as pa

_HEADER = struct.Struct("=BQ")  # the kind of message, and its length
_OBJECT, _BATCH, _LAST_BATCH = range(3)
_BUFFER_BYTES = 2**22  # the kernel may grant less


class SentBatch(NamedTuple):
    """A batch as it arrives. It has neither names nor types, so the receiver must know the schema."""

    data: pa.Buffer
    is_last: bool

    def read(self, schema: pa.Schema) -> pa.RecordBatch:
        return pa.ipc.read_record_batch(self.data, schema)


class Channel:
    """One end of a socket. Sending blocks while the other end does not read, which holds a fast producer back."""

    def __init__(self, connection: socket.socket) -> None:
        self.socket = connection
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)

    def send(self, message: object) -> None:
        self._write(_OBJECT, pickle.dumps(message, pickle.HIGHEST_PROTOCOL))

    def send_batch(self, batch: pa.RecordBatch, is_last: bool) -> None:
        self._write(_LAST_BATCH if is_last else _BATCH, batch.serialize())

    def receive(self) -> Any:
        """Return the next object or SentBatch. Raises ConnectionError once the other end has gone."""
        kind, size = _HEADER.unpack(self._fill(bytearray(_HEADER.size)))
        if kind == _OBJECT:
            return pickle.loads(self._fill(bytearray(size)))
        return SentBatch(self._fill(pa.allocate_buffer(size)), kind == _LAST_BATCH)

    def _write(self, kind: int, data: Any) -> None:
        header = _HEADER.pack(kind, len(data))
        sent = self.socket.sendmsg([header, data]) - len(header)
        if sent < len(data):  # a signal cut it short
            self.socket.sendall(memoryview(data)[sent:])

    def _fill(self, buffer: Any) -> Any:
        rest = memoryview(buffer)
        while rest:
            if not (count := self.socket.recv_into(rest, 0, socket.MSG_WAITALL)):
                raise ConnectionResetError
            rest = rest[count:]
        return buffer
