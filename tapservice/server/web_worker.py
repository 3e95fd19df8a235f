"""gunicorn's threaded worker, closing connections without holding up the others.

A connection is closed only once its client has closed too, or else unread data could reset it and lose the reply.
gunicorn waits for that in the one thread that accepts requests, so each client that lingers stops all for 2 s.
"""

import selectors
import socket
import time
from concurrent.futures import Future
from typing import Any

from gunicorn.workers.gthread import TConn, ThreadWorker

LINGER_SECONDS = 2
READ_BYTES = 1 << 16


class WebWorker(ThreadWorker):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._deadlines: dict[socket.socket, float] = {}  # earliest first

    def finish_request(self, connection: TConn, handled: Future[Any]) -> None:
        if handled.cancelled() or handled.exception() or handled.result():
            super().finish_request(connection, handled)
            return
        client = connection.sock
        try:
            client.shutdown(socket.SHUT_WR)
        except OSError:
            self._close(client)
            return
        client.setblocking(False)
        self._deadlines[client] = time.monotonic() + LINGER_SECONDS
        self.poller.register(client, selectors.EVENT_READ, self._drain)

    def notify(self) -> None:
        """gunicorn calls this in each turn of its loop."""
        super().notify()
        while self._deadlines and self._deadlines[client := next(iter(self._deadlines))] < time.monotonic():
            self._close(client)

    def _drain(self, client: socket.socket) -> None:
        try:
            if client.recv(READ_BYTES):
                return
        except BlockingIOError:
            return
        except OSError:
            pass
        self._close(client)

    def _close(self, client: socket.socket) -> None:
        if self._deadlines.pop(client, None):
            self.poller.unregister(client)
        self.nr_conns -= 1
        client.close()
