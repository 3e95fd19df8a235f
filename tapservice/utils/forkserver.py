"""Forks short-lived processes in a few milliseconds, for work that may need any amount of memory or time.

A web process has too many threads to fork, and a new Python takes a second to import Arrow and astropy. So a fork
server imports them once. The one in multiprocessing would import our main module again in each child, and is reached
through a file in /tmp, which may be cleaned away.
"""

import fcntl
import gc
import os
import resource
import select
import signal
import socket
import subprocess
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from multiprocessing.connection import Connection, Pipe

import psutil

from tapservice.utils.processes import module_command


class ForkServer:
    """Keeps a fork server from its first use until this process ends. It runs `module`, which must call `serve`."""

    def __init__(self, module: str, environment: Mapping[str, str]) -> None:
        self._command, self._environment = module_command(module), environment
        self._lock = threading.Lock()
        self._server: subprocess.Popen[bytes] | None = None

    @contextmanager
    def child(self) -> Iterator[Connection]:
        """Yield the connection to a new process, which the kernel kills when the block or this process ends."""
        (ours, theirs), (pipe_reader, pipe_writer) = Pipe(), Pipe(duplex=False)
        with ours, pipe_writer:
            with theirs, pipe_reader, self._lock:
                if self._server is None or self._server.poll() is not None:
                    self._start()
                socket.send_fds(self._requests, [b"."], [theirs.fileno(), pipe_reader.fileno()])
            yield ours

    def _start(self) -> None:
        self._requests, theirs = socket.socketpair()
        with theirs:
            # In a session of its own, so that it outlasts the signal that lets requests under way finish.
            self._server = subprocess.Popen(
                self._command, stdin=theirs.fileno(), env={**os.environ, **self._environment}, start_new_session=True
            )


def serve(work: Callable[[Connection], None]) -> None:
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that no child need be waited for
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    gc.freeze()  # a collection would make each child copy every page
    with socket.socket(fileno=0) as requests:
        while descriptors := socket.recv_fds(requests, 1, 2)[1]:
            if not os.fork():
                try:
                    requests.close()
                    _die_when_closed(descriptors[1])
                    work(Connection(descriptors[0]))
                finally:
                    os._exit(0)
            for each in descriptors:
                os.close(each)


def _die_when_closed(pipe_reader: int) -> None:
    """Exit by SIGIO when the pipe closes. That works inside a library's loop, and cannot hit a reused process id."""
    fcntl.fcntl(pipe_reader, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(pipe_reader, fcntl.F_SETFL, os.O_ASYNC)
    if select.select([pipe_reader], [], [], 0)[0]:
        os._exit(0)


def limit_memory(more_bytes: int) -> None:
    """Make allocations fail once this process has grown by so much."""
    limit, (_, ceiling) = psutil.Process().memory_info().data + more_bytes, resource.getrlimit(resource.RLIMIT_DATA)
    limit = limit if ceiling == resource.RLIM_INFINITY else min(limit, ceiling)
    resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
