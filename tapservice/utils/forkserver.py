"""Forks processes in a few milliseconds, for work that may need any amount of memory or time.

A web process has too many threads to fork, and a new Python takes a second to import Arrow and astropy. So a fork
server imports them once. The one in multiprocessing would import our main module again in each child, and is reached
through a file in /tmp, which may be cleaned away.
"""

import fcntl
import gc
import os
import re
import resource
import select
import signal
import socket
import subprocess
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, Pipe

import psutil

from tapservice.utils.processes import module_command


class ForkServer:
    """Keeps a fork server from its first use until `stop`, or the end of this process. `module` must call `serve`.

    It gets `environment`, and those of this process's variables whose names match `inherited`.
    """

    def __init__(self, module: str, environment: Mapping[str, str], *arguments: object, inherited: str = ".*") -> None:
        self._command, self._environment, self._inherited = module_command(module, *arguments), environment, inherited
        self._lock = threading.Lock()
        self._server: subprocess.Popen[bytes] | None = None

    @contextmanager
    def child(self) -> Iterator[Connection]:
        """Yield the connection to a new process, which the kernel kills when the block or this process ends."""
        ours, lifeline = self.fork()
        with Connection(ours.detach()) as connection, lifeline:
            yield connection

    def fork(self) -> tuple[socket.socket, Connection]:
        """Return a socket to a new process, and its lifeline: the kernel kills the process when that is closed."""
        (ours, theirs), (pipe_reader, lifeline) = socket.socketpair(), Pipe(duplex=False)
        with theirs, pipe_reader, self._lock:
            for each in (ours, theirs):
                each.setblocking(True)  # whatever default timeout a library has set
            if self._server is None or self._server.poll() is not None:
                self._start()
            socket.send_fds(self._requests, [b"."], [theirs.fileno(), pipe_reader.fileno()])
        return ours, lifeline

    def stop(self) -> None:
        """Let the server end, which it does once its children have."""
        with self._lock:
            server, self._server = self._server, None
            if server:
                self._requests.close()
                threading.Thread(target=server.wait, daemon=True).start()

    def _start(self) -> None:
        inherited = {name: value for name, value in os.environ.items() if re.fullmatch(self._inherited, name)}
        self._requests, theirs = socket.socketpair()
        with theirs:
            # In a session of its own, so that it outlasts the signal that lets requests under way finish.
            self._server = subprocess.Popen(
                self._command,
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                env={**inherited, **self._environment},
                start_new_session=True,
            )


def serve(work: Callable[[Connection], None]) -> None:
    """Fork a child for each request, and return once the parent and all children have ended. Start no thread before."""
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
    with suppress(ChildProcessError):
        os.wait()  # while SIGCHLD is ignored, this waits for all


def _die_when_closed(pipe_reader: int) -> None:
    """Be killed when the pipe closes. That works inside a library's loop, and cannot hit a reused process id."""
    fcntl.fcntl(pipe_reader, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(pipe_reader, fcntl.F_SETSIG, signal.SIGKILL)
    fcntl.fcntl(pipe_reader, fcntl.F_SETFL, os.O_ASYNC)
    if select.select([pipe_reader], [], [], 0)[0]:
        os._exit(0)


def limit_memory(more_bytes: int) -> None:
    """Make allocations fail once this process has grown by so much."""
    limit, (_, ceiling) = psutil.Process().memory_info().data + more_bytes, resource.getrlimit(resource.RLIMIT_DATA)
    limit = limit if ceiling == resource.RLIM_INFINITY else min(limit, ceiling)
    resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
