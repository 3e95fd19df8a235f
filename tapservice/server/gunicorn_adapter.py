"""Runs gunicorn, and holds all the code that depends on gunicorn's internals.

As a script, it serves on the listening socket whose file descriptor is its argument. gunicorn is imported inside the
functions, so that commands can import this module without loading it.
"""

import logging
import resource
import select
import selectors
import signal
import socket
import sys
import time
from concurrent.futures import Future
from types import SimpleNamespace
from typing import Any
from wsgiref.types import StartResponse, WSGIEnvironment

from tapservice.config import get_config
from tapservice.errors import CosmotapError
from tapservice.monitoring import logs
from tapservice.utils.processes import signal_on_parent_death

# Each waiting client and each stalled download takes one. With 16, short queries starved beside them.
THREADS = 256
# A GET query may list thousands of ids.
MAX_REQUEST_LINE = 2**20
MAX_OPEN_FILES = 65536
LINGER_SECONDS = 2
FOLLOW_UP_MS = 20
READ_BYTES = 1 << 16


def client_socket(environ: WSGIEnvironment) -> socket.socket | None:
    """Return the request's connection, or None under another WSGI server."""
    return environ.get("gunicorn.socket")


def read_body_chunk(environ: WSGIEnvironment) -> bytes:
    """Return the next part of the request's body, which is empty at the end."""
    from gunicorn.http.errors import ParseException

    try:
        return environ["wsgi.input"].read(READ_BYTES)
    except (OSError, ParseException):
        raise CosmotapError("The body of the request broke off or is malformed, so nothing was done.") from None


def close_after_response(start_response: StartResponse) -> None:
    """Turn keep-alive off for one response. Otherwise its thread waits 5 s for any unread part of the request."""
    if response := getattr(start_response, "__self__", None):
        response.force_close()


def _worker_class() -> type:
    from gunicorn.workers.gthread import TConn, ThreadWorker

    class LingeringCloseWorker(ThreadWorker):
        """A threaded worker that closes connections without blocking.

        A connection is closed only after its client has closed too, or unread data could reset it and lose the
        response. gunicorn waits for that in the thread that accepts requests, so one slow client stops all for 2 s.
        """

        def __init__(self, *arguments: Any, **options: Any) -> None:
            super().__init__(*arguments, **options)
            self._deadlines: dict[socket.socket, float] = {}  # earliest first

        def handle(self, connection: TConn) -> Any:
            """Serve a client's next request too, if it follows at once. That saves two changes of thread."""
            while (outcome := super().handle(connection)) is True and self.alive and self.nr_conns < THREADS // 4:
                poller = select.poll()
                poller.register(connection.sock, select.POLLIN)
                if not poller.poll(FOLLOW_UP_MS):
                    break
            return outcome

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
            """Close the connections whose time is up. gunicorn calls this in each turn of its event loop."""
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

    return LingeringCloseWorker


def _response_class() -> type:
    from gunicorn.http.wsgi import Response

    class OnePacketResponse(Response):
        """Sends a short body together with the headers, so that the client wakes only once."""

        sock: Any

        def write(self, data: bytes) -> None:
            if self.headers_sent or len(data) > READ_BYTES:
                return super().write(data)
            parts: list[bytes] = []
            client, self.sock = self.sock, SimpleNamespace(sendall=parts.append)
            try:
                super().write(data)
            finally:
                self.sock = client
            client.sendall(b"".join(parts))

    return OnePacketResponse


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Leave out the traceback that gunicorn logs when the socket's timeout drops a stalled client."""
    return not (record.exc_info and isinstance(record.exc_info[1], BlockingIOError))


def main() -> None:
    from gunicorn.app.base import BaseApplication
    from gunicorn.http import message, wsgi
    from gunicorn.util import import_app

    config, die_with_master = get_config(), signal_on_parent_death(signal.SIGKILL)
    options = {
        "bind": f"fd://{sys.argv[1]}",
        "workers": config.web_processes,
        "worker_class": _worker_class(),
        "threads": THREADS,
        "worker_connections": 4096,
        # Longer than nginx keeps an idle connection, so that it never sends on one that we are closing.
        "keepalive": 75,
        "graceful_timeout": int(config.async_seconds),
        "limit_request_line": MAX_REQUEST_LINE,
        "http_parser": "python",
        # Python's sendfile waits for ever on a stalled client, whatever the socket's send timeout.
        "sendfile": False,
        "control_socket_disable": True,
        "loglevel": "warning",
        "on_starting": lambda server: server.log.error_log.handlers[0].setFormatter(logs.formatter()),
        "post_fork": lambda server, worker: die_with_master(),
    }

    class WebServer(BaseApplication):
        def load_config(self) -> None:
            for key, value in options.items():
                self.cfg.set(key, value)

        def load(self) -> Any:
            return import_app("tapservice.wsgi:application")

    _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard_limit, MAX_OPEN_FILES), hard_limit))
    # gunicorn's own setting allows either at most 8,190 bytes, or no limit at all.
    message.MAX_REQUEST_LINE = MAX_REQUEST_LINE
    wsgi.Response = _response_class()
    logging.getLogger("gunicorn.error").addFilter(_is_worth_logging)
    WebServer().run()


if __name__ == "__main__":
    main()
