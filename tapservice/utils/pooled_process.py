"""Defines both ends of a pooled process: the handle that its parent holds, and the loop that it runs.

The parent first sends the scratch folder and the pool's settings, and then one task at a time. The process
acknowledges each with its id and its memory at rest. What else they say is up to the task.
"""

import os
import select
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from tapservice.utils.channel import Channel
from tapservice.utils.forkserver import ForkServer, serve
from tapservice.utils.leases import ScratchFolder, sweep_scratch_folders

_EXIT_SECONDS = 1
_PAGE_BYTES = os.sysconf("SC_PAGE_SIZE")


class PooledProcess:
    """Any thread may call `kill` and `memory_bytes`. The rest is for the thread that has taken it from the pool."""

    def __init__(self, server: ForkServer, scratch: Path, settings: object) -> None:
        self.pid = 0  # known from its first task on
        self.idle_since = time.monotonic()
        self._lock = threading.Lock()
        self._statm: int | None = None
        self._resting_bytes = 0
        with ExitStack() as resources:  # closes them if one fails
            self._folder = resources.enter_context(closing(ScratchFolder(scratch)))
            connection, self._lifeline = server.fork()
            resources.enter_context(self._lifeline)
            self.channel = Channel(resources.enter_context(connection))
            self.channel.send((self._folder.path, settings))
            resources.pop_all()

    def begin(self, task: object) -> None:
        """Send a task, and wait until the process has it. After a ConnectionError, nothing of it has been done."""
        self.channel.send(task)
        pid, self._resting_bytes = self.channel.receive()
        with self._lock, suppress(FileNotFoundError, ProcessLookupError):
            if not self.pid:
                self.pid, self._statm = pid, _open_statm(pid)

    @property
    def memory_bytes(self) -> int:
        """The memory that it has in use beyond what it needs at rest."""
        with self._lock:
            return max(_resident_bytes(self._statm) - self._resting_bytes, 0)

    @property
    def is_killed(self) -> bool:
        return self._lifeline.closed

    @property
    def has_died(self) -> bool:
        """Whether an idle process has gone. It would not send anything otherwise."""
        poller = select.poll()
        poller.register(self.channel.socket, select.POLLIN)
        return bool(poller.poll(0))

    def kill(self) -> None:
        """Kill it, wake whoever waits for it, and return once its memory and its files are free."""
        with self._lock:
            if self.is_killed:
                return
            self._lifeline.close()
            self.channel.socket.shutdown(socket.SHUT_RDWR)
            deadline = time.monotonic() + _EXIT_SECONDS
            while _resident_bytes(self._statm) and time.monotonic() < deadline:
                time.sleep(0.002)
            self._folder.close()

    def close(self) -> None:
        self.kill()
        with self._lock:
            self.channel.socket.close()
            if self._statm is not None:
                os.close(self._statm)
                self._statm = None

    def disown(self) -> None:
        """Forget it in a fork of its parent, whose copy of the lifeline would keep it alive."""
        self._lifeline.close()


def serve_tasks(prepare: Callable[[Channel, Path, Any], Callable[[Any], None]]) -> None:
    """Run a pool's fork server. In each child, `prepare(channel, folder, settings)` returns what does the tasks."""

    def work(connection: Connection) -> None:
        channel = Channel(socket.socket(fileno=connection.fileno()))
        with suppress(OSError):  # if the machine runs out of memory, better one task than the database
            Path("/proc/self/oom_score_adj").write_text("1000")
        try:
            do = prepare(channel, *channel.receive())
            state = os.getpid(), _resident_bytes(_open_statm(os.getpid()))
            while True:
                task = channel.receive()
                channel.send(state)
                do(task)
                del task
        except ConnectionError:
            pass
        except Exception:
            traceback.print_exc()
        os._exit(0)

    sweep_scratch_folders(scratch := Path(sys.argv[1]))
    serve(work)
    sweep_scratch_folders(scratch)  # the parent may have been killed
    os._exit(0)  # sooner than by unloading the libraries


def _open_statm(pid: int) -> int:
    return os.open(f"/proc/{pid}/statm", os.O_RDONLY)


def _resident_bytes(statm: int | None) -> int:
    """Count a process's own pages, but not mapped files. An open file never passes to a process with the same id."""
    try:
        _, resident, shared, *_ = os.pread(statm, 200, 0).split() if statm is not None else [b"0"] * 3
    except ProcessLookupError:
        return 0
    return (int(resident) - int(shared)) * _PAGE_BYTES
