"""Keeps worker processes for reuse. They can be killed at any moment, hold no secrets, and die with their parent."""

import os
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from weakref import WeakSet

from tapservice.utils.forkserver import ForkServer
from tapservice.utils.pipelines import core_count
from tapservice.utils.pooled_process import PooledProcess

IDLE_SECONDS = 30
_SHORT_SECONDS, _START_SECONDS, _POLL_SECONDS = 0.15, 1, 0.05
# Allocators keep much of what they free. Only the end of a process is sure to return it.
MAX_IDLE_BYTES = 96 * 2**20
# What Python needs to find its libraries. The other variables may hold passwords.
_INHERITED = "PATH|HOME|LANG|LC_.*|LD_LIBRARY_PATH|PYTHON.*"
# The libraries would start threads as they are imported, and a fork has none of those.
_NO_THREADS = {"OPENBLAS_NUM_THREADS": "1", "JE_ARROW_MALLOC_CONF": "background_thread:false"}


class ProcessPool:
    """Lends out processes of `module`, which must call `serve_tasks`. It is for the borrowers to limit their number.

    Each gets `settings`, and a folder of its own in `scratch`. A pool that is not in use has no process and no thread.
    """

    def __init__(
        self,
        module: str,
        scratch: Path,
        settings: object,
        *,
        environment: Mapping[str, str] | None = None,
        idle_seconds: float = IDLE_SECONDS,
    ) -> None:
        variables = {**_NO_THREADS, **(environment or {})}
        self._new_server = partial(ForkServer, module, variables, scratch, inherited=_INHERITED)
        self._scratch, self._settings, self._idle_seconds = scratch, settings, idle_seconds
        self._all: WeakSet[PooledProcess] = WeakSet()
        self._start_empty()
        os.register_at_fork(after_in_child=self._start_empty)

    def _start_empty(self) -> None:
        for process in self._all:
            process.disown()
        self._all = WeakSet()
        self._server = self._new_server()
        self._lock = threading.Lock()
        self._idle: list[PooledProcess] = []  # the one that was used last comes last
        self._lent: dict[PooledProcess, float] = {}  # and since when
        self._queue: list[threading.Condition] = []  # one for each borrower who waits
        self._is_wanted: Callable[[], bool] | None = None
        self._is_tended = False

    def take(self, check: Callable[[], None]) -> PooledProcess:
        """Return an idle process, which may have died meanwhile, or a new one, which may still be starting.

        Starting one costs as much as many short tasks. So while each core has a task that may yet prove short,
        borrowers wait their turn. `check` is then called often, and may raise.
        """
        with self._lock:
            self._queue.append(turn := threading.Condition(self._lock))
            try:
                while turn is not self._queue[0] or not (self._idle or self._has_spare_core()):
                    check()
                    turn.wait(_POLL_SECONDS)
                process = self._idle.pop() if self._idle else self._fork()
                self._lent[process] = time.monotonic()
                return process
            finally:
                self._queue.remove(turn)
                self._wake_next()

    def give_back(self, process: PooledProcess) -> None:
        """Take back a process that has finished its task, or was killed."""
        if not process.is_killed and process.memory_bytes <= MAX_IDLE_BYTES:
            process.idle_since = time.monotonic()
            with self._lock:
                del self._lent[process]
                self._idle.append(process)
                self._wake_next()
            return
        process.close()
        with self._lock, suppress(OSError):
            del self._lent[process]
            self._all.discard(process)
            if self._is_wanted and not self._idle:
                self._idle.append(self._fork())

    def keep_warm(self, is_wanted: Callable[[], bool]) -> None:
        """Keep a process ready whenever `is_wanted`, which is asked every second or so."""
        with self._lock:
            self._is_wanted = is_wanted
            self._start_tending()

    def _has_spare_core(self) -> bool:
        now = time.monotonic()
        recent = (now - since < (_SHORT_SECONDS if each.pid else _START_SECONDS) for each, since in self._lent.items())
        return sum(recent) < max(core_count(limit=64), 2)

    def _wake_next(self) -> None:
        if self._queue:
            self._queue[0].notify()

    def _fork(self) -> PooledProcess:
        self._start_tending()
        self._all.add(process := PooledProcess(self._server, self._scratch, self._settings))
        return process

    def _start_tending(self) -> None:
        if not self._is_tended:
            self._is_tended = True
            threading.Thread(target=self._tend, daemon=True).start()

    def _tend(self) -> None:
        while True:
            with suppress(OSError):
                if not self._resize(spare=bool(self._is_wanted and self._is_wanted())):
                    return
            time.sleep(min(1, self._idle_seconds))

    def _resize(self, spare: bool) -> bool:
        """End the processes that have been idle for long, but for a spare one. Return whether there is more to tend."""
        with self._lock:
            living = [each for each in self._idle if not each.has_died]
            recent = [each for each in living if time.monotonic() - each.idle_since < self._idle_seconds]
            kept = recent or (living[-1:] if spare else [])
            ended, self._idle = {*self._idle} - {*kept}, kept
            self._all -= ended
        for process in ended:
            process.close()
        with self._lock:
            if spare and not self._idle and self._has_spare_core():
                self._idle.append(self._fork())
            if not self._all:
                self._server.stop()
            self._is_tended = bool(self._all or self._is_wanted)
            return self._is_tended
